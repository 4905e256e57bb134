"use strict";
// Reads a job from requeue's request, and writes an outcome as the response.
Object.defineProperty(exports, "__esModule", { value: true });
exports.readJob = readJob;
exports.forFunctions = forFunctions;
exports.forResult = forResult;
exports.forFailure = forFailure;
const job_js_1 = require("./job.js");
const outcome_js_1 = require("./outcome.js");
function readJob(request, body) {
    const header = (name) => request.headers[name]?.toString();
    const json = (name, parse = JSON.parse) => {
        const value = header(name);
        return value === undefined ? undefined : parse(Buffer.from(value, "base64").toString());
    };
    const failures = (json("requeue-failures") ?? []);
    return new job_js_1.Job(body, {
        id: decodeURIComponent(header("idempotency-key") ?? ""),
        function: decodeURIComponent(request.url?.slice(1) ?? ""),
        attempt: Number(header("requeue-attempt") ?? 1),
        isLastAttempt: header("requeue-last-attempt") === "true",
        failures: failures.map((failure) => ({ ...failure, at: new Date(failure.at) })),
        properties: json("requeue-properties", parseWithBigInts),
        checkpoint: json("requeue-checkpoint"),
        traceparent: header("traceparent"),
        timeoutMs: Number(header("requeue-time-left-ms") ?? 30_000),
    });
}
function forFunctions(names) {
    return { status: 200, headers: { "requeue-functions": names.map(percentEncode).join(",") } };
}
function forResult(result) {
    if (result === undefined || result === null)
        return { status: 204 };
    if (!(result instanceof outcome_js_1.Snooze))
        return { status: 200, body: (0, outcome_js_1.toBytes)(result, "invalid_output") };
    const headers = { "requeue-outcome": "snooze", "retry-after-ms": result.seconds * 1000 };
    if (result.checkpoint !== undefined) {
        headers["requeue-checkpoint"] = (0, outcome_js_1.toJson)(result.checkpoint, "invalid_checkpoint").toString("base64");
    }
    return { status: 503, headers };
}
function forFailure(failure) {
    const [status, outcome] = outcomeOf(failure);
    const headers = { "requeue-outcome": outcome, "requeue-kind": percentEncode(failure.kind) };
    if (failure instanceof outcome_js_1.Retry)
        headers["retry-after-ms"] = failure.afterSeconds * 1000;
    return { status, headers, body: failure.message };
}
function outcomeOf(failure) {
    if (failure instanceof outcome_js_1.Permanent)
        return [422, "park"];
    return failure instanceof outcome_js_1.Throttled ? [429, "throttled"] : [503, "retry"];
}
/** Plain JavaScript can pass any kind. The round trip replaces a lone surrogate, which would throw. */
function percentEncode(text) {
    return encodeURIComponent(Buffer.from(`${text ?? ""}`).toString());
}
/** Parses JSON that has no arrays, and keeps every digit of a 64-bit id. */
function parseWithBigInts(json) {
    const isBig = (token) => /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
    const tokens = /"[^"\\]*(?:\\.[^"\\]*)*"|[-\d][-+.\deE]*/g;
    const marked = json.replace(tokens, (token) => (isBig(token) ? `["${token}"]` : token));
    return JSON.parse(marked, (_, value) => (Array.isArray(value) ? BigInt(String(value)) : value));
}
