// Each function's state and counts, which refresh by themselves, and Pause and Resume.
//
// A refresh reads only counts and changes only text, so it leaves focus and selections alone.
"use strict";

const POLL_INTERVAL = 5000;
const POLL_TIMEOUT = 10_000;

/** The most functions in one poll. In a larger app, all but the current one take turns. */
const POLL_SIZE = 5;

/** How long an instance can take to notice a pause, plus a second for the clocks. */
const FOLLOW_TIME = 6000;

const STATE_NAMES = {
  running: "running",
  pausing: "pausing",
  paused: "paused",
  breakerOpen: "breaker open",
  throttled: "throttled",
  rampingUp: "ramping up",
  unknown: "state unknown",
};

/** @type {FunctionStatus[]} */
const statuses = [];

/** Whether the latest request for them failed, so that no state can be trusted. */
let areStatusesStale = false;

/** @param {string} name */
const statusOf = (name) => statuses.find((status) => status.name === name);

const currentStatus = () => statusOf(state.name);

/**
 * Returns the state that can truthfully be shown.
 * @param {FunctionStatus} status
 */
function shownState({ state: functionState, since = "" }) {
  if (areStatusesStale || !functionState) return "unknown";
  const isNew = serverNow() - Date.parse(since) < FOLLOW_TIME;
  return functionState === "paused" && isNew ? "pausing" : functionState;
}

/** @param {FunctionStatus} status */
const hasKeys = (status) => Boolean(status.hasKeys && status.stateTable);

const isHolding = () => ["paused", "breakerOpen", "throttled"].includes(currentStatus()?.state ?? "");

/**
 * Returns a count, with a plus if it is a lower bound.
 * @param {FunctionStatus} status
 * @param {...("retrying" | "held" | "parked")} keys The counts to add up.
 */
function countText(status, ...keys) {
  const isLowerBound = keys.some((key) => status.lowerBounds?.includes(key));
  const sum = keys.reduce((total, key) => total + (status[key] ?? 0), 0);
  return `${sum.toLocaleString()}${isLowerBound ? "+" : ""}`;
}

/**
 * @param {FunctionStatus} status
 * @param {View} view
 */
function viewCount(status, view) {
  if (view === "parked") return countText(status, "parked");
  return status.stateTable && status.held !== undefined ? countText(status, "retrying", "held") : "";
}

/**
 * @param {FunctionStatus} status
 * @param {"retrying" | "held"} key
 */
function countSentence(status, key) {
  const count = status[key] ?? 0;
  const isLowerBound = status.lowerBounds?.includes(key);
  if (count === 0 && !isLowerBound) return "";
  const sentence = `${counted(count)} ${count === 1 ? "is" : "are"} ${key}.`;
  return isLowerBound ? `At least ${sentence}` : sentence;
}

/** @param {Details} status */
function rateSentence({ learnedRate }) {
  if (!learnedRate || areStatusesStale) return "";
  return `The learned rate is ${learnedRate.toLocaleString()} ${learnedRate === 1 ? "call" : "calls"} a second.`;
}

/** @param {FunctionStatus} status */
function stateSentences(status) {
  const { since, until, kind, nextProbeAt = "" } = status;
  const counts = [countSentence(status, "held"), countSentence(status, "retrying"), rateSentence(status)];
  const nextProbe = () => `Next probe ${timeUntil(nextProbeAt, "is due")}.`;
  switch (shownState(status)) {
    case "breakerOpen":
      return [`The breaker has been open for ${timeSince(since)}: ${kind}.`, ...counts, nextProbe()];
    case "throttled":
      return [`The API has throttled every call for ${timeSince(since)}: ${kind}.`, ...counts, nextProbe()];
    case "pausing":
      return ["The function is pausing. Calls can still start for up to 5 s.", ...counts];
    case "paused":
      return [
        `The function has been paused for ${timeSince(since)}.`,
        ...counts,
        until ? `It resumes ${timeUntil(until, "now")}.` : "It stays paused until you resume it.",
      ];
    case "rampingUp":
      return [`The function has been ramping up for ${timeSince(since)}.`, ...counts];
    case "running":
      return ["The function is running.", ...counts];
    default:
      return ["The function's state is unknown.", ...counts];
  }
}

