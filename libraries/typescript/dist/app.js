"use strict";
// Runs the step that a request names.
Object.defineProperty(exports, "__esModule", { value: true });
exports.App = void 0;
const node_http_1 = require("node:http");
const node_util_1 = require("node:util");
const outcome_js_1 = require("./outcome.js");
const protocol_js_1 = require("./protocol.js");
const trace_js_1 = require("./trace.js");
/** The steps of one program. */
class App {
    /** The keys are in lower case, because the Functions host ignores the case of a function's name. */
    #steps = new Map();
    /** It has the running jobs, each with the time from which its step counts as stuck. */
    #running = new Map();
    /** Sets the step of the queue function `name`. */
    step(name, step) {
        if (this.#steps.has(name.toLowerCase()))
            throw new Error(`${name} has two steps; remove one`);
        this.#steps.set(name.toLowerCase(), { name, step });
        return this;
    }
    /** Starts to serve requeue's requests, which goes on until it ends the program. */
    run() {
        const { PORT: port, REQUEUE_SECRET: secret } = process.env;
        if (!port || !secret) {
            console.error("requeue starts this program; name it in host.json, and run `requeue work`");
            process.exit(1);
        }
        // requeue closes idle connections, and limits the time of a request.
        const options = { maxHeaderSize: 1 << 20, keepAliveTimeout: 0, requestTimeout: 0 };
        const server = (0, node_http_1.createServer)(options, (request, response) => {
            this.#respond(request, secret)
                .then(({ status, headers = {}, body }) => {
                response.statusCode = status;
                for (const [name, value] of Object.entries(headers))
                    response.setHeader(name, value);
                response.end(body);
            })
                // A request that is cut short must not end the program, and the other steps with it.
                .catch(() => response.destroy());
        });
        server.listen({ host: "127.0.0.1", port: Number(port), backlog: 4096 });
    }
    async #respond(request, secret) {
        if (!isSecret(request.headers["requeue-secret"]?.toString() ?? "", secret))
            return { status: 401 };
        if (request.method === "GET" && request.url === "/") {
            this.#requireNoneStuck();
            return (0, protocol_js_1.forFunctions)([...this.#steps.values()].map(({ name }) => name));
        }
        const body = await readBody(request);
        if (request.method !== "POST")
            return { status: 405 };
        const job = (0, protocol_js_1.readJob)(request, body);
        const { step } = this.#steps.get(job.function.toLowerCase()) ?? {};
        if (!step)
            return { status: 404 };
        this.#running.set(job, process.uptime() + (2 * job.timeLeftMs()) / 1000);
        try {
            return await (0, trace_js_1.inTrace)(job.traceparent, () => call(step, job));
        }
        finally {
            this.#running.delete(job);
        }
    }
    /** Has requeue replace the program if a step is stuck, since it can hold what later ones wait for. */
    #requireNoneStuck() {
        for (const [job, limit] of this.#running) {
            if (process.uptime() > limit) {
                console.error("the step is stuck after its timeout %s", subject(job));
                throw new Error("stuck");
            }
        }
    }
}
exports.App = App;
async function call(step, job) {
    try {
        const result = await step(job);
        // A step that returns a failure instead of throwing it has not succeeded.
        if (isError(result))
            throw result;
        return (0, protocol_js_1.forResult)(result);
    }
    catch (error) {
        if (error instanceof outcome_js_1.Snooze)
            return (0, protocol_js_1.forResult)(error);
        return (0, protocol_js_1.forFailure)(error instanceof outcome_js_1.Failure ? error : unexpected(job, error));
    }
}
function unexpected(job, error) {
    const isLate = job.timeLeftMs() <= 1;
    // The error itself is not printed, because an HTTP client's has the request and its credentials.
    const chain = causes(error);
    const trace = chain.map((it) => (isError(it) ? it.stack : text(it))).join("\ncaused by ");
    console.error("the step %s %s\n%s", isLate ? "timed out" : "failed", subject(job), trace);
    return new outcome_js_1.Retry(className(error), chain.map(text).join(": "));
}
function subject(job) {
    return `function=${job.function} id=${job.id} attempt=${job.attempt}`;
}
/** Returns the error and its causes. `fetch` has only "fetch failed" as its own message. */
function causes(error, depth = 8) {
    const hasCause = isError(error) && error.cause !== undefined && depth > 0;
    return hasCause ? [error, ...causes(error.cause, depth - 1)] : [error];
}
/** A subclass that does not set its `name` has that of `Error`. */
function className(error) {
    if (!isError(error))
        return "error";
    return error.name === "Error" ? error.constructor.name : error.name;
}
function text(error) {
    if (isError(error))
        return error.message;
    return typeof error === "string" ? error : (0, node_util_1.inspect)(error, { depth: 0 });
}
function isError(value) {
    return value instanceof Error || node_util_1.types.isNativeError(value);
}
/** It rejects if the body is cut short, so that no step runs on a part of its payload. */
function readBody(request) {
    return new Promise((resolve, reject) => {
        const chunks = [];
        request.on("data", (chunk) => chunks.push(chunk));
        request.on("end", () => resolve(Buffer.concat(chunks))).on("error", reject);
    });
}
/** It takes the same time wherever they differ. `node:crypto` would slow down the program's start. */
function isSecret(given, secret) {
    let difference = given.length ^ secret.length;
    for (let index = 0; index < secret.length; index++) {
        difference |= given.charCodeAt(index) ^ secret.charCodeAt(index);
    }
    return difference === 0;
}
