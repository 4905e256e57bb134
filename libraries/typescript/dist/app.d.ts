import type { Job } from "./job.js";
/** It may be async. A result that is not `undefined`, `null`, bytes or text is encoded as JSON. */
export type Step = (job: Job) => unknown;
/** The steps of one program. */
export declare class App {
    #private;
    /** Sets the step of the queue function `name`. */
    step(name: string, step: Step): this;
    /** Starts to serve requeue's requests, which goes on until it ends the program. */
    run(): void;
}
