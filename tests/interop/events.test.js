// The Events extension of the TypeScript SDK, as client and as server.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { EventsClientExtension } from "@modelcontextprotocol/client/ext/events";
import { authorize, connect, SDK2 } from "./rig/client.js";
import { create } from "./rig/events-server.js";
import { until } from "./rig/loopback.js";
import { startStack } from "./rig/stack.js";
import { startStatelessServer } from "./rig/upstream.js";

const ENDPOINT = `scopes = ["items:read"]\nevents."audit.*".deny = true`;
const PROGRAM = { command: [process.execPath, join(import.meta.dirname, "rig/events-server.js")] };

async function connectWithEvents(t, url) {
  const events = new EventsClientExtension();
  const sdk = { ...SDK2, options: { ...SDK2.options, extensions: [events] } };
  return { events, ...(await connect(t, url, { sdk, credentials: await authorize(url) })) };
}

for (const transport of ["HTTP", "stdio"]) {
  test(`on ${transport}, an event is pushed, and a denied one is not listed or delivered`, async (t) => {
    const upstream = transport === "stdio" ? PROGRAM : await startStatelessServer(t, create);
    const { url, gateway } = await startStack(t, { upstream, endpoint: ENDPOINT });
    const { events, call } = await connectWithEvents(t, url);
    const names = (await events.list()).events.map(({ name }) => name);
    assert.deepEqual(names, ["note.created"]);
    await assert.rejects(events.subscribe({ name: "audit.written", delivery: "push" }));

    const subscription = await events.subscribe({ name: "note.created", delivery: "push" });
    await call("emit", { text: "hello" });
    for await (const event of subscription) {
      assert.deepEqual([event.name, event.data], ["note.created", { text: "hello" }]);
      break;
    }
    await until("the audit line", () => gateway.audit().some(({ event }) => event === "note.created"));
  });
}

test("a stream of events ends with its token, and the client opens another with a new one", async (t) => {
  const upstream = await startStatelessServer(t, create);
  const { url, gateway, idp } = await startStack(t, { upstream, endpoint: ENDPOINT, provider: `leeway = "0s"` });
  idp.lifetime = 4;
  const { events, call } = await connectWithEvents(t, url);
  idp.lifetime = 3600;
  const subscription = await events.subscribe({ name: "note.created", delivery: "push" });
  const next = subscription[Symbol.asyncIterator]().next();
  await until("its end", () => gateway.audit().some(({ event, reason }) => event && reason === "expired"));
  await until("a second stream", () => upstream.seen.filter(({ body }) => body?.method === "events/stream").length > 1);
  await call("emit", { text: "later" });
  assert.equal((await next).value.data.text, "later");
  await subscription.cancel();
});
