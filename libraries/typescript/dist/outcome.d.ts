/** A failed attempt. Operators group and replay messages by `kind`, so put no data in it. */
export declare abstract class Failure extends Error {
    readonly kind: string;
    constructor(kind: string, message?: string, options?: {
        cause?: unknown;
    });
}
/** Parks the message at once. */
export declare class Permanent extends Failure {
}
/** Uses an attempt, and counts toward the breaker. The next waits at least `afterSeconds`. */
export declare class Retry extends Failure {
    readonly afterSeconds: number;
    constructor(kind: string, message?: string, options?: {
        afterSeconds?: number;
        cause?: unknown;
    });
}
/**
 * The API refused the call because of a rate limit or a quota. With `adaptiveRate`, it uses no
 * attempt and slows the function down. Otherwise, it is a `Retry`.
 */
export declare class Throttled extends Retry {
}
/** Return or throw it to run again after `seconds`. It uses no attempt, and opens no breaker. */
export declare class Snooze {
    readonly seconds: number;
    /** Up to 8 KiB of JSON, which becomes `Job.checkpoint`. Without one, the last is kept. */
    readonly checkpoint: unknown;
    constructor({ seconds, checkpoint }: {
        seconds: number;
        checkpoint?: unknown;
    });
}
/** Encodes text as UTF-8, and anything but bytes as JSON, or throws `Permanent(kind)`. */
export declare function toBytes(value: unknown, kind: string): Buffer;
export declare function toJson(value: unknown, kind: string): Buffer;
/** Turns an error of `convert` into `Permanent(kind)`. */
export declare function orPermanent<T>(kind: string, convert: () => T): T;
