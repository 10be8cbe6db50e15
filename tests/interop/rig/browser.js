// Headless Chromium, from the system's package.

import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";
import { Credentials } from "./client.js";
import { listen } from "./loopback.js";

export function launchBrowser() {
  return chromium.launch({
    executablePath: process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
    // No name resolves, so neither a page nor the browser itself reaches anything but the test's servers.
    args: ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
}

/** Credentials whose user presses `button` on each consent page. `pages` holds the text of those. */
export async function consenting(t, browser, button, settings) {
  const redirectUrl = `${await listen(t, (_, response) => response.end("Back at the client."))}/callback`;
  const pages = [];
  async function visit(url) {
    const page = await browser.newPage();
    page.setDefaultTimeout(120_000);
    await page.goto(url.href);
    pages.push(await page.innerText("body"));
    await page.getByRole("button", { name: button }).click();
    await page.waitForURL(({ href }) => href.startsWith(redirectUrl));
    const back = new URL(page.url());
    await page.close();
    return back;
  }
  return { pages, credentials: new Credentials({ ...settings, redirectUrl, browser: visit }) };
}
