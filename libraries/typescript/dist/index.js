"use strict";
/**
 * Turns plain functions into the program that requeue's `process` step starts.
 *
 * A step gets a `Job`. It returns a result, nothing or a `Snooze`, or it throws. `Permanent` parks
 * the message, and any other error is retried.
 *
 * @packageDocumentation
 */
Object.defineProperty(exports, "__esModule", { value: true });
exports.Throttled = exports.Snooze = exports.Retry = exports.Permanent = exports.Failure = exports.Job = exports.App = void 0;
var app_js_1 = require("./app.js");
Object.defineProperty(exports, "App", { enumerable: true, get: function () { return app_js_1.App; } });
var job_js_1 = require("./job.js");
Object.defineProperty(exports, "Job", { enumerable: true, get: function () { return job_js_1.Job; } });
var outcome_js_1 = require("./outcome.js");
Object.defineProperty(exports, "Failure", { enumerable: true, get: function () { return outcome_js_1.Failure; } });
Object.defineProperty(exports, "Permanent", { enumerable: true, get: function () { return outcome_js_1.Permanent; } });
Object.defineProperty(exports, "Retry", { enumerable: true, get: function () { return outcome_js_1.Retry; } });
Object.defineProperty(exports, "Snooze", { enumerable: true, get: function () { return outcome_js_1.Snooze; } });
Object.defineProperty(exports, "Throttled", { enumerable: true, get: function () { return outcome_js_1.Throttled; } });
