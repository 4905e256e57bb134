import type { IncomingMessage } from "node:http";
import { Job } from "./job.js";
import { type Failure } from "./outcome.js";
export interface Reply {
    status: number;
    headers?: Record<string, string | number>;
    body?: Buffer | string;
}
export declare function readJob(request: IncomingMessage, body: Buffer): Job;
export declare function forFunctions(names: string[]): Reply;
export declare function forResult(result: unknown): Reply;
export declare function forFailure(failure: Failure): Reply;
