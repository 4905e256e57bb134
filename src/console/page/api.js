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
 * @property {string} [poisonTable]
 * @property {string} [stateTable]
 * @property {string} [stateError]
 * @property {boolean} [hasKeys]
 * @property {"running" | "paused" | "breakerOpen" | "throttled" | "rampingUp"} [state]
 * @property {number | null} [learnedRate]
 * @property {string} [since]
 * @property {string} [until]
 * @property {string} [kind]
 * @property {string} [nextProbeAt]
 */
/** @typedef {string | null} Key The messages without a usable value share the key `null`. */
/**
 * @typedef {Pick<FunctionStatus, "learnedRate" | "since" | "until" | "kind" | "nextProbeAt">} Details
 * @typedef {{what: "retry" | "number" | "parked", id?: string, number?: string, until?: string}} WaitsFor
 * @typedef {{key: Key, state: NonNullable<FunctionStatus["state"]>, held: number, waitsFor?: WaitsFor}} KeyFacts
 * @typedef {Details & KeyFacts} KeyStatus
 */
/** @typedef {{reason?: string, state?: string, kind: string}} Cause */
/** @typedef {Cause & {count: number}} Group */
/** @typedef {{at: string, count: number}} Minute */
/**
 * @typedef {object} Attempt
 * @property {number} attempt
 * @property {string} at
 * @property {string} kind
 * @property {string} message
 * @property {boolean} [afterReplay]
 * @property {number} [missingBefore]
 */
/**
 * @typedef {object} Found
 * @property {string} id
 * @property {"done" | "retrying" | "held" | "parked" | "discarded"} state
 * @property {number} attempt
 * @property {string} at
 * @property {Key} [key]
 * @property {string} [dueAt]
 * @property {string} [reason]
 * @property {string} [ref] Set unless only the history has the message.
 * @property {number} replays
 * @property {number} [duplicates]
 * @property {Attempt[]} history
 */
/** @typedef {{found: Found[], complete: boolean, notSearched?: {place: string, cause: string}[]}} Findings */
/**
 * @typedef {object} Selector
 * @property {string[]} [ids]
 * @property {string[]} [refs]
 * @property {string} [reason]
 * @property {string} [state]
 * @property {string} [kind]
 * @property {Key} [key]
 * @property {string} [search]
 */
/**
 * @typedef {object} ChangeResult
 * @property {number} [replayed]
 * @property {number} [discarded]
 * @property {number} [retried]
 * @property {number} [parked]
 * @property {number} [skipped]
 * @property {number} [probing]
 * @property {number} [alreadyCancelled]
 * @property {number} [unavailable]
 * @property {number} [unknown]
 * @property {number} [dueSooner]
 * @property {boolean} [complete]
 * @property {string} [nextAt]
 * @property {string} [warning]
 * @property {string[]} [refs]
 * @property {string[]} [remainingRefs]
 * @property {string[]} [stillParked]
 * @property {string} [cause] Set if an error stopped the change after it had begun.
 */
/** @typedef {{messages: Message[], complete: boolean, nextCursor?: string}} Listing */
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
 * @property {string} id Several messages can have one.
 * @property {string} ref
 * @property {Key} [key] Set if the function has keys.
 * @property {string} [reason] Set if the message is parked.
 * @property {string} [state] Set if the message is waiting.
 * @property {string} kind
 * @property {number} attempts
 * @property {number} replays
 * @property {string} [parkedAt]
 * @property {string} [since]
 * @property {string} [dueAt]
 * @property {boolean} [probing]
 * @property {string} [expiresAt]
 * @property {Attempt[]} history
 * @property {Properties} [properties] Set if the message came from Service Bus.
 * @property {string} [propertiesBlob]
 * @property {boolean} [propertiesGone]
 * @property {string} [charset] Set if the payload seems to be text that is not UTF-8.
 * @property {string} [payload]
 * @property {string} [payloadBase64]
 * @property {string} [payloadBlob]
 */

const BASE = location.pathname.replace(/\/+$/, "");
const KEY = new URLSearchParams(location.search).get("code");

/** The milliseconds to wait for a route, which itself stops after a minute. */
const TIMEOUT = 90_000;

/** An error that requeue or the host has answered with. After any other, the outcome is unknown. */
class Refusal extends Error {}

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
 * @param {{body?: object, timeout?: number}} options With a body, the request is a POST.
 * @returns {Promise<unknown>}
 */
async function call(path, { body, timeout = TIMEOUT } = {}) {
  const headers = new Headers(KEY ? { "x-functions-key": KEY } : {});
  if (body) headers.set("content-type", "application/json");
  const request = { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body) };
  const noResponse = () => {
    throw new Error("The server did not respond. Check that it is running.");
  };
  const sentAt = Date.now();
  const signal = AbortSignal.timeout(timeout);
  const response = await fetch(`${BASE}/${path}`, { ...request, signal }).catch(noResponse);
  observeServerTime(response.headers.get("date"), sentAt);
  if (response.status === 401)
    throw new Refusal("The key was rejected. Open this page with ?code= and a valid key.");
  const text = await response.text().catch(noResponse);
  const json = isJson(text) ? JSON.parse(text, keepDigits) : undefined;
  if (json && (response.ok || json.cause)) return json;
  if (typeof json?.error === "string") throw new Refusal(json.error);
  throw new Error(`The server returned status ${response.status}.`);
}

/** @param {object} values Those that are undefined or empty are left out, and null becomes empty. */
function toQuery(values) {
  const given = Object.entries(values).filter(([, value]) => value !== undefined && value !== "");
  return new URLSearchParams(given.map(([key, value]) => [key, String(value ?? "")]));
}

/** Each view's routes, under a function. */
const ROUTES = {
  parked: { messages: "messages", groups: "groups" },
  waiting: { messages: "waiting", groups: "waiting/groups" },
};

const api = {
  /**
   * @param {string[]} names If there are none, every function is read.
   * @param {number} [timeout]
   */
  functions(names, timeout) {
    const query = new URLSearchParams(names.map((name) => ["name", name]));
    return /** @type {Promise<{functions: FunctionStatus[]}>} */ (
      call(names.length ? `functions?${query}` : "functions", { timeout })
    );
  },

  /**
   * @param {string} name
   * @param {View} view
   * @param {Key} [key]
   */
  groups: (name, view, key) =>
    /** @type {Promise<GroupsResult>} */ (
      call(`${encodeURIComponent(name)}/${ROUTES[view].groups}?${toQuery({ timeline: true, key })}`)
    ),

  /**
   * @param {string} name
   * @param {string} id
   */
  find: (name, id) =>
    /** @type {Promise<Findings>} */ (call(`${encodeURIComponent(name)}/find?${toQuery({ id })}`)),

  /** @param {string} name */
  keys: (name) =>
    /** @type {Promise<{keys: KeyStatus[], complete: boolean}>} */ (
      call(`${encodeURIComponent(name)}/keys`)
    ),

  /**
   * @param {string} name
   * @param {View} view
   * @param {Selector & {limit?: number, cursor?: string, blobs?: boolean}} query
   */
  messages: (name, view, query) =>
    /** @type {Promise<Listing>} */ (
      call(`${encodeURIComponent(name)}/${ROUTES[view].messages}?${toQuery(query)}`)
    ),

  /**
   * @param {string} name
   * @param {string} route
   * @param {object} body
   */
  post: (name, route, body) =>
    /** @type {Promise<ChangeResult>} */ (call(`${encodeURIComponent(name)}/${route}`, { body })),
};
