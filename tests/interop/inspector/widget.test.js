// The Inspector command that the demo prints, typed as printed. Run by `tests/interop/check inspector`.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { launchBrowser } from "../rig/browser.js";
import { runCrm } from "../rig/crm.js";
import { program } from "../rig/gateway.js";
import { onFreePort, scratchFolder, until } from "../rig/loopback.js";

test("Inspector opens signed in, and renders the example's widget", async (t) => {
  const { stdout } = await runCrm(t, ["demo", "--port", "0"]);
  const [, flags] = stdout.match(/^npx @modelcontextprotocol\/inspector@2 (.*)$/m);
  const freePort = () => onFreePort(String);
  const env = {
    INSPECTOR: join(import.meta.dirname, "node_modules/.bin/mcp-inspector"),
    HOME: await scratchFolder(t),
    MCP_AUTO_OPEN_ENABLED: "false",
    MCP_INSPECTOR_SECRET_STORE: "memory",
    CLIENT_PORT: await freePort(),
    MCP_SANDBOX_PORT: await freePort(),
    MCP_APP_ORIGIN_PORT: await freePort(),
  };
  const inspector = program(t, "bash", ["-c", `exec "$INSPECTOR" ${flags}`], { env });
  const [address] = await until("Inspector", () => inspector.stdout.match(/http:\S+TOKEN=\w+/));

  const browser = await launchBrowser();
  t.after(() => browser.close());
  const page = await browser.newPage();
  page.setDefaultTimeout(120_000);
  await page.goto(address);
  await page.getByRole("switch").click({ force: true });
  await page.getByText("Apps", { exact: true }).click();
  await page.getByRole("button", { name: /List Contacts/ }).click();
  await page.getByRole("button", { name: "Open App" }).click();

  const widget = await until("the widget", () => page.frames().find((frame) => frame.url() === "about:srcdoc"));
  await widget.getByText("Amara Okafor").waitFor();
  await widget.getByRole("button", { name: "Next" }).click();
  await widget.getByText("Page 2").waitFor();
  assert.deepEqual(await widget.locator("li strong").allInnerTexts(), ["Oskar Nowak", "Leila Haddad"]);
});
