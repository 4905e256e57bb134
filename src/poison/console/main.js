// The page's state, and the loading of each view.
"use strict";

const PAGE_SIZE = 100;

/** @type {View[]} */
const VIEWS = ["waiting", "parked"];

const state = {
  name: "",
  /** @type {View} */
  view: "parked",
  /** @type {{status?: FunctionStatus, at: number} | undefined} When the view was loaded. */
  loaded: undefined,
  /** @type {Group[]} */
  groups: [],
  /** @type {Group | undefined} The group that the list is filtered by. */
  group: undefined,
  search: "",
  limit: PAGE_SIZE,
  /** @type {Message[]} */
  messages: [],
  /** @type {Set<string>} */
  selected: new Set(),
};

/** Loads run one at a time, so that an older response never overwrites a newer one. */
let lastLoad = Promise.resolve();

/** @param {() => Promise<void>} task */
function load(task, { keepBanners = false } = {}) {
  lastLoad = lastLoad.then(async () => {
    for (const banner of keepBanners ? [] : ["status", "error"]) setText(banner, "");
    document.body.ariaBusy = "true";
    byId("loading").hidden = !byId("content").hidden || !byId("empty").hidden;
    setText("refresh", "Loading…");
    await task().catch((error) => setText("error", errorMessage(error)));
    byId("loading").hidden = true;
    setText("refresh", "Refresh");
    document.body.ariaBusy = "false";
  });
  return lastLoad;
}

function refresh() {
  return load(async () => {
    await loadStatuses();
    if (!state.name) {
      const first =
        statuses.find((status) => firstView(status) === "waiting") ??
        statuses.find(({ parked }) => parked) ??
        statuses[0];
      if (!first) throw new Error("This app has no queue function.");
      select(first.name, firstView(first));
    }
    await loadView();
  });
}

/**
 * Returns the view that a function opens on. Waiting comes first if anything is going on.
 * @param {FunctionStatus} status
 * @returns {View}
 */
function firstView({ state: functionState = "running", retrying, held }) {
  return functionState !== "running" || retrying || held ? "waiting" : "parked";
}

/**
 * @param {string} name
 * @param {View} view
 */
function select(name, view, search = "") {
  Object.assign(state, { name, view, search, limit: PAGE_SIZE, selected: new Set() });
  state.group = state.loaded = undefined;
  input("search").value = search;
  byId("content").hidden = byId("empty").hidden = true;
  byId("loading").hidden = false;
  setText("partial", "");
  drawFunctions();
  drawState();
}

/**
 * @param {string} name
 * @param {View} view
 */
function show(name, view) {
  load(async () => {
    select(name, view);
    await loadView();
  });
}

/** Returns whether the current function has the view. Only a state table records what waits. */
const hasView = (view = state.view) => view === "parked" || Boolean(currentStatus()?.stateTable);

async function loadView() {
  const { name, view } = state;
  const loaded = { status: currentStatus(), at: serverNow() };
  const empty = hasView() ? view : "no-table";
  for (const part of [...VIEWS, "no-table"]) byId(`empty-${part}`).hidden = part !== empty;
  byId("empty").hidden = hasView();
  if (!hasView()) return;

  const { groups, timeline, complete, otherQueues = {} } = await api.groups(name, view);
  const selected = state.group;
  state.groups = groups;
  state.group = groups.find(
    (group) => group.kind === selected?.kind && describeCause(group) === describeCause(selected),
  );
  setText("when", view === "parked" ? "When they were parked" : "When they began to wait");
  drawCoverage(complete, otherQueues);
  drawChart(timeline);
  byId("empty").hidden = groups.length > 0 || !complete;
  drawList(await findMessages(view));
  byId("content").hidden = groups.length === 0;
  state.loaded = loaded;
  drawState();
}

/** Loads the first waiting messages when they appear. An empty view has nothing to disturb. */
function fillEmptyWaitingView() {
  const { retrying, held } = currentStatus() ?? {};
  const isEmpty = state.view === "waiting" && !byId("empty").hidden;
  if (isEmpty && (retrying || held) && document.body.ariaBusy !== "true") {
    load(loadView, { keepBanners: true });
  }
}

