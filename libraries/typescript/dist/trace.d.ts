/** Calls `run` with `traceparent` as the parent of new spans, if the program uses OpenTelemetry. */
export declare function inTrace<T>(traceparent: string | undefined, run: () => T): T;
