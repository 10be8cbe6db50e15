// The end of docs/apps.md and the handlers of docs/rest.md, served as written, with only the host names replaced.

import assert from "node:assert/strict";
import { cp, readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { connect, SDK1, SDK2, textOf } from "./rig/client.js";
import { doorward, post, REPOSITORY, startGateway } from "./rig/gateway.js";
import { startIdp } from "./rig/idp.js";
import { scratchFolder, until } from "./rig/loopback.js";
import { startBackend, startEverything } from "./rig/upstream.js";

const PAGE = await readFile(join(REPOSITORY, "docs/apps.md"), "utf8");
const REST_PAGE = await readFile(join(REPOSITORY, "docs/rest.md"), "utf8");
const blocks = (language, page = PAGE) =>
  [...page.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, "gms"))].map(([, code]) => code);
const [WIDGET, TOOLSET, UPSTREAM] = blocks("toml").slice(-3);
const TOOLS = `[server]
public_url = "https://mcp.example.com"
[providers.login]
kind = "oidc"
issuer = "https://login.example.com"
${blocks("toml", REST_PAGE).find((block) => block.includes("handler ="))}`;

async function start(t, config, env = {}) {
  const idp = await startIdp(t);
  const notes = [];
  const backend = await startBackend(t, {
    "/notes": ({ text }, headers) => {
      if (text === "crash") return [500, "panic at db.internal:5432"];
      if (notes.some((note) => note.text === text)) return [409, { error: "That note exists already." }];
      notes.push({ text, owner: headers["x-auth-subject"] });
      return [201, "Saved."];
    },
    "/notes/search": ({ query }) => [200, { notes: notes.filter(({ text }) => text.includes(query)) }],
  });
  const folder = await scratchFolder(t);
  await cp(join(REPOSITORY, "widgets"), join(folder, "widgets"), { recursive: true });
  const local = config
    .replace("https://login.example.com", idp.issuer)
    .replaceAll("https://api.example.com", backend.origin);
  env.NOTES_API_KEY = "backend-key";
  const gateway = await startGateway(t, local, { folder, env });
  const check = doorward(t, ["check"], { cwd: folder, env });
  assert.equal(await check.status, 0, check.stderr);
  return { idp, backend, gateway, url: gateway.url };
}

for (const sdk of [SDK1, SDK2]) {
  test(`${sdk.name}: two REST routes become tools of a signed-in user`, async (t) => {
    const { idp, backend, gateway, url } = await start(t, TOOLS);
    const { call, toolNames } = await connect(t, url, { sdk });
    assert.deepEqual(await toolNames(), ["add_note", "search_notes"]);
    assert.equal(textOf(await call("add_note", { text: "buy milk" })), "Saved.");
    const found = await call("search_notes", { query: "milk" });
    assert.deepEqual(found.structuredContent, { notes: [{ text: "buy milk", owner: idp.user }] });
    assert.deepEqual(JSON.parse(textOf(found)), found.structuredContent);

    const { headers, body } = backend.seen[1];
    assert.deepEqual(body, { query: "milk" });
    assert.equal(headers["x-api-key"], "backend-key");
    assert.equal(headers.authorization, undefined);
    for (const [, name] of blocks("http")[0].matchAll(/^([\w-]+):/gm)) assert.ok(headers[name.toLowerCase()], name);

    const failure = async (text) => {
      const result = await call("add_note", { text });
      assert.equal(result.isError, true);
      return textOf(result);
    };
    assert.match(await failure("x".repeat(501)), /500/);
    assert.equal(backend.seen.length, 2);
    assert.match(await failure("buy milk"), /exists already/);
    assert.doesNotMatch(await failure("crash"), /db\.internal|127\.0\.0\.1/);
    await until("the failure in the log", () => /add_note.*500|500.*add_note/.test(gateway.log()));
  });

  test(`${sdk.name}: the tool names its widget, which reads as the file`, async (t) => {
    const { idp, url } = await start(t, TOOLS + WIDGET);
    const { client, call } = await connect(t, url, { sdk });
    const { _meta } = (await client.listTools()).tools.find(({ name }) => name === "test_auth");
    assert.equal(_meta["openai/outputTemplate"], _meta.ui.resourceUri);
    assert.equal(_meta["openai/toolInvocation/invoking"], "Checking who you are");
    assert.deepEqual(
      (await client.listResources()).resources.map(({ uri }) => uri),
      [_meta.ui.resourceUri],
    );

    const [content] = (await client.readResource({ uri: _meta.ui.resourceUri })).contents;
    assert.equal(content.text, await readFile(join(REPOSITORY, "widgets/hello-mcp.html"), "utf8"));
    assert.equal(content.mimeType, "text/html;profile=mcp-app");
    assert.equal(content._meta.ui.prefersBorder, true);
    assert.equal((await call("test_auth")).structuredContent.userId, idp.user);
  });
}

test("a toolset is signed in to on its own, and opens nothing else", async (t) => {
  const { backend, url } = await start(t, TOOLS + WIDGET + TOOLSET);
  const reader = await connect(t, `${url}/reader`);
  assert.deepEqual(await reader.toolNames(), ["search_notes", "test_auth"]);
  await assert.rejects(reader.call("add_note", { text: "no" }), { code: -32602 });
  assert.equal((await post(url, reader.credentials.accessToken, "search_notes", { query: "" })).status, 401);
  assert.equal(backend.seen.length, 0);

  const { credentials } = await connect(t, url);
  for (const token of [reader.credentials.accessToken, credentials.accessToken]) {
    assert.equal((await post(`${url}/reader`, token, "search_notes", { query: "" })).status, 200);
  }
});

test("an MCP server and a handler both get the assertion", async (t) => {
  const upstream = await startEverything(t);
  const config = TOOLS + WIDGET + TOOLSET + UPSTREAM.replace("http://notes.internal:3000/mcp", upstream.url);
  const { idp, backend, gateway, url } = await start(t, config, { DOORWARD__SERVER__SECRET: "s".repeat(64) });
  const keys = createRemoteJWKSet(new URL("/.well-known/jwks.json", gateway.origin));
  const caller = async (authorization) =>
    (await jwtVerify(authorization.replace("Bearer ", ""), keys, { issuer: gateway.origin, audience: "notes" }))
      .payload;

  const { call, toolNames, credentials } = await connect(t, url);
  const names = await toolNames();
  assert.deepEqual(
    names.filter((name) => ["add_note", "echo"].includes(name)),
    ["add_note", "echo"],
  );
  await call("echo", { message: "hello" });
  await call("add_note", { text: "hello" });
  for (const { headers } of [upstream.calls("echo")[0], backend.seen[0]]) {
    assert.equal((await caller(headers.authorization)).sub, idp.user);
  }
  await assert.rejects(caller(`Bearer ${credentials.accessToken}`));
});
