// Reads a job from requeue's request, and writes an outcome as the response.

import type { IncomingMessage } from "node:http";
import { Job, type PastFailure, type Properties } from "./job.js";
import { type Failure, Permanent, Retry, Snooze, Throttled, toBytes, toJson } from "./outcome.js";

export interface Reply {
  status: number;
  headers?: Record<string, string | number>;
  body?: Buffer | string;
}

export function readJob(request: IncomingMessage, body: Buffer): Job {
  const header = (name: string) => request.headers[name]?.toString();
  const json = (name: string, parse: (text: string) => unknown = JSON.parse) => {
    const value = header(name);
    return value === undefined ? undefined : parse(Buffer.from(value, "base64").toString());
  };
  const failures = (json("requeue-failures") ?? []) as (Omit<PastFailure, "at"> & { at: string })[];
  return new Job(body, {
    id: decodeURIComponent(header("idempotency-key") ?? ""),
    function: decodeURIComponent(request.url?.slice(1) ?? ""),
    attempt: Number(header("requeue-attempt") ?? 1),
    isLastAttempt: header("requeue-last-attempt") === "true",
    failures: failures.map((failure) => ({ ...failure, at: new Date(failure.at) })),
    properties: json("requeue-properties", parseWithBigInts) as Partial<Properties> | undefined,
    checkpoint: json("requeue-checkpoint"),
    traceparent: header("traceparent"),
    timeoutMs: Number(header("requeue-time-left-ms") ?? 30_000),
  });
}

export function forFunctions(names: string[]): Reply {
  return { status: 200, headers: { "requeue-functions": names.map(percentEncode).join(",") } };
}

export function forResult(result: unknown): Reply {
  if (result === undefined || result === null) return { status: 204 };
  if (!(result instanceof Snooze)) return { status: 200, body: toBytes(result, "invalid_output") };
  const headers: Reply["headers"] = { "requeue-outcome": "snooze", "retry-after-ms": result.seconds * 1000 };
  if (result.checkpoint !== undefined) {
    headers["requeue-checkpoint"] = toJson(result.checkpoint, "invalid_checkpoint").toString("base64");
  }
  return { status: 503, headers };
}

export function forFailure(failure: Failure): Reply {
  const [status, outcome] = outcomeOf(failure);
  const headers: Reply["headers"] = { "requeue-outcome": outcome, "requeue-kind": percentEncode(failure.kind) };
  if (failure instanceof Retry) headers["retry-after-ms"] = failure.afterSeconds * 1000;
  return { status, headers, body: failure.message };
}

function outcomeOf(failure: Failure): [status: number, outcome: string] {
  if (failure instanceof Permanent) return [422, "park"];
  return failure instanceof Throttled ? [429, "throttled"] : [503, "retry"];
}

/** Plain JavaScript can pass any kind. The round trip replaces a lone surrogate, which would throw. */
function percentEncode(text: string | undefined): string {
  return encodeURIComponent(Buffer.from(`${text ?? ""}`).toString());
}

/** Parses JSON that has no arrays, and keeps every digit of a 64-bit id. */
function parseWithBigInts(json: string): unknown {
  const isBig = (token: string) => /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
  const tokens = /"[^"\\]*(?:\\.[^"\\]*)*"|[-\d][-+.\deE]*/g;
  const marked = json.replace(tokens, (token) => (isBig(token) ? `["${token}"]` : token));
  return JSON.parse(marked, (_, value: unknown) => (Array.isArray(value) ? BigInt(String(value)) : value));
}
