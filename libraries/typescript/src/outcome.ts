// The ways in which a step ends, other than with a result.

const MAX_CHECKPOINT = 8 * 1024;

/** A failed attempt. Operators group and replay messages by `kind`, so put no data in it. */
export abstract class Failure extends Error {
  constructor(
    readonly kind: string,
    message = "",
    options?: { cause?: unknown },
  ) {
    super(message, options);
    this.name = new.target.name;
  }
}

/** Parks the message at once. */
export class Permanent extends Failure {}

/** Uses an attempt, and counts toward the breaker. The next waits at least `afterSeconds`. */
export class Retry extends Failure {
  readonly afterSeconds: number;

  constructor(kind: string, message = "", options: { afterSeconds?: number; cause?: unknown } = {}) {
    super(kind, message, options);
    this.afterSeconds = delay(options.afterSeconds ?? 0);
  }
}

/**
 * The API refused the call because of a rate limit or a quota. With `adaptiveRate`, it uses no
 * attempt and slows the function down. Otherwise, it is a `Retry`.
 */
export class Throttled extends Retry {}

/** Return or throw it to run again after `seconds`. It uses no attempt, and opens no breaker. */
export class Snooze {
  readonly seconds: number;
  /** Up to 8 KiB of JSON, which becomes `Job.checkpoint`. Without one, the last is kept. */
  readonly checkpoint: unknown;

  constructor({ seconds, checkpoint }: { seconds: number; checkpoint?: unknown }) {
    this.seconds = delay(seconds);
    this.checkpoint = checkpoint;
    const size = toJson(checkpoint ?? null, "invalid_checkpoint").length;
    if (size > MAX_CHECKPOINT) {
      throw new Permanent(
        "checkpoint_too_large",
        `the checkpoint is ${size} bytes of JSON, and the limit is ${MAX_CHECKPOINT}; ` +
          "store the data elsewhere and save its key",
      );
    }
  }
}

/** Encodes text as UTF-8, and anything but bytes as JSON, or throws `Permanent(kind)`. */
export function toBytes(value: unknown, kind: string): Buffer {
  if (typeof value === "string") return Buffer.from(value);
  if (value instanceof ArrayBuffer) return Buffer.from(value);
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  return toJson(value, kind);
}

export function toJson(value: unknown, kind: string): Buffer {
  return orPermanent(kind, () => {
    const object = Object(value) as object;
    const isIterable = Symbol.iterator in object || Symbol.asyncIterator in object;
    // `JSON.stringify` would write `{}` for a map, a stream, or a generator that has never run.
    const isHollow = isIterable && typeof value === "object" && !Array.isArray(value) && !("toJSON" in object);
    const json = isHollow ? undefined : (JSON.stringify(value) as string | undefined);
    if (json === undefined) throw new TypeError(`${Object.prototype.toString.call(value)} is not JSON`);
    return Buffer.from(json);
  });
}

/** Turns an error of `convert` into `Permanent(kind)`. */
export function orPermanent<T>(kind: string, convert: () => T): T {
  try {
    return convert();
  } catch (cause) {
    throw new Permanent(kind, cause instanceof Error ? cause.message : "", { cause });
  }
}

function delay(seconds: number): number {
  if (!Number.isFinite(seconds)) throw new RangeError("write a delay as a number, as in { seconds: 60 }");
  return Math.max(0, seconds);
}
