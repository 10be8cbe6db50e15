#!/usr/bin/env node
// The npm package's command. It runs the binary of the optional package for this platform.

const { spawn } = require("node:child_process");
const { accessSync, closeSync, constants, openSync } = require("node:fs");
const { signals } = require("node:os").constants;

/** @returns {string} */
function findBinary() {
  const name = `@doorward/${process.platform}-${process.arch}`;
  try {
    const binary = require.resolve(`${name}/doorward`);
    accessSync(binary, constants.X_OK);
    return binary;
  } catch {
    console.error(
      `doorward: the package ${name}, which holds the program, is missing or cannot be run.\n` +
        "There is one for Linux with glibc and one for macOS, each on x64 and arm64.\n" +
        "On those, install again without --omit=optional.",
    );
    process.exit(1);
  }
}

/** @returns {boolean} */
function hasTerminal() {
  try {
    closeSync(openSync("/dev/tty", "r"));
    return true;
  } catch {
    return false;
  }
}

/**
 * @param {string} binary
 * @param {string[]} args
 */
function runAsChild(binary, args) {
  // A terminal sends Ctrl-C to the child too, and a second signal would cut its drain short.
  const inTerminal = hasTerminal();
  process.on("SIGINT", () => inTerminal || child.kill("SIGINT"));
  for (const signal of /** @type {const} */ (["SIGTERM", "SIGHUP", "SIGQUIT"])) {
    process.on(signal, () => child.kill(signal));
  }
  const child = spawn(binary, args, { stdio: "inherit" });
  child.on("error", (error) => {
    console.error(`doorward: cannot run ${binary}: ${error.message}`);
    process.exit(1);
  });
  child.on("exit", (status, signal) => {
    if (!signal) process.exit(status);
    // For a signal that Node survives, such as SIGPIPE.
    process.exitCode = 128 + signals[signal];
    process.removeAllListeners(signal);
    process.kill(process.pid, signal);
  });
}

const binary = findBinary();
const args = process.argv.slice(2);
// From 22.15 on, Node can replace itself with the binary, so that nothing stands between it and its caller.
if (process.execve) process.execve(binary, [binary, ...args], process.env);
else runAsChild(binary, args);
