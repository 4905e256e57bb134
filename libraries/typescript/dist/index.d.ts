/**
 * Turns plain functions into the program that requeue's `process` step starts.
 *
 * A step gets a `Job`. It returns a result, nothing or a `Snooze`, or it throws. `Permanent` parks
 * the message, and any other error is retried.
 *
 * @packageDocumentation
 */
export { App, type Step } from "./app.js";
export { Job, type JobOptions, type PastFailure, type Properties } from "./job.js";
export { Failure, Permanent, Retry, Snooze, Throttled } from "./outcome.js";
