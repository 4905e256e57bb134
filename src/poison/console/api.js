// The client for the routes, and the types of their responses.
"use strict";

/** @typedef {"waiting" | "parked"} View */
/** @typedef {"replay" | "discard" | "retry" | "park"} Verb */
/**
 * @typedef {object} FunctionStatus
 * @property {string} name
 * @property {string} queue
 * @property {number} queued
 * @property {number} parked
 * @property {number} [retrying]
 * @property {number} [held]
 * @property {string[]} [lowerBounds]
 * @property {string} [stateTable]
 * @property {string} [stateError]
 * @property {"running" | "paused" | "breakerOpen" | "rampingUp"} [state]
 * @property {string} [since]
 * @property {string} [until]
 * @property {string} [kind]
 * @property {string} [nextProbeAt]
 */
/** @typedef {{reason?: string, state?: string, kind: string}} Cause */
/** @typedef {Cause & {count: number}} Group */
/** @typedef {{at: string, count: number}} Minute */
/** @typedef {{attempt: number, at: string, kind: string, message: string}} Attempt */
/**
 * @typedef {object} Selector
 * @property {string[]} [ids]
 * @property {string} [reason]
 * @property {string} [state]
 * @property {string} [kind]
 * @property {string} [contains]
 * @property {string} [until]
 */
/**
 * @typedef {object} ChangeResult
 * @property {number} [replayed]
 * @property {number} [discarded]
 * @property {number} [retried]
 * @property {number} [parked]
 * @property {number} [skipped]
 * @property {boolean} complete
 * @property {string} [nextAt]
 * @property {string} [nextCursor]
 */
/**
 * @typedef {object} GroupsResult
 * @property {Group[]} groups
 * @property {Minute[]} timeline
 * @property {boolean} complete
 * @property {Record<string, number>} [otherQueues]
 */
/**
 * @typedef {object} Properties
 * @property {string} [messageId]
 * @property {string} [correlationId]
 * @property {string} [subject]
 * @property {string} [contentType]
 * @property {string} [sessionId]
 * @property {Record<string, string | number | boolean | null>} [applicationProperties]
 */
/**
 * @typedef {object} Message
 * @property {string} id
 * @property {string} [reason] Set if the message is parked.
 * @property {string} [state] Set if the message is waiting.
 * @property {string} kind
 * @property {number} attempts
 * @property {number} replays
 * @property {string} [parkedAt]
 * @property {string} [since]
 * @property {string} [dueAt]
 * @property {string} [expiresAt]
 * @property {Attempt[]} history
 * @property {Properties} [properties] Set if the message came from Service Bus.
 * @property {string} [propertiesBlob]
 * @property {boolean} [propertiesGone]
 * @property {string} [payload]
 * @property {string} [payloadBase64]
 * @property {string} [payloadBlob]
 */

const BASE = location.pathname.replace(/\/+$/, "");
const KEY = new URLSearchParams(location.search).get("code");

/**
 * Revives a number that JavaScript could round as its digits. A property can have 64 bits.
 * @param {string} _key
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
function keepDigits(_key, value, context) {
  const digits = context?.source ?? "";
  return typeof value === "number" && digits.length > 15 ? digits : value;
}

/**
 * @param {string} path
 * @param {object} [body] If present, the request is a POST.
 * @returns {Promise<unknown>}
 */
async function call(path, body) {
  const headers = new Headers(KEY ? { "x-functions-key": KEY } : {});
  if (body) headers.set("content-type", "application/json");
  const request = { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body) };
  const sentAt = Date.now();
  const response = await fetch(`${BASE}/${path}`, request).catch(() => {
    throw new Error("The server did not respond. Check that it is running, then try again.");
  });
  observeServerTime(response.headers.get("date"), sentAt);
  if (response.ok) return JSON.parse(await response.text(), keepDigits);
  if (response.status === 401)
    throw new Error("The key was rejected. Open this page with ?code= and a valid key.");
  const errorBody = await response.json().catch(() => ({}));
  throw new Error(errorBody.error ?? `The server returned status ${response.status}.`);
}

/** Each view's routes, under a function. */
const ROUTES = {
  parked: { messages: "messages", groups: "groups" },
  waiting: { messages: "waiting", groups: "waiting/groups" },
};

const api = {
  functions: () =>
    /** @type {Promise<{functions: FunctionStatus[]}>} */ (call("functions")),

  /**
   * @param {string} name
   * @param {View} view
   */
  groups: (name, view) =>
    /** @type {Promise<GroupsResult>} */ (
      call(`${encodeURIComponent(name)}/${ROUTES[view].groups}?timeline=true`)
    ),

  /**
   * @param {string} name
   * @param {View} view
   * @param {Selector & {limit?: number, blobs?: boolean}} query
   */
  messages(name, view, query) {
    const given = Object.entries(query).filter(([, value]) => value !== undefined);
    const pairs = given.map(([key, value]) => [key, String(value)]);
    const queryString = new URLSearchParams(pairs);
    return /** @type {Promise<{messages: Message[], complete: boolean}>} */ (
      call(`${encodeURIComponent(name)}/${ROUTES[view].messages}?${queryString}`)
    );
  },

  /**
   * @param {string} name
   * @param {string} route
   * @param {object} body
   */
  post: (name, route, body) =>
    /** @type {Promise<ChangeResult>} */ (call(`${encodeURIComponent(name)}/${route}`, body)),
};
