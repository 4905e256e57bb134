"use strict";
// Joins a step's spans to its message's trace, without depending on OpenTelemetry.
Object.defineProperty(exports, "__esModule", { value: true });
exports.inTrace = inTrace;
const API = Symbol.for("opentelemetry.js.api.1");
/** Calls `run` with `traceparent` as the parent of new spans, if the program uses OpenTelemetry. */
function inTrace(traceparent, run) {
    const { context, propagation } = globalThis[API] ?? {};
    if (!traceparent || !context || !propagation)
        return run();
    const getter = {
        keys: () => ["traceparent"],
        get: (_, key) => (key === "traceparent" ? traceparent : undefined),
    };
    return context.with(propagation.extract(context.active(), { traceparent }, getter), run);
}