/** @param {FunctionStatus} status */
function stateNote({ state: functionState, stateTable, stateError, queue, queued }) {
  const onQueue = `The queue ${queue} has about ${counted(queued)}, including retries.`;
  if (functionState === "breakerOpen") {
    return `The breaker closes by itself when a probe succeeds. Resume closes it now. ${onQueue}`;
  }
  if (functionState === "throttled") {
    return `Calls start again by themselves when a probe succeeds. Resume starts them now. ${onQueue}`;
  }
  if (functionState === "paused") return `Calls that had already started can finish. ${onQueue}`;
  if (stateTable) return stateError ?? onQueue;
  return (
    `${onQueue} A state table would let you see why they wait, retry or cancel them, pause the ` +
    'function, and share its breaker. Add "stateTable": "requeue" under requeue.defaults in ' +
    "host.json."
  );
}

function drawState() {
  const status = currentStatus();
  byId("state").hidden = byId("views").hidden = !status;
  if (!status) return;
  byId("state").dataset.state = shownState(status);
  setText("state-text", joinSentences(stateSentences(status)));
  setText("state-note", stateNote(status));
  byId("pause").hidden = byId("resume").hidden = !status.stateTable;
  setText("pause", status.state === "paused" ? "Change the pause…" : "Pause…");
  input("resume").disabled = ["running", "rampingUp"].includes(shownState(status));
  byId("resume").className = status.state === "paused" ? "primary" : "";
  byId("view-keys").hidden = !hasKeys(status);
  byId("view-keys").ariaPressed = String(state.showsKeys);
  for (const view of VIEWS) {
    byId(`view-${view}`).ariaPressed = String(view === state.view && !state.showsKeys);
    setText(`count-${view}`, viewCount(status, view));
  }
  byId("outdated").classList.toggle("invisible", !isListOutdated(status));
}

/**
 * A retry that runs and fails again leaves the counts as they were, so due times matter too.
 * @param {FunctionStatus} status
 */
function isListOutdated(status) {
  if (!state.loaded) return false;
  const { status: before, at } = state.loaded;
  if (state.view === "parked") return before?.parked !== status.parked;
  const dueTimes = state.messages.map(({ dueAt = "" }) => Date.parse(dueAt));
  return (
    before?.retrying !== status.retrying ||
    before?.held !== status.held ||
    dueTimes.some((time) => at < time && time <= serverNow())
  );
}

function drawFunctions() {
  const tabs = byId("functions");
  if (tabs.childElementCount !== statuses.length) {
    const newTab = () => createElement("button", {}, createElement("strong", {}), span("muted"));
    tabs.replaceChildren(...statuses.map(newTab));
  }
  statuses.forEach((status, index) => {
    const tab = /** @type {HTMLButtonElement} */ (tabs.children[index]);
    const waiting = viewCount(status, "waiting");
    const facts = [
      STATE_NAMES[shownState(status)],
      waiting ? `${waiting} waiting` : `${status.queued.toLocaleString()} queued`,
      `${viewCount(status, "parked")} parked`,
    ];
    // Functions that take turns can be a while out of date.
    const readAt = new Date(statusRequests.get(status)?.at ?? 0);
    if (statuses.length > POLL_SIZE) facts.push(`as of ${readAt.toTimeString().slice(0, 8)}`);
    setTextOf(tab.firstElementChild, status.name);
    setTextOf(tab.lastElementChild, facts.join(" · "));
    tab.ariaCurrent = String(status.name === state.name);
    tab.onclick = () => show({ name: status.name, view: firstView(status) });
  });
}

