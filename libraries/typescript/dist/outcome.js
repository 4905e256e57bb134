"use strict";
// The ways in which a step ends, other than with a result.
Object.defineProperty(exports, "__esModule", { value: true });
exports.Snooze = exports.Throttled = exports.Retry = exports.Permanent = exports.Failure = void 0;
exports.toBytes = toBytes;
exports.toJson = toJson;
exports.orPermanent = orPermanent;
const MAX_CHECKPOINT = 8 * 1024;
/** A failed attempt. Operators group and replay messages by `kind`, so put no data in it. */
class Failure extends Error {
    kind;
    constructor(kind, message = "", options) {
        super(message, options);
        this.kind = kind;
        this.name = new.target.name;
    }
}
exports.Failure = Failure;
/** Parks the message at once. */
class Permanent extends Failure {
}
exports.Permanent = Permanent;
/** Uses an attempt, and counts toward the breaker. The next waits at least `afterSeconds`. */
class Retry extends Failure {
    afterSeconds;
    constructor(kind, message = "", options = {}) {
        super(kind, message, options);
        this.afterSeconds = delay(options.afterSeconds ?? 0);
    }
}
exports.Retry = Retry;
/**
 * The API refused the call because of a rate limit or a quota. With `adaptiveRate`, it uses no
 * attempt and slows the function down. Otherwise, it is a `Retry`.
 */
class Throttled extends Retry {
}
exports.Throttled = Throttled;
/** Return or throw it to run again after `seconds`. It uses no attempt, and opens no breaker. */
class Snooze {
    seconds;
    /** Up to 8 KiB of JSON, which becomes `Job.checkpoint`. Without one, the last is kept. */
    checkpoint;
    constructor({ seconds, checkpoint }) {
        this.seconds = delay(seconds);
        this.checkpoint = checkpoint;
        const size = toJson(checkpoint ?? null, "invalid_checkpoint").length;
        if (size > MAX_CHECKPOINT) {
            throw new Permanent("checkpoint_too_large", `the checkpoint is ${size} bytes of JSON, and the limit is ${MAX_CHECKPOINT}; ` +
                "store the data elsewhere and save its key");
        }
    }
}
exports.Snooze = Snooze;
/** Encodes text as UTF-8, and anything but bytes as JSON, or throws `Permanent(kind)`. */
function toBytes(value, kind) {
    if (typeof value === "string")
        return Buffer.from(value);
    if (value instanceof ArrayBuffer)
        return Buffer.from(value);
    if (ArrayBuffer.isView(value))
        return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
    return toJson(value, kind);
}
function toJson(value, kind) {
    return orPermanent(kind, () => {
        const object = Object(value);
        const isIterable = Symbol.iterator in object || Symbol.asyncIterator in object;
        // `JSON.stringify` would write `{}` for a map, a stream, or a generator that has never run.
        const isHollow = isIterable && typeof value === "object" && !Array.isArray(value) && !("toJSON" in object);
        const json = isHollow ? undefined : JSON.stringify(value);
        if (json === undefined)
            throw new TypeError(`${Object.prototype.toString.call(value)} is not JSON`);
        return Buffer.from(json);
    });
}
/** Turns an error of `convert` into `Permanent(kind)`. */
function orPermanent(kind, convert) {
    try {
        return convert();
    }
    catch (cause) {
        throw new Permanent(kind, cause instanceof Error ? cause.message : "", { cause });
    }
}
function delay(seconds) {
    if (!Number.isFinite(seconds))
        throw new RangeError("write a delay as a number, as in { seconds: 60 }");
    return Math.max(0, seconds);
}
