"use strict";
// The input of a step.
Object.defineProperty(exports, "__esModule", { value: true });
exports.Job = void 0;
const outcome_js_1 = require("./outcome.js");
/** One attempt at one message. */
class Job {
    /** It is the same on every attempt and replay, so use it as the idempotency key. */
    id;
    /** The name of the queue function. */
    function;
    /** The number of this attempt, from 1 to `maxAttempts`. */
    attempt;
    /** Whether this is attempt `maxAttempts`. `giveUpAfter` can park a message sooner. */
    isLastAttempt;
    /** The earlier failures, oldest first. A long history keeps its first and latest. */
    failures;
    properties;
    /** The value that the step last saved with `Snooze`, or `undefined`. */
    checkpoint;
    /** The W3C `traceparent` of this attempt's span, or `undefined` if telemetry is off. */
    traceparent;
    // It is private, so that `console.log(job)` does not print it.
    #payload;
    #deadline;
    #signal;
    /**
     * A unit test makes one up, as in `new Job({ cents: 100 }, { attempt: 2 })`. A payload that is not
     * bytes or text is encoded as JSON.
     */
    constructor(payload = "", options = {}) {
        this.id = options.id ?? "test";
        this.function = options.function ?? "ProcessQueue";
        this.attempt = options.attempt ?? 1;
        this.isLastAttempt = options.isLastAttempt ?? false;
        this.failures = options.failures ?? [];
        this.properties = { applicationProperties: {}, ...options.properties };
        this.checkpoint = options.checkpoint;
        this.traceparent = options.traceparent;
        this.#payload = (0, outcome_js_1.toBytes)(payload, "invalid_json");
        this.#deadline = process.hrtime.bigint() + BigInt(Math.round((options.timeoutMs ?? 30_000) * 1e6));
    }
    /** The bytes, exactly as their producer sent them. */
    get payload() {
        return this.#payload;
    }
    /** It aborts when this attempt times out. Pass it to `fetch`, and to whatever else waits. */
    get signal() {
        const left = Math.min(this.timeLeftMs(), 2 ** 31 - 1);
        this.#signal ??= left > 0 ? AbortSignal.timeout(left) : AbortSignal.abort(timeoutError());
        return this.#signal;
    }
    /** Returns the milliseconds until this attempt times out. */
    timeLeftMs() {
        return Math.max(0, Number((this.#deadline - process.hrtime.bigint()) / 1000000n));
    }
    /** Returns the payload as UTF-8 text, or throws `Permanent("invalid_text")`. */
    text() {
        const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
        return (0, outcome_js_1.orPermanent)("invalid_text", () => decoder.decode(this.#payload));
    }
    /**
     * Parses the payload, or throws `Permanent("invalid_json")`. It skips a byte-order mark, and does
     * not check that the value is a `T`.
     */
    json() {
        const decoder = new TextDecoder("utf-8", { fatal: true });
        return (0, outcome_js_1.orPermanent)("invalid_json", () => JSON.parse(decoder.decode(this.#payload)));
    }
}
exports.Job = Job;
function timeoutError() {
    return new DOMException("The operation was aborted due to timeout", "TimeoutError");
}
