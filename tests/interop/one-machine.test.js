// docs/one-machine.md as written: its Caddyfile, config lines, unit and searches. Only addresses and paths are replaced.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { setDefaultCACertificates } from "node:tls";
import { promisify } from "node:util";
import { connect, SDK2, textOf } from "./rig/client.js";
import { BINARY, doorward, post, program, REPOSITORY } from "./rig/gateway.js";
import { startIdp } from "./rig/idp.js";
import { onFreePort, scratchFolder, until } from "./rig/loopback.js";
import { startEverything } from "./rig/upstream.js";

const PAGE = await readFile(join(REPOSITORY, "docs/one-machine.md"), "utf8");
const run = promisify(execFile);

function block(start) {
  const [, text] = [...PAGE.matchAll(/^```\w+\n(.*?)^```/gms)].find(([, text]) => text.startsWith(start));
  return text;
}

/** Caddy with the page's site for the gateway's port, and one more for the provider. It asks no public authority. */
async function startCaddy(t, folder, ports, idp) {
  const options = ["admin off", "local_certs", "skip_install_trust", "auto_https disable_redirects"];
  const site = block("# /etc/caddy/Caddyfile")
    .replace("mcp.example.com", `https://127.0.0.1:${ports.site}`)
    .replace(":8080", `:${ports.gateway}`);
  const file = join(folder, "Caddyfile");
  await writeFile(
    file,
    `{\n${options.join("\n")}\ndefault_bind 127.0.0.1\n}\n${site}${idp.issuer} {\nreverse_proxy ${idp.origin}\n}\n`,
  );
  const env = { HOME: folder, XDG_DATA_HOME: folder, XDG_CONFIG_HOME: folder };
  const caddy = program(t, "caddy", ["run", "--config", file], { env });
  await until("Caddy's certificate", () => {
    if (caddy.ended) throw new Error(caddy.stderr);
    return caddy.stderr.includes("certificate obtained successfully");
  });
  const root = join(folder, "caddy/pki/authorities/local/root.crt");
  setDefaultCACertificates([await readFile(root, "utf8")]);
  await until("HTTPS", () => fetch(`${idp.issuer}/jwks`).catch(() => null));
  return root;
}

async function startMachine(t, upstream, ports) {
  const folder = await scratchFolder(t);
  const idp = await startIdp(t, { issuer: `https://127.0.0.1:${ports.idp}`, user: "auth0|6523" });
  const root = await startCaddy(t, folder, ports, idp);
  const origin = `https://127.0.0.1:${ports.site}`;
  const lines = block("listen = ").replace(":8080", `:${ports.gateway}`).replace(":9090", ":0");
  const file = join(folder, "config.toml");
  await writeFile(
    file,
    `[server]\npublic_url = "${origin}"\nsecret = "${"s".repeat(32)}"\nca_file = "${root}"\n${lines}${idp.toml}
    [endpoints.main]
    upstream.url = "${upstream.url}"
    tools.echo.scopes = ["items:read"]
    tools.get-env.deny = true`,
  );
  async function serve() {
    const gateway = doorward(t, ["serve", "-c", file]);
    await until("the gateway", () => {
      if (gateway.ended) throw new Error(gateway.stderr);
      return gateway.stderr.includes(origin);
    });
    return gateway;
  }
  return { folder, root, url: `${origin}/mcp`, gateway: await serve(), serve };
}

test("behind the Caddyfile", async (t) => {
  const upstream = await startEverything(t);
  const { folder, root, url, gateway, serve } = await onFreePort((site) =>
    onFreePort((idp) => onFreePort((gateway) => startMachine(t, upstream, { site, idp, gateway }))),
  );
  const session = await connect(t, url, { sdk: SDK2 });
  const token = session.credentials.accessToken;
  let refused;

  await t.test("a client signs in over HTTPS, and only what the rules allow reaches the server", async () => {
    const [signIn] = session.credentials.signIns;
    assert.deepEqual([signIn.protocol, signIn.searchParams.get("resource")], ["https:", url]);
    assert.equal(textOf(await session.call("echo", { message: "hi" })), "Echo: hi");
    refused = await post(url, token, "get-env");
    assert.deepEqual([refused.status, (await post(url, null, "echo")).status], [403, 401]);
    assert.deepEqual([upstream.calls("echo").length, upstream.calls("get-env").length], [1, 0]);
  });

  await t.test("the audit has the caller's address, not Caddy's or one that the caller claims", async () => {
    const flags = ["--interface", "127.0.0.2", "--cacert", root, "-H", "X-Forwarded-For: 203.0.113.7", "-d", "{}"];
    await run("curl", ["-sS", "--noproxy", "*", ...flags, url]);
    await until("its audit line", () => gateway.stdout.includes('"address":"127.0.0.2"'));
    assert.doesNotMatch(gateway.stdout, /203\.0\.113\.7/);
  });

  await t.test("the searches find their lines among the log's", async () => {
    await writeFile(join(folder, "journal"), gateway.stderr + gateway.stdout);
    const searches = block("# What one user").replace("18b76f3e83e58c87", refused.headers.get("x-request-id"));
    const { stdout } = await run("bash", ["-ec", `sudo() { cat journal; }\n${block("audit()")}${searches}`], {
      cwd: folder,
    });
    assert.match(stdout, /Z\techo\tallowed\n\S+\tget-env\trefused\n/);
    assert.match(stdout, /^ +1 denied$/m);
    assert.equal(JSON.parse(stdout.trim().split("\n").at(-1)).tool, "get-env");
  });

  await t.test("a session outlasts a restart", async () => {
    gateway.signal("SIGTERM");
    assert.equal(await gateway.status, 0);
    await serve();
    assert.equal(textOf(await session.call("echo", { message: "again" })), "Echo: again");
  });

  await t.test("progress arrives while the call runs", async () => {
    const stop = new AbortController();
    const options = { signal: stop.signal, onprogress: () => stop.abort("progress came") };
    await assert.rejects(
      session.call("trigger-long-running-operation", { duration: 3000, steps: 30_000 }, options),
      /progress came/,
    );
  });
});

test("systemd takes the unit", async (t) => {
  const file = join(await scratchFolder(t), "doorward.service");
  await writeFile(file, block("# /etc/systemd/system/").replaceAll("/usr/local/bin/doorward", BINARY));
  // An unknown key or a wrong value is only a warning to it.
  const { stderr } = await run("systemd-analyze", ["verify", file]);
  assert.doesNotMatch(stderr, /doorward\.service/);
});
