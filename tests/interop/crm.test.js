// examples/crm with the official client, and its Vite build in Chromium.
// With SCREENSHOT=FILE, the picture in docs/apps.md is taken again.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { after, test } from "node:test";
import { consenting, launchBrowser } from "./rig/browser.js";
import { authorize, connect, SDK2, textOf } from "./rig/client.js";
import { EXAMPLE, runCrm } from "./rig/crm.js";
import { post, REPOSITORY } from "./rig/gateway.js";
import { until } from "./rig/loopback.js";
import { openHost } from "./widget/page.js";

const browser = await launchBrowser();
after(() => browser.close());

test("the example is an app", async (t) => {
  const { url, api, stderr } = await runCrm(t, ["demo", "--port", "0"]);
  assert.doesNotMatch(stderr, /^warning/m);
  const { credentials, pages } = await consenting(t, browser, "Allow");
  const { client, call, toolNames } = await connect(t, url, { sdk: SDK2, credentials });

  await t.test("anyone sees the tools, and calls the public one", async () => {
    assert.deepEqual(await toolNames(), ["add_contact", "get_contact", "list_contacts", "list_stages", "upload_file"]);
    assert.match(client.getInstructions(), /list_contacts/);
    assert.ok(client.getServerCapabilities().extensions["io.modelcontextprotocol/ui"]);
    assert.deepEqual(JSON.parse(textOf(await call("list_stages"))), ["lead", "trial", "customer"]);
    assert.equal(pages.length, 0);
    assert.equal((await post(url, null, "list_contacts")).status, 401);
    const around = await fetch(`${api}/contacts`, { headers: { "x-auth-subject": "demo-user", "x-api-key": "guess" } });
    assert.equal(around.status, 401);
  });

  await t.test("a reader pages through the chosen fields, and cannot write", async () => {
    await authorize(url, { credentials, scope: "contacts:read" });
    const first = await call("list_contacts", { page_size: 1 });
    assert.deepEqual(first.structuredContent, {
      result: [{ name: "Amara Okafor", company: "Brightwater Labs", stage: "customer", id: 1 }],
    });
    assert.match(first.content[1].text, /^Link: <\/contacts\?page%5Bnumber%5D=2.*rel="next"\nX-Total-Count: 7$/);
    assert.equal((await call("list_contacts", { page_size: 1, page_number: 2 })).structuredContent.result[0].id, 2);
    assert.equal((await post(url, credentials.accessToken, "add_contact", { name: "A", company: "B" })).status, 403);
    assert.match(textOf(await call("get_contact", { contact_id: 8 })), /no such contact/);
  });

  await t.test("the widget renders, and turns the page", async (t) => {
    const { page, errors, show, useToken } = await openHost(t, browser, { deviceScaleFactor: 1.5 });
    await useToken(credentials.accessToken);
    const open = (theme) => show("showOverBridge", { url, tool: "list_contacts", theme });
    const [light, dark] = [await open("light"), await open("dark")];
    await dark.getByRole("button", { name: "Next" }).click();
    await dark.getByText("Page 2").waitFor();
    assert.deepEqual(await dark.locator("li strong").allInnerTexts(), ["Oskar Nowak", "Leila Haddad"]);
    assert.equal(await light.locator("li").count(), 5);
    assert.equal(await dark.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(33, 33, 33)");
    for (const frame of [light, dark]) {
      await until("the frame to fit", () =>
        frame.evaluate(() => Math.abs(document.body.offsetHeight - window.innerHeight) <= 1),
      );
    }
    if (process.env.SCREENSHOT) await page.locator("body").screenshot({ path: process.env.SCREENSHOT });
    assert.deepEqual(errors, []);
  });

  await t.test("a writer learns the new contact's id, and attaches a file to it", async () => {
    const created = await call("add_contact", { name: "Ada", company: "Engines" });
    assert.match(pages.at(-1), /contacts:write/);
    assert.equal(created.content[1].text, "Location: /contacts/8");
    await call("upload_file", { contact_id: 8, file: { name: "notes.csv", type: "text/csv", data: btoa("a,b") } });
    const { files } = (await call("get_contact", { contact_id: 8 })).structuredContent;
    assert.deepEqual(files, [{ name: "notes.csv", type: "text/csv", size: 3 }]);
  });
});

test("its lock is that of its API", (t) => runCrm(t, ["lock", "--check"]));

test("the walk-through shows its config", async () => {
  const [walk] = (await readFile(join(REPOSITORY, "docs/apps.md"), "utf8")).split("\n## More");
  const config = await readFile(join(EXAMPLE, "doorward.toml"), "utf8");
  const blocks = [...walk.matchAll(/^```toml\n(.*?)^```/gms)];
  assert.ok(blocks.length > 0);
  for (const [, block] of blocks) assert.ok(config.includes(block), block);
});