/** Numbers each request, so that a slow response cannot overwrite a later one. */
let latestStatusRequest = 0;

/** @type {WeakMap<FunctionStatus, {request: number, at: number}>} Where each status came from. */
const statusRequests = new WeakMap();

/** @param {FunctionStatus} status */
const requestOf = (status) => statusRequests.get(status)?.request ?? 0;

/**
 * @param {string[]} names If there are none, every function is read.
 * @param {number} [timeout]
 */
async function loadStatuses(names, timeout) {
  const request = ++latestStatusRequest;
  try {
    const { functions } = await api.functions(statuses.length > POLL_SIZE ? names : [], timeout);
    for (const status of functions) {
      const index = statuses.findIndex(({ name }) => name === status.name);
      statusRequests.set(status, { request, at: serverNow() });
      if (index < 0) statuses.push(status);
      else if (requestOf(statuses[index]) < request) statuses[index] = status;
    }
    areStatusesStale = false;
    setText("stale", "");
  } catch (error) {
    areStatusesStale = true;
    throw error;
  } finally {
    drawFunctions();
    drawState();
  }
}

let isPolling = false;

/** Reads the current function, and those that have gone the longest without being read. */
async function poll() {
  if (document.hidden || isPolling || statuses.length === 0) return;
  isPolling = true;
  /** @param {FunctionStatus} status */
  const turn = (status) => (status.name === state.name ? 0 : requestOf(status));
  const due = [...statuses].sort((a, b) => turn(a) - turn(b)).slice(0, POLL_SIZE);
  try {
    await loadStatuses(due.map(({ name }) => name), POLL_TIMEOUT);
    if (state.showsKeys) await loadKeys();
    else fillEmptyWaitingView();
  } catch (error) {
    setText("stale", `The state and counts are out of date. ${errorMessage(error)}`);
  }
  isPolling = false;
}

/**
 * The headline shows the result. A banner would stay after someone else has changed the state.
 * @param {string} name
 * @param {"pause" | "resume"} route
 * @param {{for?: string, key?: Key}} body
 */
async function changeState(name, route, body) {
  notify("");
  await api.post(name, route, body).catch((error) => {
    const outcome = error instanceof Refusal ? "failed" : "may have failed";
    notify(`The ${route} of ${scopeName(name, body.key)} ${outcome}: ${errorMessage(error)}`, "bad");
  });
  // If this fails, the headline says that the state is unknown.
  await loadStatuses([name], POLL_TIMEOUT).catch(() => {});
  if (state.showsKeys) await load(loadView);
  rescueFocus(body.key === undefined ? "pause" : "view-keys");
}

/**
 * @param {string} name
 * @param {Key} [key]
 */
const scopeName = (name, key) => (key === undefined ? name : `the key “${keyLabel(key)}”`);

/** @param {Key} [key] Without one, the whole function is paused. */
function openPauseDialog(key) {
  const { name } = state;
  const status = key === undefined ? currentStatus() : listedKeys.find((it) => it.key === key);
  const verb = status?.state === "paused" ? "Change the pause of" : "Pause";
  setText("pause-title", `${verb} ${scopeName(name, key)}?`);
  byId("pause-form").onsubmit = (event) => {
    event.preventDefault();
    dialog("pause-dialog").close();
    changeState(name, "pause", { key, for: input("pause-for").value || undefined });
  };
  dialog("pause-dialog").showModal();
}

function startStatus() {
  byId("pause").onclick = () => openPauseDialog();
  byId("pause-cancel").onclick = () => dialog("pause-dialog").close();
  byId("resume").onclick = () => changeState(state.name, "resume", {});
  document.onvisibilitychange = poll;
  setInterval(poll, POLL_INTERVAL);
  setInterval(() => {
    drawFunctions();
    drawState();
    drawKeys();
    drawCountdowns();
  }, 1000);
}