/**
 * Warns about messages that the page does not show.
 * @param {boolean} complete
 * @param {Record<string, number>} otherQueues
 */
function drawCoverage(complete, otherQueues) {
  const warnings = [];
  if (!complete) {
    warnings.push(
      "The results are incomplete: another scan is running, or there are too many messages to",
      "scan in a minute. Refresh, or use the command line.",
    );
  }
  const others = Object.entries(otherQueues);
  for (const [queue, count] of others) {
    warnings.push(`Not shown: ${counted(count)} parked from another queue, ${queue}.`);
  }
  if (others.length) {
    warnings.push("If this queue was renamed, use `requeue poison --former-queue`.");
  }
  setText("partial", warnings.join(" "));
}

/**
 * Lists the messages that match the filters. The search is for part of a payload, or an id.
 * @param {View} view
 */
async function findMessages(view) {
  const { name, group, search, limit } = state;
  const { reason, state: waitingState, kind } = group ?? {};
  const query = { reason, state: waitingState, kind, limit, blobs: false };
  const found = await api.messages(name, view, { ...query, contains: search || undefined });
  if (!search || hasSoughtId(found)) return found;
  const { messages, complete } = await findById(view);
  return { messages: [...messages, ...found.messages], complete: complete && found.complete };
}

/** @param {{messages: Message[]}} found */
const hasSoughtId = ({ messages }) => messages.some(({ id }) => id === state.search);

/** @param {View} view */
async function findById(view) {
  const { name, search, limit } = state;
  // The route would read a comma as the end of an id.
  if (search.includes(",") || !hasView(view)) return { messages: [], complete: true };
  return api.messages(name, view, { ids: [search], limit, blobs: false });
}

/** Lists what the filters match. If only the other view has the id that is sought, it goes there. */
async function filterMessages() {
  const { name, view, search } = state;
  const found = hasView() ? await findMessages(view) : { messages: [], complete: true };
  const other = view === "parked" ? "waiting" : "parked";
  if (search && !hasSoughtId(found)) {
    if ((await findById(other)).messages.length > 0) {
      select(name, other, search);
      setText("status", `That message is ${other}.`);
      return loadView();
    }
    if (found.messages.length === 0 && byId("content").hidden) {
      setText("status", "No waiting or parked message has that id.");
    }
  }
  // The groups are out of date if the view was empty.
  if (found.messages.length > 0 && byId("content").hidden) return loadView();
  return drawList(found);
}

/** @param {{messages: Message[], complete: boolean}} found */
function drawList(found) {
  const { group, search } = state;
  state.messages = found.messages;
  state.selected = new Set(
    found.messages.map(({ id }) => id).filter((id) => state.selected.has(id)),
  );

  let title = "Messages";
  if (group) title += ` of kind ${group.kind}`;
  if (search) title += ` with “${search}”`;
  setText("list-title", title);
  setText("more-text", `Showing only ${counted(found.messages.length)}.`);
  byId("clear").hidden = !group && !search;
  byId("more").hidden = found.complete;
  byId("no-match").hidden = found.messages.length > 0;
  drawGroups();
  drawMessages();
}

/** @param {Partial<typeof state>} change */
function applyFilter(change) {
  Object.assign(state, { limit: PAGE_SIZE }, change);
  input("search").value = state.search;
  load(filterMessages);
}

byId("refresh").onclick = byId("outdated").onclick = refresh;
for (const view of VIEWS) byId(`view-${view}`).onclick = () => show(state.name, view);
byId("clear").onclick = () => applyFilter({ group: undefined, search: "" });
byId("show-more").onclick = () => applyFilter({ limit: state.limit * 3 });
byId("search-form").onsubmit = (event) => {
  event.preventDefault();
  applyFilter({ search: input("search").value.trim() });
};
byId("search").oninput = () => {
  if (state.search && !input("search").value) applyFilter({ search: "" });
};
byId("select-all").onchange = () => {
  state.selected = new Set(input("select-all").checked ? state.messages.map(({ id }) => id) : []);
  drawMessages();
};
byId("detail-close").onclick = () => dialog("detail").close();
byId("confirm-cancel").onclick = () => dialog("confirm").close();
startStatus();
refresh();
