// examples/crm, started by its one command.

import assert from "node:assert/strict";
import { join } from "node:path";
import { BINARY, program, REPOSITORY } from "./gateway.js";
import { onFreePort, scratchFolder, until } from "./loopback.js";

export const EXAMPLE = join(REPOSITORY, "examples/crm");

/** Runs `examples/crm/run ARGS`, until it serves or has ended. */
export async function runCrm(t, args) {
  const TMPDIR = await scratchFolder(t);
  return onFreePort(async (port) => {
    let run;
    // Before the hook that kills it, so that the script can end what it has started.
    t.after(() => {
      run.signal("SIGTERM");
      return run.status;
    });
    run = program(t, join(EXAMPLE, "run"), args, { env: { DOORWARD_BIN: BINARY, CRM_PORT: String(port), TMPDIR } });
    await until("the example", () => run.ended || run.stdout.includes("Serving until"), 300_000);
    assert.equal(run.ended ? await run.status : 0, 0, run.stdout + run.stderr);
    return { ...run, api: `http://127.0.0.1:${port}`, url: run.stdout.match(/http:\S+\/mcp/)?.[0] };
  });
}
