// The reference server on the TypeScript SDK's old HTTP+SSE transport, behind the gateway.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ElicitRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import { authorize, connect, SDK1, SDK2, textOf } from "./rig/client.js";
import { until } from "./rig/loopback.js";
import { startStack } from "./rig/stack.js";
import { startSseServer } from "./rig/upstream.js";

async function serve(t) {
  const endpoint = `upstream.transport = "sse"\nscopes = ["items:read"]\ntools.get-env.deny = true`;
  const stack = await startStack(t, { upstream: await startSseServer(t), endpoint });
  async function as(user, options = {}) {
    stack.idp.user = user;
    return connect(t, stack.url, { credentials: await authorize(stack.url), ...options });
  }
  return { ...stack, as };
}

test("both official clients call it under the rules, each user on a connection of their own", async (t) => {
  const { as, upstream } = await serve(t);
  for (const [user, sdk] of [
    ["ada", SDK1],
    ["bob", SDK2],
  ]) {
    const { call, toolNames } = await as(user, { sdk });
    assert.equal(textOf(await call("echo", { message: user })), `Echo: ${user}`);
    assert.ok(!(await toolNames()).includes("get-env"));
    await assert.rejects(call("get-env"));
  }
  const [adas, bobs] = upstream.calls("echo");
  assert.deepEqual([adas.headers["x-auth-subject"], bobs.headers["x-auth-subject"]], ["ada", "bob"]);
  assert.notEqual(adas.path, bobs.path);
  assert.equal(upstream.calls("get-env").length, 0);
});

test("progress and elicitation pass, and a session goes on after the server has closed its stream", async (t) => {
  const { as, upstream } = await serve(t);
  const { client, call } = await as("ada", { capabilities: { elicitation: {} } });
  client.setRequestHandler(ElicitRequestSchema, () => ({ action: "accept", content: { name: "Ada" } }));
  assert.match(textOf(await call("trigger-elicitation-request")), /Name: Ada/);

  const progress = [];
  const options = { onprogress: (step) => progress.push(step) };
  const endless = assert.rejects(call("trigger-long-running-operation", { duration: 30, steps: 300 }, options));
  await until("progress", () => progress.length > 0);
  await upstream.closeStreams();
  await endless;
  assert.equal(textOf(await call("echo", { message: "again" })), "Echo: again");
  assert.equal(upstream.calls("trigger-long-running-operation").length, 1);
});
