// The step of `conformance.rs`, with some commands that only a process can obey.
import { once } from "node:events";
import { App, Permanent, Retry, Snooze, Throttled } from "../../libraries/typescript/dist/index.js";

class CardDeclined extends Error {}

const arrived = [];
let tracer;

function step(job) {
  if (job.payload.subarray(0, 5).toString() === "text ") return job.text();
  if (!job.payload.subarray(0, 23).includes('"do"')) return job.payload;
  const { do: action, kind = "", message = "", seconds = 0, checkpoint } = job.json();
  if (action === "nothing") return undefined;
  if (action === "park") throw new Permanent(kind, message);
  if (action === "retry" && job.attempt === 1) throw new Retry(kind, message, { afterSeconds: seconds });
  if (action === "throttle") throw new Throttled(kind, message, { afterSeconds: seconds });
  if (action === "throw") throw new CardDeclined(message);
  if (action === "snooze" && job.checkpoint === undefined) return new Snooze({ seconds, checkpoint });
  if (action === "hang") return hang(job);
  if (action === "get stuck") return new Promise(() => {});
  if (action === "meet") return meet(job);
  if (action === "return a failure") return new Permanent(kind, message);
  if (action === "throw a snooze") throw new Snooze({ seconds: 60 });
  if (action === "return a generator") return (function* () {})();
  if (action === "crash") process.exit(3);
  if (action === "block") Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  if (action === "span") return span();
  return describe(job);
}

async function hang(job) {
  await once(job.signal, "abort");
  console.log("told of the timeout");
}

async function meet(job) {
  await new Promise((resolve) => {
    if (arrived.push(resolve) === 12) arrived.forEach((it) => it());
  });
  return describe(job);
}

async function span() {
  await new Promise(setImmediate);
  const own = tracer.startSpan("own");
  return `${own.spanContext().traceId}-${own.parentSpanContext.spanId}`;
}

function describe(job) {
  const it = job.properties;
  return {
    id: job.id,
    function: job.function,
    attempt: job.attempt,
    isLastAttempt: job.isLastAttempt,
    failures: job.failures.map((past) => [past.attempt, past.kind, past.message, past.at.getTime()]),
    checkpoint: job.checkpoint ?? null,
    traceparent: job.traceparent ?? null,
    minutesLeft: Math.floor(job.timeLeftMs() / 60_000),
    system: [it.messageId, it.correlationId, it.subject, it.contentType, it.sessionId],
    own: Object.fromEntries(Object.entries(it.applicationProperties).map(([name, value]) => [name, String(value)])),
  };
}

if (process.env.OWN_SPANS) {
  const { NodeTracerProvider } = await import("@opentelemetry/sdk-trace-node");
  const provider = new NodeTracerProvider();
  provider.register();
  tracer = provider.getTracer("test");
}

new App().step("ProcessQueue", step).run();
