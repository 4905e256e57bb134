// The client for the poison routes, and the types of their responses.
"use strict";

/** @typedef {{name: string, queue: string, queued: number, parked: number}} Counts */
/** @typedef {{reason: string, kind: string, count: number}} Group */
/** @typedef {{at: string, count: number}} Minute */
/** @typedef {{attempt: number, at: string, kind: string, message: string}} Attempt */
/**
 * @typedef {object} Selector
 * @property {string[]} [ids]
 * @property {string} [reason]
 * @property {string} [kind]
 * @property {string} [contains]
 * @property {string} [until]
 */
/**
 * @typedef {object} ChangeResult
 * @property {number} [replayed]
 * @property {number} [discarded]
 * @property {number} [skipped]
 * @property {boolean} complete
 * @property {string} [nextAt]
 */
/**
 * @typedef {object} GroupsResult
 * @property {Group[]} groups
 * @property {Minute[]} timeline
 * @property {boolean} complete
 * @property {Record<string, number>} [otherQueues]
 */
/**
 * @typedef {object} Message
 * @property {string} id
 * @property {string} reason
 * @property {string} kind
 * @property {number} attempts
 * @property {number} replays
 * @property {string} parkedAt
 * @property {string} [expiresAt]
 * @property {Attempt[]} history
 * @property {string} [payload]
 * @property {string} [payloadBase64]
 * @property {string} [payloadBlob]
 */

const BASE = location.pathname.replace(/\/+$/, "");
const KEY = new URLSearchParams(location.search).get("code");

/**
 * @param {string} path
 * @param {object} [body] If present, the request is a POST.
 * @returns {Promise<unknown>}
 */
async function call(path, body) {
  const headers = new Headers(KEY ? { "x-functions-key": KEY } : {});
  if (body) headers.set("content-type", "application/json");
  const request = { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body) };
  const response = await fetch(`${BASE}/${path}`, request).catch(() => {
    throw new Error("The server did not respond. Check that it is running, then try again.");
  });
  if (response.ok) return response.json();
  if (response.status === 401)
    throw new Error("The key was rejected. Open this page with ?code= and a valid key.");
  const errorBody = await response.json().catch(() => ({}));
  throw new Error(errorBody.error ?? `The server returned status ${response.status}.`);
}

const api = {
  functions: () => /** @type {Promise<{functions: Counts[]}>} */ (call("functions")),

  /** @param {string} name */
  groups: (name) =>
    /** @type {Promise<GroupsResult>} */ (call(`${encodeURIComponent(name)}/groups?timeline=true`)),

  /**
   * @param {string} name
   * @param {Selector & {limit?: number, blobs?: boolean}} query
   */
  messages(name, query) {
    const pairs = Object.entries(query).map(([key, value]) => [key, String(value)]);
    const queryString = new URLSearchParams(pairs);
    return /** @type {Promise<{messages: Message[], complete: boolean}>} */ (
      call(`${encodeURIComponent(name)}/messages?${queryString}`)
    );
  },

  /**
   * @param {string} name
   * @param {"replay" | "discard"} verb
   * @param {object} body
   */
  change: (name, verb, body) =>
    /** @type {Promise<ChangeResult>} */ (call(`${encodeURIComponent(name)}/${verb}`, body)),
};
