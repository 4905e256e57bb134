#!/usr/bin/env node
// The command `requeue`. It runs the binary in the package for this platform.
import { spawn } from "node:child_process";
import { createRequire } from "node:module";
import { constants } from "node:os";
import { isatty } from "node:tty";

const isWindows = process.platform === "win32";

/** @returns {string} */
function findBinary() {
  const name = `requeue-functions-${process.platform}-${process.arch}`;
  try {
    return createRequire(import.meta.url).resolve(`${name}/bin/requeue${isWindows ? ".exe" : ""}`);
  } catch {
    console.error(
      `error: the package ${name}, which has the binary, is not installed; ` +
        "install it beside requeue-functions, and do not omit optional dependencies",
    );
    process.exit(1);
  }
}

const child = spawn(findBinary(), process.argv.slice(2), { stdio: "inherit" });

// A terminal sends Ctrl-C to the binary too, which would take a second one as an order not to wait.
const hasTerminal = isWindows || [0, 1, 2].some(isatty);
process.on("SIGINT", () => hasTerminal || child.kill("SIGINT"));
process.on("SIGTERM", () => child.kill("SIGTERM"));
process.on("SIGHUP", () => child.kill("SIGHUP"));

child.on("error", (error) => {
  console.error(`error: requeue could not be started: ${error.message}; install requeue-functions again`);
  process.exit(1);
});
child.on("exit", (code, signal) => process.exit(signal ? 128 + constants.signals[signal] : code));
