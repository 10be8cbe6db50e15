// The official conformance suite, direct and through the gateway: whatever passes direct must pass through it.
// With CONFORMANCE_UPSTREAM=URL, another server on loopback takes the place of ours, and no floor applies.

import assert from "node:assert/strict";
import { join } from "node:path";
import { describe, test } from "node:test";
import { McpServer } from "@modelcontextprotocol/server";
import { startSessionEra } from "./conformance/session-era.js";
import { startStatelessEra } from "./conformance/stateless-era.js";
import { passed, regressions, runSuite } from "./conformance/suite.js";
import { authorize } from "./rig/client.js";
import { startGateway } from "./rig/gateway.js";
import { startIdp } from "./rig/idp.js";
import { startStack } from "./rig/stack.js";
import { startServerOfBothEras } from "./rig/upstream.js";

const OTHER = process.env.CONFORMANCE_UPSTREAM;
// docs/stdio.md gives the reason for each.
const OF_STREAMS = ["server-sse-multiple-streams: server-sse-streams-functional: INFO", "server-sse-polling:"];
// Without a floor, an upstream that failed everything would make the comparison pass.
const ERAS = [
  { revision: "2025-11-25", start: startSessionEra, floor: 33, lostOnStdio: OF_STREAMS },
  { revision: "2026-07-28", start: startStatelessEra, floor: 40, lostOnStdio: [] },
];

const SCOPES = 'scopes = ["items:read"]';
const alone = (upstream) => (t) => startStack(t, { upstream, endpoint: SCOPES });
const besideAnother = (upstream) => async (t) => {
  const create = () => {
    const server = new McpServer({ name: "other", version: "1.0.0" });
    server.registerTool("hello", { description: "Says nothing." }, () => ({ content: [] }));
    return server;
  };
  const other = await startServerOfBothEras(t, create);
  const gateway = await startGateway(
    t,
    `${(await startIdp(t)).toml}
    [endpoints.main]
    ${SCOPES}
    upstreams.tested.url = "${upstream.url}"
    upstreams.other = { url = "${other.url}", prefix = "other_" }`,
  );
  return { gateway, url: gateway.url };
};

describe("conformance", { concurrency: true }, () => {
  for (const { revision, start, floor, lostOnStdio } of ERAS) {
    test(revision, async (t) => {
      const upstream = OTHER ? { url: OTHER } : await start(t);
      const direct = await runSuite(t, { url: upstream.url, token: "unread", revision });
      const failing = [...direct.keys()].filter((name) => !passed(direct).includes(name));
      assert.ok(passed(direct).length >= (OTHER ? 1 : floor), `too many fail direct: ${failing}`);

      async function lostThrough(t, startGatewayFor) {
        const { gateway, url } = await startGatewayFor(t);
        const through = await runSuite(t, { url, token: (await authorize(url)).accessToken, revision });
        t.diagnostic(
          `of ${direct.size} scenarios ${passed(direct).length} pass direct, ${passed(through).length} here`,
        );
        assert.ok(gateway.audit().some(({ tool, outcome }) => tool === "test_simple_text" && outcome === "allowed"));
        const shortened = (line) => lostOnStdio.find((known) => line.startsWith(known)) ?? line;
        return [...new Set(regressions(direct, through).map(shortened))];
      }
      await t.test("nothing that passes direct fails through the gateway", async (t) => {
        assert.deepEqual(await lostThrough(t, alone(upstream)), []);
      });
      if (OTHER) return;
      await t.test("the same server on stdio loses only what the docs name", async (t) => {
        const command = [process.execPath, join(import.meta.dirname, "conformance/on-stdio.js"), revision];
        assert.deepEqual(await lostThrough(t, alone({ command })), lostOnStdio);
      });
      await t.test("beside a second server it loses nothing that stdio keeps", async (t) => {
        const lost = await lostThrough(t, besideAnother(upstream));
        assert.deepEqual(
          lost.filter((line) => !lostOnStdio.includes(line)),
          [],
        );
      });
    });
  }
});
