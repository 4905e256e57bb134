// Runs the step that a request names.

import { type IncomingMessage, createServer } from "node:http";
import { inspect, types } from "node:util";
import type { Job } from "./job.js";
import { Failure, Retry, Snooze } from "./outcome.js";
import { type Reply, forFailure, forFunctions, forResult, readJob } from "./protocol.js";
import { inTrace } from "./trace.js";

/** It may be async. A result that is not `undefined`, `null`, bytes or text is encoded as JSON. */
export type Step = (job: Job) => unknown;

/** The steps of one program. */
export class App {
  /** The keys are in lower case, because the Functions host ignores the case of a function's name. */
  readonly #steps = new Map<string, { name: string; step: Step }>();
  /** It has the running jobs, each with the time from which its step counts as stuck. */
  readonly #running = new Map<Job, number>();

  /** Sets the step of the queue function `name`. */
  step(name: string, step: Step): this {
    if (this.#steps.has(name.toLowerCase())) throw new Error(`${name} has two steps; remove one`);
    this.#steps.set(name.toLowerCase(), { name, step });
    return this;
  }

  /** Starts to serve requeue's requests, which goes on until it ends the program. */
  run(): void {
    const { PORT: port, REQUEUE_SECRET: secret } = process.env;
    if (!port || !secret) {
      console.error("requeue starts this program; name it in host.json, and run `requeue work`");
      process.exit(1);
    }
    // requeue closes idle connections, and limits the time of a request.
    const options = { maxHeaderSize: 1 << 20, keepAliveTimeout: 0, requestTimeout: 0 };
    const server = createServer(options, (request, response) => {
      this.#respond(request, secret)
        .then(({ status, headers = {}, body }) => {
          response.statusCode = status;
          for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
          response.end(body);
        })
        // A request that is cut short must not end the program, and the other steps with it.
        .catch(() => response.destroy());
    });
    server.listen({ host: "127.0.0.1", port: Number(port), backlog: 4096 });
  }

  async #respond(request: IncomingMessage, secret: string): Promise<Reply> {
    if (!isSecret(request.headers["requeue-secret"]?.toString() ?? "", secret)) return { status: 401 };
    if (request.method === "GET" && request.url === "/") {
      this.#requireNoneStuck();
      return forFunctions([...this.#steps.values()].map(({ name }) => name));
    }
    const body = await readBody(request);
    if (request.method !== "POST") return { status: 405 };
    const job = readJob(request, body);
    const { step } = this.#steps.get(job.function.toLowerCase()) ?? {};
    if (!step) return { status: 404 };
    this.#running.set(job, process.uptime() + (2 * job.timeLeftMs()) / 1000);
    try {
      return await inTrace(job.traceparent, () => call(step, job));
    } finally {
      this.#running.delete(job);
    }
  }

  /** Has requeue replace the program if a step is stuck, since it can hold what later ones wait for. */
  #requireNoneStuck(): void {
    for (const [job, limit] of this.#running) {
      if (process.uptime() > limit) {
        console.error("the step is stuck after its timeout %s", subject(job));
        throw new Error("stuck");
      }
    }
  }
}

async function call(step: Step, job: Job): Promise<Reply> {
  try {
    const result = await step(job);
    // A step that returns a failure instead of throwing it has not succeeded.
    if (isError(result)) throw result;
    return forResult(result);
  } catch (error) {
    if (error instanceof Snooze) return forResult(error);
    return forFailure(error instanceof Failure ? error : unexpected(job, error));
  }
}

function unexpected(job: Job, error: unknown): Retry {
  const isLate = job.timeLeftMs() <= 1;
  // The error itself is not printed, because an HTTP client's has the request and its credentials.
  const chain = causes(error);
  const trace = chain.map((it) => (isError(it) ? it.stack : text(it))).join("\ncaused by ");
  console.error("the step %s %s\n%s", isLate ? "timed out" : "failed", subject(job), trace);
  return new Retry(className(error), chain.map(text).join(": "));
}

function subject(job: Job): string {
  return `function=${job.function} id=${job.id} attempt=${job.attempt}`;
}

/** Returns the error and its causes. `fetch` has only "fetch failed" as its own message. */
function causes(error: unknown, depth = 8): unknown[] {
  const hasCause = isError(error) && error.cause !== undefined && depth > 0;
  return hasCause ? [error, ...causes(error.cause, depth - 1)] : [error];
}

/** A subclass that does not set its `name` has that of `Error`. */
function className(error: unknown): string {
  if (!isError(error)) return "error";
  return error.name === "Error" ? error.constructor.name : error.name;
}

function text(error: unknown): string {
  if (isError(error)) return error.message;
  return typeof error === "string" ? error : inspect(error, { depth: 0 });
}

function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

/** It rejects if the body is cut short, so that no step runs on a part of its payload. */
function readBody(request: IncomingMessage): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    request.on("data", (chunk: Buffer) => chunks.push(chunk));
    request.on("end", () => resolve(Buffer.concat(chunks))).on("error", reject);
  });
}

/** It takes the same time wherever they differ. `node:crypto` would slow down the program's start. */
function isSecret(given: string, secret: string): boolean {
  let difference = given.length ^ secret.length;
  for (let index = 0; index < secret.length; index++) {
    difference |= given.charCodeAt(index) ^ secret.charCodeAt(index);
  }
  return difference === 0;
}
