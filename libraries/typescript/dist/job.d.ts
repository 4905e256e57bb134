/** An earlier failure of a message. */
export interface PastFailure {
    readonly attempt: number;
    readonly at: Date;
    readonly kind: string;
    readonly message: string;
}
/** The properties of a message from Service Bus. They are empty for any other message. */
export interface Properties {
    readonly messageId?: string;
    readonly correlationId?: string;
    readonly subject?: string;
    readonly contentType?: string;
    readonly sessionId?: string;
    /** An integer that a `number` would round is a `bigint`. */
    readonly applicationProperties: Readonly<Record<string, string | number | bigint | boolean | null>>;
}
export interface JobOptions {
    id?: string;
    function?: string;
    attempt?: number;
    isLastAttempt?: boolean;
    failures?: readonly PastFailure[];
    properties?: Partial<Properties>;
    checkpoint?: unknown;
    traceparent?: string;
    timeoutMs?: number;
}
/** One attempt at one message. */
export declare class Job {
    #private;
    /** It is the same on every attempt and replay, so use it as the idempotency key. */
    readonly id: string;
    /** The name of the queue function. */
    readonly function: string;
    /** The number of this attempt, from 1 to `maxAttempts`. */
    readonly attempt: number;
    /** Whether this is attempt `maxAttempts`. `giveUpAfter` can park a message sooner. */
    readonly isLastAttempt: boolean;
    /** The earlier failures, oldest first. A long history keeps its first and latest. */
    readonly failures: readonly PastFailure[];
    readonly properties: Properties;
    /** The value that the step last saved with `Snooze`, or `undefined`. */
    readonly checkpoint: unknown;
    /** The W3C `traceparent` of this attempt's span, or `undefined` if telemetry is off. */
    readonly traceparent: string | undefined;
    /**
     * A unit test makes one up, as in `new Job({ cents: 100 }, { attempt: 2 })`. A payload that is not
     * bytes or text is encoded as JSON.
     */
    constructor(payload?: unknown, options?: JobOptions);
    /** The bytes, exactly as their producer sent them. */
    get payload(): Buffer;
    /** It aborts when this attempt times out. Pass it to `fetch`, and to whatever else waits. */
    get signal(): AbortSignal;
    /** Returns the milliseconds until this attempt times out. */
    timeLeftMs(): number;
    /** Returns the payload as UTF-8 text, or throws `Permanent("invalid_text")`. */
    text(): string;
    /**
     * Parses the payload, or throws `Permanent("invalid_json")`. It skips a byte-order mark, and does
     * not check that the value is a `T`.
     */
    json<T = unknown>(): T;
}
