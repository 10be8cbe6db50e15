// The official clients at `doorward demo`, with Chromium as the user who reads the consent page.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { consenting, launchBrowser } from "./rig/browser.js";
import { authorize, CONFIDENTIAL, connect, PUBLIC, SDK1, SDK2, textOf } from "./rig/client.js";
import { doorward } from "./rig/gateway.js";
import { scratchFolder, until } from "./rig/loopback.js";
import { openHost } from "./widget/page.js";

const browser = await launchBrowser();
after(() => browser.close());

async function startDemo(t) {
  const run = doorward(t, ["demo", "--port", "0"], { env: { TMPDIR: await scratchFolder(t) } });
  await until("the demo's walk", () => run.ended || run.stdout.includes("Serving until"));
  assert.ok(!run.ended, run.stderr);
  return run.stdout.match(/http:\S+\/mcp/)[0];
}

for (const [sdk, clientAuth] of [
  [SDK1, CONFIDENTIAL],
  [SDK2, PUBLIC],
]) {
  test(`${sdk.name} calls the public tool, signs in, reads, writes and refreshes`, async (t) => {
    const url = await startDemo(t);
    const { credentials, pages } = await consenting(t, browser, "Allow", { clientAuth });
    const { call } = await connect(t, url, { sdk, credentials });
    assert.match(textOf(await call("about")), /not signed in/);
    assert.equal(pages.length, 0);

    assert.doesNotMatch(textOf(await call("list_notes")), /from the SDK/);
    assert.match(pages[0], /notes:read/);
    await call("add_note", { text: "from the SDK" });
    assert.match(pages.at(-1), /notes:write/);

    const [before, consents] = [credentials.accessToken, pages.length];
    await authorize(url, { credentials });
    assert.notEqual(credentials.accessToken, before);
    assert.equal(pages.length, consents);
    assert.match(textOf(await call("search_notes", { query: "SDK" })), /from the SDK/);
  });
}

test("a client that signed in only to read steps up to write", async (t) => {
  const url = await startDemo(t);
  const { credentials, pages } = await consenting(t, browser, "Allow");
  await authorize(url, { credentials, scope: "notes:read" });
  const { call } = await connect(t, url, { sdk: SDK2, credentials });
  assert.match(textOf(await call("add_note", { text: "stepped up" })), /Saved/);
  assert.deepEqual(
    pages.map((text) => text.includes("notes:write")),
    [false, true],
  );
});

test("the demo's widget shows its user", async (t) => {
  const url = await startDemo(t);
  const { accessToken } = await authorize(url, await consenting(t, browser, "Allow"));
  const host = await openHost(t, browser);
  await host.useToken(accessToken);
  const frame = await host.show("showOverBridge", { url, tool: "test_auth" });
  await until("the user", async () => (await frame.textContent("#user")) === "demo-user");
});

test("a user who denies goes back to the client without a code", async (t) => {
  const url = await startDemo(t);
  const { credentials } = await consenting(t, browser, "Deny");
  await assert.rejects(authorize(url, { credentials }));
  assert.deepEqual([credentials.callback.get("error"), credentials.callback.get("code")], ["access_denied", null]);
});
