// The npm package's launcher around the built binary: signals and the exit status pass through it.

import assert from "node:assert/strict";
import { copyFile, mkdir, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { BINARY, program, REPOSITORY } from "./rig/gateway.js";
import { onFreePort, scratchFolder, until } from "./rig/loopback.js";

const NODES = { "with execve": [], "before Node 22.15": ["--import", "data:text/javascript,delete process.execve"] };
const CONFIG = `
server.drain_delay = "2s"
providers.keys = { kind = "api-keys", keys = [{ sha256 = "${"0".repeat(64)}", subject = "ada" }] }
endpoints.main.tools.whoami.builtin = "whoami"`;

// Each runs the rest of its arguments: without a terminal, and in one to which stdin is typed.
const DETACHED = ["python3", "-c", "import os, sys; os.setsid(); os.execv(sys.argv[1], sys.argv[1:])"];
const IN_TERMINAL = [
  "python3",
  "-c",
  "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))",
];

/** Lays out the two packages as npm does, and returns the launcher. */
async function install(t, binary) {
  const folder = await scratchFolder(t);
  const platform = join(folder, `node_modules/@doorward/${process.platform}-${process.arch}`);
  await mkdir(platform, { recursive: true });
  if (binary) await symlink(binary, join(platform, "doorward"));
  await copyFile(join(REPOSITORY, "packaging/doorward.js"), join(folder, "doorward.js"));
  return join(folder, "doorward.js");
}

for (const [name, flags] of Object.entries(NODES)) {
  async function launch(t, binary, args, { wrapper = DETACHED, env } = {}) {
    const [file, ...rest] = [...wrapper, process.execPath, ...flags, await install(t, binary), ...args];
    return program(t, file, rest, { env, stdin: "pipe" });
  }

  async function serve(t, wrapper) {
    const file = join(await scratchFolder(t), "config.toml");
    await writeFile(file, CONFIG);
    return onFreePort(async (port) => {
      const origin = `http://127.0.0.1:${port}`;
      const env = { DOORWARD__SERVER__PUBLIC_URL: origin, DOORWARD__SERVER__LISTEN: `127.0.0.1:${port}` };
      const run = await launch(t, BINARY, ["serve", "-c", file], { wrapper, env });
      const said = () => run.stdout + run.stderr;
      await until("the gateway", () => {
        if (run.ended) throw new Error(said());
        return said().includes(origin);
      });
      return { run, says: (text) => until(text, () => said().includes(text)) };
    });
  }

  test(`${name}: arguments, stdin, output and the exit status pass through`, async (t) => {
    const run = await launch(t, "/bin/sh", ["-c", 'cat; printf "%s|" "$@"; echo oops >&2; exit 7', "sh", "a b", ""]);
    run.stdin.end("typed ");
    assert.deepEqual([await run.status, run.stdout, run.stderr], [7, "typed a b||", "oops\n"]);
  });

  test(`${name}: a binary that a signal ends is seen to end by it`, async (t) => {
    const wrapper = ["python3", "-c", "import subprocess, sys; print(subprocess.call(sys.argv[1:]))"];
    const run = await launch(t, "/bin/sh", ["-c", "kill -TERM $$"], { wrapper });
    await run.status;
    assert.equal(run.stdout, "-15\n");
  });

  for (const signal of ["SIGTERM", "SIGINT"]) {
    test(`${name}: SIGHUP reloads, and ${signal} drains`, async (t) => {
      const { run, says } = await serve(t, DETACHED);
      run.signal("SIGHUP");
      await says("config reloaded");
      run.signal(signal);
      await says("draining");
      assert.equal(await run.status, 0);
    });
  }

  test(`${name}: Ctrl-C in a terminal arrives once, so the drain is not cut short`, async (t) => {
    const { run, says } = await serve(t, IN_TERMINAL);
    const typed = performance.now();
    run.stdin.write("\x03");
    await says("draining");
    assert.equal(await run.status, 0);
    assert.ok(performance.now() - typed >= 1900, "it ended before drain_delay");
  });

  test(`${name}: a missing binary package is named`, async (t) => {
    const run = await launch(t, null, []);
    assert.equal(await run.status, 1);
    assert.match(run.stderr, new RegExp(`@doorward/${process.platform}-${process.arch}.*--omit=optional`, "s"));
  });
}
