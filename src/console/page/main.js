// The page's state, and the ways to move between functions, views and filters.
"use strict";

/** @type {View[]} */
const VIEWS = ["waiting", "parked"];

/** @typedef {{name: string, view: View}} Scope A function, and one of its two sets of messages. */
/** @typedef {{cause?: Cause, search?: string, key?: Key, showsKeys?: boolean}} Filter */

const state = {
  name: "",
  /** @type {View} */
  view: "parked",
  /** Whether the list of keys stands in place of the view. */
  showsKeys: false,
  /** @type {Key | undefined} Both views then have only this key's messages. */
  key: undefined,
  /** @type {Cause | undefined} */
  cause: undefined,
  search: "",
  /** @type {{status?: FunctionStatus, at: number} | undefined} When the groups were loaded. */
  loaded: undefined,
  /** @type {Group[]} */
  groups: [],
  /** The filter that the listed messages were found by. */
  listedBy: "",
  limit: PAGE_SIZE,
  /** @type {Message[]} */
  messages: [],
  /** @type {string | undefined} */
  nextCursor: undefined,
  /** @type {Set<string>} The references of the selected messages. */
  selected: new Set(),
};

/**
 * Returns the view that a function opens on. Waiting comes first if anything is going on.
 * @param {FunctionStatus} status
 * @returns {View}
 */
function firstView({ state: functionState = "running", retrying, held }) {
  return functionState !== "running" || retrying || held ? "waiting" : "parked";
}

/** @returns {Scope & Filter} */
function firstScope() {
  const status =
    statuses.find((it) => firstView(it) === "waiting") ??
    statuses.find(({ parked }) => parked) ??
    statuses.at(0);
  if (!status) throw new Error("This app has no queue function.");
  return readAddress() ?? { name: status.name, view: firstView(status) };
}

/**
 * Takes everything of the previous function or view off the page at once.
 * @param {Scope & Filter} scope
 */
function select({ name, view, showsKeys = false, key, cause, search = "" }) {
  Object.assign(state, { name, view, loaded: undefined, messages: [], selected: new Set() });
  setFilter({ showsKeys, key, cause, search });
  byId("content").hidden = byId("empty").hidden = true;
  byId("loading").hidden = byId("search-form").hidden = showsKeys;
  byId("keys").hidden = !showsKeys;
  clearKeys();
  drawKeyFilter();
  setText("partial", "");
  drawFunctions();
  drawState();
}

/** @param {Filter} filter */
function setFilter(filter) {
  Object.assign(state, { limit: PAGE_SIZE }, filter);
  input("search").value = state.search;
  notify("");
  if (filter.search !== undefined) drawFindings();
  writeAddress();
}

/** @param {Scope & Filter} scope */
function show(scope) {
  select(scope);
  // In a large app, the function's latest turn to be polled can have been a while ago.
  if (statuses.length > POLL_SIZE) refresh([scope.name]);
  else load(loadView);
}

/** @param {Filter} filter */
function applyFilter(filter) {
  setFilter(filter);
  return load(filter.search ? loadSearch : loadView);
}

/** @param {string[]} names The functions whose status to read first. None means all. */
function refresh(names) {
  state.loaded = undefined;
  return load(async (ifLatest) => {
    await ifLatest(loadStatuses(names));
    if (!state.name) select(firstScope());
    await loadView(ifLatest);
    await loadFindings(ifLatest);
  });
}

/** Loads the first waiting messages when they appear. An empty view has nothing to disturb. */
function fillEmptyWaitingView() {
  const { retrying, held } = currentStatus() ?? {};
  const isEmpty = state.view === "waiting" && state.key === undefined && !byId("empty").hidden;
  if (isEmpty && (retrying || held) && document.body.ariaBusy !== "true") load(loadView);
}

/**
 * Handles clicks on a button that can be gone once its work is done.
 * @param {string} id
 * @param {() => Promise<void>} work
 */
function onVanishingClick(id, work) {
  byId(id).onclick = () => work().then(() => rescueFocus("list-title", `view-${state.view}`));
}

byId("refresh").onclick = () => {
  notify("");
  refresh([]);
};
onVanishingClick("outdated", () => refresh([state.name]));
onVanishingClick("clear", () => applyFilter({ cause: undefined, search: "" }));
onVanishingClick("show-more", () => load(loadMore));
for (const view of VIEWS) {
  byId(`view-${view}`).onclick = () => show({ name: state.name, view, key: state.key });
}
byId("search-form").onsubmit = (event) => {
  event.preventDefault();
  applyFilter({ search: input("search").value.trim() });
};
byId("search").oninput = () => {
  if (state.search && !input("search").value) applyFilter({ search: "" });
};
byId("detail-close").onclick = () => dialog("detail").close();
window.onhashchange = () => statuses.length && show(firstScope());
window.onbeforeunload = (event) => {
  if (runningChange || [...drafts.values()].some(isEdited)) event.preventDefault();
};
startConfirmations();
startStatus();
startKeys();
refresh([]);
