// Servers on free loopback ports, and waiting without fixed sleeps.

import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const PATIENCE_MS = 60_000;

/** Serves `handler` until the test ends, and returns the origin. */
export async function listen(t, handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => {
    server.close();
    server.closeAllConnections();
  });
  return `http://127.0.0.1:${server.address().port}`;
}

/** Calls `start` with a port that was free a moment ago, and again with another if it has been taken since. */
export async function onFreePort(start) {
  for (let attempt = 1; ; attempt++) {
    const probe = createServer().listen(0, "127.0.0.1");
    await once(probe, "listening");
    const { port } = probe.address();
    await once(probe.close(), "close");
    try {
      return await start(port);
    } catch (error) {
      if (attempt === 5 || !/already in use/i.test(error.message)) throw error;
    }
  }
}

/** Polls `condition` and returns its first truthy value. */
export async function until(what, condition, patienceMs = PATIENCE_MS) {
  const deadline = Date.now() + patienceMs;
  for (;;) {
    const value = await condition();
    if (value) return value;
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await sleep(25);
  }
}

/** Waits until a token's `exp` is a whole second past. */
export const expiry = (exp) => until("the token to expire", () => Date.now() / 1000 > exp + 1);

/** A folder that lasts as long as the test. */
export async function scratchFolder(t) {
  const folder = await mkdtemp(join(tmpdir(), "doorward-interop-"));
  t.after(() => rm(folder, { recursive: true, force: true }));
  return folder;
}
