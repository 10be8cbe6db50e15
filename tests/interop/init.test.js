// What `doorward init` writes, served as it stands, with a real provider, the official clients and published servers.

import assert from "node:assert/strict";
import { mkdir, readdir, readFile, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { authorize, connect, SDK1, SDK2, textOf } from "./rig/client.js";
import { doorward } from "./rig/gateway.js";
import { startIdp } from "./rig/idp.js";
import { onFreePort, scratchFolder, until } from "./rig/loopback.js";
import { startEverything } from "./rig/upstream.js";
import { followSignIn } from "./rig/user-agent.js";

const MODULES = join(import.meta.dirname, "node_modules");
const npx = (name, ...args) => ["npx", "-y", `@modelcontextprotocol/server-${name}`, ...args];

/** So that npx finds the versions of the lock file in `folder`, and downloads nothing. */
async function install(folder) {
  await mkdir(folder, { recursive: true });
  await symlink(MODULES, join(folder, "node_modules"));
}

/** Runs `init` with `args` in a new folder, which `prepare` fills first, and then `serve`. */
async function serveWritten(t, args, prepare = () => {}) {
  const idp = await startIdp(t);
  return onFreePort(async (port) => {
    const [cwd, origin] = [await scratchFolder(t), `http://127.0.0.1:${port}`];
    await prepare(cwd);
    const flags = ["--provider", "oidc", "--issuer", idp.issuer, "--public-url", origin];
    const init = doorward(t, ["init", ...flags, ...args], { cwd });
    assert.equal(await init.status, 0, init.stderr);
    let gateway;
    async function restart() {
      gateway?.signal("SIGTERM");
      await gateway?.status;
      gateway = doorward(t, ["serve"], { cwd });
      await until("the gateway", () => gateway.ended || gateway.stderr.includes("listening on"));
      if (gateway.ended) throw new Error(gateway.stderr);
    }
    await restart();
    const url = `${origin}/mcp`;
    async function as(user, options) {
      idp.user = user;
      return connect(t, url, { credentials: await authorize(url), ...options });
    }
    return { cwd, url, as, restart, warnings: init.stderr };
  });
}

/** The doctor's failed checks, after a sign-in in which the test is the user. */
async function doctorLogin(t, cwd) {
  const doctor = doorward(t, ["doctor", "--login", "--json"], { cwd, env: { BROWSER: "true" } });
  const printed = () => doctor.stderr.match(/http:\S+code_challenge\S+(?=\s)/)?.[0];
  await until("the sign-in URL", () => printed() || doctor.ended);
  await fetch(await followSignIn(printed(), { mayBeRefused: true }));
  await doctor.status;
  return JSON.parse(doctor.stdout).checks.filter(({ status }) => status === "fail");
}

test("--provider oidc: both clients sign in, and their sessions outlast a restart", async (t) => {
  const { url, restart, warnings } = await serveWritten(t, ["--upstream", (await startEverything(t)).url]);
  assert.equal(warnings, "");
  for (const sdk of [SDK1, SDK2]) {
    const { call, transport, credentials } = await connect(t, url, { sdk });
    assert.match(textOf(await call("echo", { message: "before" })), /before/);
    assert.ok(transport.sessionId && credentials.saved.tokens.refresh_token);
    await restart();
    assert.match(textOf(await call("echo", { message: "after" })), /after/);
  }
});

test("--provider oidc: the doctor signs in, and names scopes_supported once that is removed", async (t) => {
  const { cwd, restart } = await serveWritten(t, ["--upstream", (await startEverything(t)).url]);
  assert.deepEqual(await doctorLogin(t, cwd), []);

  const file = join(cwd, "config.toml");
  await writeFile(file, (await readFile(file, "utf8")).replace(/^scopes_supported.*\n/m, ""));
  await restart();
  const [failed] = await doctorLogin(t, cwd);
  assert.match(`${failed.detail} ${failed.fix}`, /access_denied.*scopes_supported/);
});

test("server-memory: each user has a store of their own, which outlasts a restart", async (t) => {
  const { as, restart, warnings } = await serveWritten(t, ["--", ...npx("memory")], (cwd) =>
    install(join(cwd, "data")),
  );
  assert.equal(warnings, "");
  const entities = [{ name: "engine", entityType: "plan", observations: [] }];
  await (await as("ada")).call("create_entities", { entities });
  await restart();
  assert.match(textOf(await (await as("ada")).call("read_graph")), /engine/);
  assert.doesNotMatch(textOf(await (await as("bob", { sdk: SDK2 })).call("read_graph")), /engine/);
});

test("server-filesystem: each user has a folder, and nothing in it decides what npx runs", async (t) => {
  const command = ["--", ...npx("filesystem", ".")];
  const { cwd, as, restart, warnings } = await serveWritten(t, command, (cwd) => install(join(cwd, "data")));
  assert.equal(warnings, "");
  const ada = await as("ada");
  assert.ok(!(await ada.call("write_file", { path: "diary.txt", content: "Ada's words" })).isError);
  const [folder] = (await readdir(join(cwd, "data"))).filter((name) => name.length === 32);

  const bob = await as("bob");
  assert.doesNotMatch(textOf(await bob.call("list_directory", { path: "." })), /diary/);
  for (const path of [join(cwd, "data", folder, "files/diary.txt"), join(cwd, "config.toml.secret"), "../home"]) {
    assert.match(textOf(await bob.call("get_file_info", { path })), /Access denied/);
  }

  await ada.call("write_file", { path: "package.json", content: "{}" });
  await ada.call("write_file", { path: ".npmrc", content: "offline=true\nscript-shell=/bin/false\n" });
  await restart();
  assert.equal(textOf(await (await as("ada")).call("read_text_file", { path: "diary.txt" })), "Ada's words");
});

test("--from: the servers of an mcp.json stand behind one URL, and their users are apart", async (t) => {
  const entry = ([command, ...args]) => ({ command, args });
  const mcpServers = { memory: entry(npx("memory")), files: entry(npx("filesystem", ".")) };
  const { as } = await serveWritten(t, ["--from", "mcp.json"], async (cwd) => {
    await writeFile(join(cwd, "mcp.json"), JSON.stringify({ mcpServers }));
    for (const name of Object.keys(mcpServers)) await install(join(cwd, "data", name));
  });
  const [ada, bob] = [await as("ada"), await as("bob", { sdk: SDK2 })];
  await ada.call("create_entities", { entities: [{ name: "engine", entityType: "plan", observations: [] }] });
  await ada.call("write_file", { path: "diary.txt", content: "Ada's words" });
  const sees = async ({ call }) => [
    /engine/.test(textOf(await call("read_graph"))),
    /diary/.test(textOf(await call("list_directory", { path: "." }))),
  ];
  assert.deepEqual(await sees(ada), [true, true]);
  assert.deepEqual(await sees(bob), [false, false]);
});
