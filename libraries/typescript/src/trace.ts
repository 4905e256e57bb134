// Joins a step's spans to its message's trace, without depending on OpenTelemetry.

/** What every copy of `@opentelemetry/api` 1.x shares, once the program has set up an SDK. */
interface Registered {
  context?: { active(): unknown; with<T>(context: unknown, run: () => T): T };
  propagation?: { extract(context: unknown, carrier: unknown, getter: Getter): unknown };
}

interface Getter {
  keys(): string[];
  get(carrier: unknown, key: string): string | undefined;
}

const API = Symbol.for("opentelemetry.js.api.1");

/** Calls `run` with `traceparent` as the parent of new spans, if the program uses OpenTelemetry. */
export function inTrace<T>(traceparent: string | undefined, run: () => T): T {
  const { context, propagation } = (globalThis as { [API]?: Registered })[API] ?? {};
  if (!traceparent || !context || !propagation) return run();
  const getter: Getter = {
    keys: () => ["traceparent"],
    get: (_, key) => (key === "traceparent" ? traceparent : undefined),
  };
  return context.with(propagation.extract(context.active(), { traceparent }, getter), run);
}
