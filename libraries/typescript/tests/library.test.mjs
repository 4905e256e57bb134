// What the conformance test, which goes through requeue, cannot reach.
import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import net from "node:net";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { inspect } from "node:util";
import { App, Job, Retry, Snooze } from "requeue-functions";

const PROGRAM = `
const { App, Permanent } = require("requeue-functions");
const secret = { request: { authorization: "hunter2" } };
new App()
  .step("Echo", (job) => (console.log("ran"), job.payload))
  .step("Cause", () => Promise.reject(Object.assign(new TypeError("fetch failed", { cause: "refused" }), secret)))
  .step("Text", () => Promise.reject("no error"))
  .step("Surrogate", () => new Permanent("a\\ud800"))
  .run();
`;
const cwd = new URL("..", import.meta.url);

async function start(t) {
  const free = net.createServer().listen(0, "127.0.0.1");
  await once(free, "listening");
  const { port } = free.address();
  await once(free.close(), "close");
  const program = spawn(process.execPath, ["-e", PROGRAM], { cwd, env: { PORT: port, REQUEUE_SECRET: "s3cret" } });
  t.after(() => program.kill());
  const printed = Promise.all([text(program.stdout), text(program.stderr)]);
  const request = (method, path, headers = {}) =>
    fetch(`http://127.0.0.1:${port}${path}`, { method, headers: { "requeue-secret": "s3cret", ...headers } });
  while (!(await request("GET", "/").catch(() => false))) {
    assert.equal(program.exitCode, null);
    await setTimeout(20);
  }
  return { port, request, output: async () => (program.kill(), (await printed).join("")) };
}

test("a made-up job has what a step reads, and hides its payload", () => {
  const job = new Job({ card: "hunter2" }, { attempt: 2, properties: { subject: "refund" } });
  assert.deepEqual([job.json(), job.attempt], [{ card: "hunter2" }, 2]);
  assert.deepEqual(job.properties, { subject: "refund", applicationProperties: {} });
  assert.doesNotMatch(inspect(job) + JSON.stringify(job), /hunter2|104/);
  assert.deepEqual([job.signal.aborted, new Job("", { timeoutMs: 0 }).signal.aborted], [false, true]);
});

test("a checkpoint is 8 KiB of JSON", () => {
  new Snooze({ seconds: 1, checkpoint: "é".repeat(4095) });
  assert.throws(() => new Snooze({ seconds: 1, checkpoint: "é".repeat(4096) }), { kind: "checkpoint_too_large" });
  for (const checkpoint of [new Map(), 1n, () => {}]) {
    assert.throws(() => new Snooze({ seconds: 1, checkpoint }), { name: "Permanent", kind: "invalid_checkpoint" });
  }
});

test("mistakes are named", () => {
  assert.throws(() => new Snooze(60), /\{ seconds: 60 \}/);
  assert.throws(() => new Retry("busy", "", { afterSeconds: NaN }), RangeError);
  assert.throws(() => new App().step("Orders", String).step("orders", String), /two steps/);
  assert.match(spawnSync(process.execPath, ["-e", PROGRAM], { cwd, env: {} }).stderr.toString(), /requeue starts/);
});

test("no step runs without the secret", async (t) => {
  const { request, output } = await start(t);
  for (const secret of ["", "s3cre", "s3crets", "s3creT"]) {
    assert.equal((await request("POST", "/Echo", { "requeue-secret": secret })).status, 401);
    assert.equal((await request("GET", "/", { "requeue-secret": secret })).status, 401);
  }
  assert.equal(await output(), "");
});

test("only a whole POST to a step runs", async (t) => {
  const { port, request, output } = await start(t);
  const peer = net.connect(port, "127.0.0.1");
  peer.end("POST /Echo HTTP/1.1\r\nhost: a\r\nrequeue-secret: s3cret\r\ncontent-length: 9\r\n\r\npart");
  await text(peer);
  assert.equal((await request("PUT", "/Echo")).status, 405);
  assert.equal((await request("POST", "/constructor")).status, 404);
  assert.equal((await request("POST", "/ECHO", { pad: "x".repeat(256 << 10) })).status, 200);
  assert.equal(await output(), "ran\n");
});

test("whatever is thrown has a kind and a message", async (t) => {
  const { request, output } = await start(t);
  for (const [path, ...expected] of [
    ["/Cause", "TypeError", "fetch failed: refused"],
    ["/Text", "error", "no error"],
    ["/Surrogate", "a%EF%BF%BD", ""],
  ]) {
    const response = await request("POST", path);
    assert.deepEqual([response.headers.get("requeue-kind"), await response.text()], expected);
  }
  assert.doesNotMatch(await output(), /hunter2/);
});

test("it listens only on loopback", { skip: process.platform !== "linux" }, async (t) => {
  const port = `:${(await start(t)).port.toString(16).toUpperCase().padStart(4, "0")}`;
  const rows = readFileSync("/proc/net/tcp", "utf8").split("\n").map((row) => row.trim().split(/\s+/));
  const listening = rows.filter((row) => row[3] === "0A" && row[1].endsWith(port));
  assert.deepEqual(listening.map((row) => row[1]), [`0100007F${port}`]);
});
