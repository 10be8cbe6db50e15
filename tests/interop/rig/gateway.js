// Runs the built binary.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { rename, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { onFreePort, scratchFolder, until } from "./loopback.js";

export const REPOSITORY = join(import.meta.dirname, "../../..");
export const BINARY = process.env.DOORWARD_BIN ?? join(REPOSITORY, "target/debug/doorward");

/** Starts `doorward ARGS`. */
export const doorward = (t, args, options) => program(t, BINARY, args, options);

/** Starts a program. The result collects its output; `status` resolves when it exits. */
export function program(t, file, args, { env, cwd, stdin = "ignore" } = {}) {
  const child = spawn(file, args, { cwd, env: { ...process.env, ...env }, stdio: [stdin, "pipe", "pipe"] });
  const run = { stdout: "", stderr: "", stdin: child.stdin, ended: false, signal: (name) => child.kill(name) };
  for (const stream of ["stdout", "stderr"]) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      run[stream] += text;
    });
  }
  run.status = once(child, "close")
    .then(([code]) => code)
    .finally(() => {
      run.ended = true;
    });
  t.after(async () => {
    if (t.passed === false) t.diagnostic(`${basename(file)} ${args[0]} said:\n${run.stderr.slice(-3000)}`);
    child.kill("SIGKILL");
    await run.status;
  });
  return run;
}

/** Waits until `run` has printed the address of `url`, which it does once it holds the port. */
async function serving(run, url) {
  await until(`doorward at ${url}`, async () => {
    if (run.ended) throw new Error(`doorward exited with ${await run.status}:\n${run.stderr}`);
    return (
      (run.stdout + run.stderr).includes(new URL(url).host) && (await fetch(`${url}/health`).catch(() => null))?.ok
    );
  });
}

/** Serves `config` (TOML). Its address comes from the environment, so that the config need not know the port. */
export async function startGateway(t, config, { env, folder, wrapper = [] } = {}) {
  const file = join(folder ?? (await scratchFolder(t)), "config.toml");
  await writeFile(file, config);
  return onFreePort(async (port) => {
    const origin = `http://127.0.0.1:${port}`;
    const address = { DOORWARD__SERVER__PUBLIC_URL: origin, DOORWARD__SERVER__LISTEN: `127.0.0.1:${port}` };
    const [first, ...rest] = [...wrapper, BINARY, "serve", "-c", file];
    const run = program(t, first, rest, { env: { ...address, ...env } });
    await serving(run, origin);
    const reloads = () => run.stderr.split("config reloaded").length;
    return {
      origin,
      url: `${origin}/mcp`,
      file,
      env: address,
      log: () => run.stderr,
      audit: () =>
        run.stdout
          .split("\n")
          .slice(0, -1)
          .map((line) => JSON.parse(line)),
      async reload(next) {
        const before = reloads();
        await writeFile(`${file}.next`, next);
        await rename(`${file}.next`, file);
        run.signal("SIGHUP");
        await until("the reload", () => reloads() > before);
      },
    };
  });
}

/** One `tools/call` with no SDK in between, for when the HTTP answer itself is the point. */
export function post(url, token, name, args = {}) {
  return fetch(url, {
    method: "POST",
    headers: { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) },
    body: JSON.stringify({ jsonrpc: "2.0", id: 1, method: "tools/call", params: { name, arguments: args } }),
  });
}
