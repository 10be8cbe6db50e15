// A company's servers behind one URL, on two replicas with a round robin and no store.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { ElicitRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import { createServer as createClock } from "@modelcontextprotocol/server-basic-vanillajs";
import { startReplicas } from "./rig/balancer.js";
import { launchBrowser } from "./rig/browser.js";
import { connect, SDK2, textOf } from "./rig/client.js";
import { program } from "./rig/gateway.js";
import { startIdp } from "./rig/idp.js";
import { listen, onFreePort, scratchFolder, until } from "./rig/loopback.js";
import { python, startServer } from "./rig/programs.js";
import { startSessionServer } from "./rig/upstream.js";
import { openHost } from "./widget/page.js";

const [FASTMCP, FASTAPI] = [await python("fastmcp"), await python("fastapi")];
const FILES = join(import.meta.dirname, "node_modules/@modelcontextprotocol/server-filesystem/dist/index.js");

/** FastMCP, which a test can stop and start again on its port. */
function startDesk(t) {
  return onFreePort(async (port) => {
    const url = `http://127.0.0.1:${port}/mcp`;
    let run;
    async function start() {
      run = program(t, FASTMCP, [join(import.meta.dirname, "python/desk.py")], { env: { PORT: String(port) } });
      await until("FastMCP", () => {
        if (run.ended) throw new Error(run.stderr);
        return fetch(`http://127.0.0.1:${port}`).catch(() => null);
      });
    }
    async function stop() {
      run.signal("SIGKILL");
      await run.status;
    }
    await start();
    return { url, start, stop };
  });
}

/** A server on the HTTP+SSE transport. `users` holds whom its connections were for. */
async function startPayroll(t) {
  const [transports, users] = [new Map(), new Set()];
  const origin = await listen(t, async (request, response) => {
    if (request.method === "POST") {
      const id = new URL(request.url, origin).searchParams.get("sessionId");
      return transports.get(id).handlePostMessage(request, response);
    }
    const user = request.headers["x-auth-subject"];
    const server = new McpServer({ name: "payroll", version: "1.0.0" });
    server.registerTool("payslip", {}, () => ({ content: [{ type: "text", text: `payslip of ${user}` }] }));
    const transport = new SSEServerTransport("/messages", response);
    transports.set(transport.sessionId, transport);
    users.add(user);
    await server.connect(transport);
  });
  return { url: `${origin}/sse`, users };
}

test("five backends, two teams, two replicas", async (t) => {
  const [idp, data] = [await startIdp(t), await scratchFolder(t)];
  const [desk, payroll] = [await startDesk(t), await startPayroll(t)];
  const clock = await startSessionServer(t, () => ({ server: createClock() }));
  const shop = await onFreePort((port) => startServer(t, port, FASTAPI, [join(import.meta.dirname, "python/shop.py")]));
  const { url, posts, audit } = await startReplicas(
    t,
    `${idp.toml}
    [endpoints.main]
    scopes = ["items:read"]
    hide_forbidden = true
    instructions = "Acme's tools."
    apis.shop = { openapi = "${shop}/openapi.json", operations = ["add_item"] }
    [endpoints.main.upstreams]
    desk = { url = "${desk.url}", prefix = "desk_", include = ["count", "open_ticket"] }
    clock = { url = "${clock.url}", include = ["get-time"] }
    payroll = { url = "${payroll.url}", transport = "sse", prefix = "pay_", claims = { groups = "finance" } }
    [endpoints.main.upstreams.files]
    command = ${JSON.stringify([process.execPath, FILES, "."])}
    cwd = "${data}/{user}"
    include = ["write_file", "list_directory"]
    claims = { groups = "engineering" }`,
  );
  function as(user, group, options) {
    Object.assign(idp, { user, claims: { groups: [group] } });
    return connect(t, url, options);
  }
  const ada = await as("ada", "engineering", { capabilities: { elicitation: {} } });
  const bob = await as("bob", "finance", { sdk: SDK2 });
  const says = async (session, name, args) => {
    const result = await session.call(name, args);
    assert.ok(!result.isError, textOf(result));
    return textOf(result);
  };

  await t.test("each team sees and reaches its own tools", async () => {
    const common = ["add_item", "desk_count", "desk_open_ticket", "get-time"];
    assert.deepEqual(await ada.toolNames(), [...common, "list_directory", "write_file"]);
    assert.deepEqual(await bob.toolNames(), [...common, "pay_payslip"]);
    assert.match(ada.client.getInstructions(), /^Acme's tools\..*desk.*Ask before closing/s);
    for (const _replica of [0, 1]) assert.equal(await says(bob, "pay_payslip"), "payslip of bob");
    await assert.rejects(ada.call("pay_payslip"));
    assert.ok(!payroll.users.has("ada"));
    assert.equal(JSON.parse(await says(bob, "add_item", { name: "Lamp", price: 1 })).owner, "bob");
  });

  await t.test("a session's state and a user's folder are the same on both replicas, and theirs alone", async () => {
    for (const expected of ["1", "2", "3"]) assert.equal(await says(ada, "desk_count"), expected);
    assert.equal(await says(bob, "desk_count"), "1");
    await says(ada, "write_file", { path: "plan.txt", content: "ada's" });
    for (const _replica of [0, 1]) assert.match(await says(ada, "list_directory", { path: "." }), /plan\.txt/);
    assert.doesNotMatch(await says(await as("eve", "engineering"), "list_directory", { path: "." }), /plan\.txt/);
  });

  await t.test("an elicitation is answered through the other replica", async () => {
    ada.client.setRequestHandler(ElicitRequestSchema, () => ({ action: "accept", content: { value: "a printer" } }));
    assert.equal(await says(ada, "desk_open_ticket"), "Opened: a printer");
    const call = posts.findLast(({ body }) => body.params?.name === "desk_open_ticket");
    const answer = posts.findLast(({ body }) => body.result?.action === "accept");
    assert.notEqual(answer.replica, call.replica);
  });

  await t.test("the official example's widget renders, and calls its tool by the bare name", async (t) => {
    const browser = await launchBrowser();
    const host = await openHost(t, browser);
    t.after(() => browser.close());
    await host.useToken(bob.credentials.accessToken);
    const frame = await host.show("showOverBridge", { url, tool: "get-time" });
    const time = () => frame.textContent("#server-time").then(Date.parse);
    const first = await until("the first result", time);
    await frame.click("#get-time-btn");
    await until("the widget's own call", async () => (await time()) > first);
    assert.equal(clock.calls("get-time").length, 2);
  });

  await t.test("while one server is down the others work, and it comes back by itself", async () => {
    const asked = Promise.withResolvers();
    ada.client.setRequestHandler(ElicitRequestSchema, () => new Promise(asked.resolve));
    const interrupted = assert.rejects(ada.call("desk_open_ticket"), /desk: /);
    await asked.promise;
    await desk.stop();
    await interrupted;
    const failed = await ada.call("desk_count");
    assert.ok(failed.isError);
    assert.match(textOf(failed), /desk/);
    const late = await as("zoe", "finance");
    assert.ok((await late.toolNames()).includes("desk_count"));
    for (const _replica of [0, 1]) await says(ada, "get-time");
    await says(late, "pay_payslip");

    await desk.start();
    for (const session of [ada, ada, late, late]) assert.match(await says(session, "desk_count"), /^\d$/);
  });

  assert.equal(ada.credentials.signIns.length, 1);
  const backends = new Set(audit().flatMap(({ method, backend }) => (method === "tools/call" ? backend : [])));
  assert.deepEqual([...backends].sort(), ["clock", "desk", "files", "payroll", "shop"]);
});
