// The input of a step.

import { orPermanent, toBytes } from "./outcome.js";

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
export class Job {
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
  // It is private, so that `console.log(job)` does not print it.
  readonly #payload: Buffer;
  readonly #deadline: bigint;
  #signal: AbortSignal | undefined;

  /**
   * A unit test makes one up, as in `new Job({ cents: 100 }, { attempt: 2 })`. A payload that is not
   * bytes or text is encoded as JSON.
   */
  constructor(payload: unknown = "", options: JobOptions = {}) {
    this.id = options.id ?? "test";
    this.function = options.function ?? "ProcessQueue";
    this.attempt = options.attempt ?? 1;
    this.isLastAttempt = options.isLastAttempt ?? false;
    this.failures = options.failures ?? [];
    this.properties = { applicationProperties: {}, ...options.properties };
    this.checkpoint = options.checkpoint;
    this.traceparent = options.traceparent;
    this.#payload = toBytes(payload, "invalid_json");
    this.#deadline = process.hrtime.bigint() + BigInt(Math.round((options.timeoutMs ?? 30_000) * 1e6));
  }

  /** The bytes, exactly as their producer sent them. */
  get payload(): Buffer {
    return this.#payload;
  }

  /** It aborts when this attempt times out. Pass it to `fetch`, and to whatever else waits. */
  get signal(): AbortSignal {
    const left = Math.min(this.timeLeftMs(), 2 ** 31 - 1);
    this.#signal ??= left > 0 ? AbortSignal.timeout(left) : AbortSignal.abort(timeoutError());
    return this.#signal;
  }

  /** Returns the milliseconds until this attempt times out. */
  timeLeftMs(): number {
    return Math.max(0, Number((this.#deadline - process.hrtime.bigint()) / 1_000_000n));
  }

  /** Returns the payload as UTF-8 text, or throws `Permanent("invalid_text")`. */
  text(): string {
    const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
    return orPermanent("invalid_text", () => decoder.decode(this.#payload));
  }

  /**
   * Parses the payload, or throws `Permanent("invalid_json")`. It skips a byte-order mark, and does
   * not check that the value is a `T`.
   */
  json<T = unknown>(): T {
    const decoder = new TextDecoder("utf-8", { fatal: true });
    return orPermanent("invalid_json", () => JSON.parse(decoder.decode(this.#payload)) as T);
  }
}

function timeoutError(): Error {
  return new DOMException("The operation was aborted due to timeout", "TimeoutError");
}
