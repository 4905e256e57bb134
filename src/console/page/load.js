// Loads the groups and the messages. Only the latest load may draw.
"use strict";

const PAGE_SIZE = 100;

let latestLoad = new AbortController();

/** @type {Map<string, Promise<void>>} Scans of one poison queue must not overlap. By function. */
const lastLoads = new Map();

/** @param {boolean} isBusy */
function drawBusy(isBusy) {
  document.body.ariaBusy = String(isBusy);
  const isShown = ["content", "empty", "keys"].some((id) => !byId(id).hidden);
  byId("loading").hidden = !isBusy || isShown;
  setText("refresh", isBusy ? "Loading…" : "Refresh");
}

/**
 * Passes on a response, or throws if a later load has begun in the meantime.
 * @typedef {<T>(response: Promise<T>) => Promise<T>} IfLatest
 */

/** @param {(ifLatest: IfLatest) => Promise<void>} task */
function load(task) {
  latestLoad.abort();
  latestLoad = new AbortController();
  const { signal } = latestLoad;
  /** @type {IfLatest} */
  const ifLatest = (response) => response.finally(() => signal.throwIfAborted());
  setText("load-error", "");
  drawBusy(true);
  const loading = ifLatest(lastLoads.get(state.name) ?? Promise.resolve())
    .then(() => task(ifLatest))
    .catch((error) => signal.aborted || setText("load-error", errorMessage(error)))
    .then(() => (signal.aborted ? undefined : drawBusy(false)));
  lastLoads.set(state.name, loading);
  return loading;
}

/** Returns whether the current function has the view. Only a state table records what waits. */
const hasView = (view = state.view) => view === "parked" || Boolean(currentStatus()?.stateTable);

/**
 * Loads the list, and first the groups unless they are shown already.
 * @param {IfLatest} ifLatest
 */
async function loadView(ifLatest) {
  if (state.showsKeys) return ifLatest(loadKeys());
  const { name, view, key } = state;
  const empty = hasView() ? view : "no-table";
  for (const part of [...VIEWS, "no-table"]) byId(`empty-${part}`).hidden = part !== empty;
  if (!hasView()) {
    byId("empty").hidden = false;
    return;
  }
  let { loaded } = state;
  if (!loaded || state.groups.length === 0) {
    loaded = { status: currentStatus(), at: serverNow() };
    const result = await ifLatest(api.groups(name, view, key));
    state.groups = result.groups;
    if (!result.groups.some((group) => isSameCause(group, state.cause))) state.cause = undefined;
    writeAddress();
    setText("when", view === "parked" ? "When they were parked" : "When they began to wait");
    drawCoverage(result);
    drawChart(result.timeline);
    byId("empty").hidden = result.groups.length > 0 || !result.complete;
  }
  const listing = await ifLatest(listMessages({ limit: state.limit }));
  // Each scan of a poison queue can return other messages, so the selected ones stay listed.
  const isSample = !listing.complete && !listing.nextCursor && state.listedBy === filterKey();
  const kept = state.messages.filter(({ ref }) => isSample && state.selected.has(ref));
  drawList({ name, view }, withFirst(kept, listing));
  byId("content").hidden = state.groups.length === 0;
  Object.assign(state, { loaded, listedBy: filterKey() });
  drawState();
}

/**
 * Adds to the list, and leaves its rows where they are.
 * @param {IfLatest} ifLatest
 */
async function loadMore(ifLatest) {
  if (!state.loaded || state.listedBy !== filterKey()) return loadView(ifLatest);
  const { name, view, messages, nextCursor: cursor } = state;
  const limit = Math.max(PAGE_SIZE, messages.length * (cursor ? 2 : 3));
  const listing = withFirst(messages, await ifLatest(listMessages({ limit, cursor })));
  state.limit = Math.max(PAGE_SIZE, listing.messages.length);
  drawList({ name, view }, listing);
}

const filterKey = () => JSON.stringify([state.cause, state.search]);

/** @param {{limit: number, cursor?: string}} page */
function listMessages(page) {
  const { name, view, key, cause, search } = state;
  return api.messages(name, view, { ...cause, key, search, ...page, blobs: false });
}

/**
 * @param {Message[]} first
 * @param {Listing} listing
 * @returns {Listing}
 */
function withFirst(first, listing) {
  const byRef = new Map([...first, ...listing.messages].map((message) => [message.ref, message]));
  return { ...listing, messages: [...byRef.values()] };
}

/**
 * Shows what a new search finds. If it is the id of a message that the list cannot have, because of
 * the view, the key or the cause, it goes to that message.
 * @param {IfLatest} ifLatest
 */
async function loadSearch(ifLatest) {
  await loadView(ifLatest);
  const { name, search, messages } = state;
  const findings = await loadFindings(ifLatest);
  if (!findings || messages.some(({ id }) => id === search)) return;
  const stored = findings.found.find(({ id, ref }) => ref && id === search);
  if (stored) {
    const view = stored.state === "parked" ? "parked" : "waiting";
    select({ name, view, search });
    drawFindings(findings);
    notify(`That message is ${view}.`);
    return loadView(ifLatest);
  }
  if (findings.found.length > 0 || !byId("content").hidden) return;
  const gaps = (findings.notSearched ?? []).map(({ place }) => place).join(" and ");
  notify(joinSentences(["No message has that id.", gaps && `Not searched: ${gaps}.`]), "warn");
}
