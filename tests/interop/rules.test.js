// Rules, the lock and `check`, against servers whose names shift: FastMCP's aliases and FastAPI's generated ids.

import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { connect, SDK1, SDK2, textOf } from "./rig/client.js";
import { doorward, startGateway } from "./rig/gateway.js";
import { startIdp } from "./rig/idp.js";
import { onFreePort, scratchFolder } from "./rig/loopback.js";
import { python, startServer } from "./rig/programs.js";
import { startStack } from "./rig/stack.js";

const [FASTMCP, FASTAPI] = [await python("fastmcp"), await python("fastapi")];
const serve = (t, interpreter, script) => onFreePort((port) => startServer(t, port, interpreter, [script]));

test("FastMCP: an app's tool has its rule under the alias that its widget calls", async (t) => {
  const upstream = { url: `${await serve(t, FASTMCP, join(import.meta.dirname, "python/desk.py"))}/mcp` };
  const direct = await connect(t, upstream.url);
  const { tools } = await direct.client.listTools();
  const alias = (name) => `__${tools.find((tool) => tool.name === name)._meta.fastmcp.tool_hash}_${name}`;
  assert.equal(textOf(await direct.call(alias("wipe"))), "wiped");

  const { url, gateway } = await startStack(t, {
    upstream,
    endpoint: 'default.scopes = ["items:read"]\ntools.wipe.deny = true',
  });
  for (const sdk of [SDK1, SDK2]) {
    const { call } = await connect(t, url, { sdk });
    assert.equal(textOf(await call(alias("next_page"))), "page 2");
    await assert.rejects(call(alias("wipe")));
    await assert.rejects(call(alias("wipe").replace(/wipe$/, "next_page")));
    await assert.rejects(call("__000000000000_wipe"), { code: -32602 });
  }
  assert.equal(textOf(await direct.call("history")), "wipe,next_page,next_page");
  assert.equal(gateway.audit().filter(({ rule, outcome }) => rule === "tools.wipe" && outcome === "refused").length, 4);
});

test("FastAPI: a renamed route keeps a rule by route, and stops a config with a rule by name", async (t) => {
  const [folder, idp] = [await scratchFolder(t), await startIdp(t)];
  const original = join(import.meta.dirname, "python/shop.py");
  const renamed = join(folder, "shop.py");
  await writeFile(renamed, (await readFile(original, "utf8")).replace(', operation_id="delete_item"', ""));
  const [before, after] = [await serve(t, FASTAPI, original), await serve(t, FASTAPI, renamed)];
  const GENERATED = "delete_item_items__id__delete";

  const config = (origin, rule, more = "") => `
    [server]
    strict = true
    public_url = "https://mcp.example.com"
    ${idp.toml}
    [endpoints.main]
    scopes = ["items:read"]
    apis.shop = { openapi = "${origin}/openapi.json", operations = ["*"] }
    tools."${rule}".claims = { groups = "admins" }
    ${more}`;
  async function run(text, ...args) {
    await writeFile(join(folder, "config.toml"), text);
    const command = doorward(t, args, { cwd: folder });
    return { status: await command.status, output: command.stdout + command.stderr };
  }
  async function as(url, groups) {
    idp.claims = { groups };
    return connect(t, url);
  }

  await t.test("by name", async () => {
    assert.equal((await run(config(before, "delete_item"), "check")).status, 0);
    const { status, output } = await run(config(after, "delete_item"), "check");
    assert.equal(status, 2);
    assert.match(output, /tools\.delete_item/);
  });

  await t.test("by route", async (t) => {
    const { url } = await startGateway(t, config(after, "DELETE /items/{item}"));
    const [admin, other] = [await as(url, ["admins"]), await as(url, ["sales"])];
    await other.call("add_item", { name: "Lamp", price: 1 });
    await assert.rejects(other.call(GENERATED, { id: 1 }));
    assert.equal((await fetch(`${after}/items/1`)).status, 200);
    await admin.call(GENERATED, { id: 1 });
    assert.equal((await fetch(`${after}/items/1`)).status, 404);
  });

  await t.test("under a lock the new name is closed, and `lock --check` shows it", async (t) => {
    const locked = (origin) => config(origin, "delete_item", 'lock = "doorward.lock"');
    const byName = (origin) => locked(origin).replace('["*"]', '["*", "delete_item"]');
    assert.equal((await run(locked(before), "lock")).status, 0);
    assert.equal((await run(locked(before), "lock", "--check")).status, 0);
    const { status, output } = await run(locked(after), "lock", "--check");
    assert.equal(status, 1);
    assert.match(output, RegExp(GENERATED));

    const { call, toolNames } = await as((await startGateway(t, byName(after), { folder })).url, ["sales"]);
    const { id } = (await call("add_item", { name: "Desk", price: 1 })).structuredContent;
    assert.ok(!(await toolNames()).includes(GENERATED));
    await assert.rejects(call(GENERATED, { id }));
    assert.equal((await fetch(`${after}/items/${id}`)).status, 200);
  });
});
