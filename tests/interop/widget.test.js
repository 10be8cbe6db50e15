// widgets/hello-mcp.html in Chromium, fetched and fed through the gateway.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { launchBrowser } from "./rig/browser.js";
import { authorize } from "./rig/client.js";
import { REPOSITORY, startGateway } from "./rig/gateway.js";
import { startIdp } from "./rig/idp.js";
import { until } from "./rig/loopback.js";
import { openHost } from "./widget/page.js";

const ENDPOINT = `
[endpoints.main]
allow_anonymous = true
widgets.hello.file = ${JSON.stringify(join(REPOSITORY, "widgets/hello-mcp.html"))}
[endpoints.main.tools.test_auth]
builtin = "whoami"
widget = "hello"
security_schemes = [{ type = "noauth" }, { type = "oauth2", scopes = ["items:read", "items:write"] }]`;
const PAPER = { light: "rgb(255, 255, 255)", dark: "rgb(33, 33, 33)" };

const browser = await launchBrowser();
after(() => browser.close());

async function start(t, pageOptions) {
  const idp = await startIdp(t);
  const { url } = await startGateway(t, idp.toml + ENDPOINT);
  const host = await openHost(t, browser, pageOptions);
  return {
    ...host,
    show: (how, theme) => host.show(how, { url, tool: "test_auth", theme }),
    async signIn(user, claims = {}) {
      Object.assign(idp, { user, claims });
      await host.useToken((await authorize(url, { scope: "items:read items:write" })).accessToken);
    },
  };
}

const reads = (frame, selector, text) =>
  until(`${selector} to read ${text}`, async () => (await frame.textContent(selector)) === text);
const paints = (frame, colour) =>
  until(
    `the colour ${colour}`,
    async () => colour === (await frame.evaluate(() => getComputedStyle(document.body).backgroundColor)),
  );

const HOSTS = [
  {
    name: "MCP Apps",
    how: "showOverBridge",
    setTheme: (page, _, theme) => page.evaluate((theme) => window.host.bridges[0].setHostContext({ theme }), theme),
  },
  {
    name: "window.openai",
    how: "showOverOpenai",
    setTheme: (_, frame, theme) =>
      frame.evaluate((theme) => {
        const globals = Object.assign(window.openai, { theme });
        window.dispatchEvent(new CustomEvent("openai:set_globals", { detail: { globals } }));
      }, theme),
  },
];

for (const { name, how, setTheme } of HOSTS) {
  test(`${name}: shows who is signed in, asks again, and follows the theme`, async (t) => {
    const { page, errors, show, signIn } = await start(t);
    await signIn("user-1", { email: "user-1@example.com", sid: "session-1" });
    const frame = await show(how, "dark");
    await reads(frame, "h1", "user-1@example.com");
    assert.deepEqual(await frame.locator("#status, #user, #session").allInnerTexts(), [
      "Signed in",
      "user-1",
      "session-1",
    ]);
    assert.deepEqual(await frame.locator("#scopes span").allInnerTexts(), ["items:read", "items:write"]);
    await paints(frame, PAPER.dark);

    await signIn("user-2");
    await frame.click("button");
    await reads(frame, "h1", "user-2");
    await setTheme(page, frame, "light");
    await paints(frame, PAPER.light);
    assert.deepEqual(await frame.locator("h1, #session").allTextContents(), ["user-2", ""]);
    assert.deepEqual(errors, []);
  });

  test(`${name}: writes claims as text, and long ones stay inside the frame`, async (t) => {
    const { errors, show, signIn } = await start(t);
    const markup = `</script><img src=x onerror="throw new Error('ran')"><b>${"w".repeat(150)}</b>`;
    await signIn(`<i>${"u".repeat(150)}</i>`, { email: markup, sid: markup });
    const frame = await show(how, "light");
    await reads(frame, "h1", markup);
    assert.equal(await frame.textContent("#session"), markup);
    assert.equal(await frame.locator("img, b, i").count(), 0);
    assert.ok(await frame.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth));
    assert.deepEqual(errors, []);
  });

  test(`${name}: says when nobody is signed in, and takes the user down when a check fails`, async (t) => {
    const { errors, show, signIn, useToken } = await start(t, { colorScheme: "dark" });
    const frame = await show(how);
    await reads(frame, "#status", "Not signed in");
    await paints(frame, PAPER.dark);

    await signIn("user-1");
    await frame.click("button");
    await reads(frame, "h1", "user-1");
    await useToken("no.such.token");
    await frame.click("button");
    await reads(frame, "#status", "The check failed");
    assert.doesNotMatch(await frame.innerText("body"), /user-1/);
    assert.ok(await frame.isEnabled("button"));
    assert.deepEqual(errors, []);
  });
}

test("side by side, each widget asks for the height that it needs and hears only its host", async (t) => {
  const { show, signIn } = await start(t, { deviceScaleFactor: 1.5 });
  await signIn("user_01JH4T8ZQ6", { email: "user@example.com", sid: "session_01JH4V2M7K" });
  const frames = [await show("showOverBridge", "light"), await show("showOverBridge", "dark")];
  for (const frame of frames) {
    await reads(frame, "h1", "user@example.com");
    await until("the frame to fit", () =>
      frame.evaluate(() => Math.abs(document.body.offsetHeight - window.innerHeight) <= 1),
    );
  }

  // This listener is added after the widget's, so the widget has had the message by the time it runs.
  await frames[0].evaluate(() =>
    window.addEventListener("message", ({ data }) => Object.assign(window, { heard: data })),
  );
  await frames[1].evaluate(() => {
    const params = { structuredContent: { userId: "from the other frame" } };
    window.parent.frames[0].postMessage({ jsonrpc: "2.0", method: "ui/notifications/tool-result", params }, "*");
  });
  await until("the message", () => frames[0].evaluate(() => window.heard?.params?.structuredContent?.userId));
  assert.equal(await frames[0].textContent("h1"), "user@example.com");
});
