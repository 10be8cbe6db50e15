// Serves the host's page on an origin of its own, so that its calls to the gateway need CORS.

import { join } from "node:path";
import { build } from "esbuild";
import { listen } from "../rig/loopback.js";

const bundle = await build({
  entryPoints: [join(import.meta.dirname, "host.js")],
  bundle: true,
  format: "esm",
  write: false,
});

const PAGE = `<!doctype html>
<meta charset="utf-8">
<style>
  body { display: flex; align-items: start; gap: 20px; width: max-content; margin: 0; padding: 20px; background: #eceef1 }
  iframe { width: 400px; border: 0; border-radius: 16px }
</style>
<script type="module" src="/host.js"></script>`;

/** Opens the host. `errors` collects what the page and its frames threw. */
export async function openHost(t, browser, options) {
  const origin = await listen(t, ({ url }, response) => {
    const [type, body] = url === "/host.js" ? ["text/javascript", bundle.outputFiles[0].text] : ["text/html", PAGE];
    response.writeHead(200, { "content-type": type }).end(body);
  });
  const page = await browser.newPage(options);
  t.after(() => page.close());
  page.setDefaultTimeout(120_000);
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  await page.goto(origin);
  return {
    page,
    errors,
    useToken: (token) => page.evaluate((token) => Object.assign(window.host, { token }) && undefined, token),
    /** Calls `how` of host.js, and returns the widget's frame once its button is ready. */
    async show(how, settings) {
      await page.evaluate(([how, settings]) => window.host[how](settings), [how, settings]);
      const frame = await (await page.locator("iframe").last().elementHandle()).contentFrame();
      await frame.locator("button:enabled").first().waitFor();
      return frame;
    },
  };
}
