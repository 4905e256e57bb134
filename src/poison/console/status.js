// Each function's state and counts, which refresh by themselves, and Pause and Resume.
//
// A refresh reads only counts and changes only text, so it leaves focus and selections alone.
"use strict";

const POLL_INTERVAL = 5000;

const STATE_NAMES = {
  running: "running",
  paused: "paused",
  breakerOpen: "breaker open",
  rampingUp: "ramping up",
};

/** @type {FunctionStatus[]} */
let statuses = [];

/** Numbers each request, so that a slow response cannot overwrite a later one. */
let latestStatusRequest = 0;

const currentStatus = () => statuses.find(({ name }) => name === state.name);

const isHolding = () => ["paused", "breakerOpen"].includes(currentStatus()?.state ?? "");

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
  return status.stateTable && status.state ? countText(status, "retrying", "held") : "";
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

/** @param {FunctionStatus} status */
function stateSentences(status) {
  const { since, until, kind, nextProbeAt = "" } = status;
  const counts = [countSentence(status, "held"), countSentence(status, "retrying")];
  switch (status.state) {
    case "breakerOpen":
      return [
        `The breaker has been open for ${timeSince(since)}: ${kind}.`,
        ...counts,
        `Next probe ${timeUntil(nextProbeAt, "is due")}.`,
      ];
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
      return ["The function's state is unknown."];
  }
}

/** @param {FunctionStatus} status */
function stateNote({ state: functionState, stateTable, stateError, queue, queued }) {
  const onQueue = `The queue ${queue} has about ${counted(queued)}, including retries.`;
  if (functionState === "breakerOpen") {
    return `The breaker closes by itself when a probe succeeds. Resume closes it now. ${onQueue}`;
  }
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
  byId("state").dataset.state = status.state ?? "unknown";
  setText("state-text", stateSentences(status).filter(Boolean).join(" "));
  setText("state-note", stateNote(status));
  byId("pause").hidden = byId("resume").hidden = !status.stateTable;
  input("pause").disabled = status.state === "paused";
  input("resume").disabled = status.state === "running" || status.state === "rampingUp";
  byId("resume").className = status.state === "paused" ? "primary" : "";
  for (const view of VIEWS) {
    byId(`view-${view}`).ariaPressed = String(view === state.view);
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
      status.state ? STATE_NAMES[status.state] : "state unknown",
      waiting ? `${waiting} waiting` : `${status.queued.toLocaleString()} queued`,
      `${viewCount(status, "parked")} parked`,
    ];
    [status.name, facts.join(" · ")].forEach((text, part) => {
      /** @type {Element} */ (tab.children[part]).textContent = text;
    });
    tab.ariaCurrent = String(status.name === state.name);
    tab.onclick = () => show(status.name, firstView(status));
  });
}

async function loadStatuses() {
  const request = ++latestStatusRequest;
  const { functions } = await api.functions();
  if (request !== latestStatusRequest && statuses.length) return;
  statuses = functions;
  setText("stale", "");
  drawFunctions();
  drawState();
}

let isPolling = false;

async function poll() {
  if (document.hidden || isPolling) return;
  isPolling = true;
  try {
    await loadStatuses();
    fillEmptyWaitingView();
  } catch (error) {
    setText("stale", `The state and counts are out of date. ${errorMessage(error)}`);
  }
  isPolling = false;
}

/**
 * @param {"pause" | "resume"} route
 * @param {{for?: string}} body
 */
function changeState(route, body) {
  const { name } = state;
  return load(async () => {
    await api.post(name, route, body);
    const pastTense = route === "pause" ? "Paused" : "Resumed";
    setText("status", `${pastTense} ${name}. Every instance follows within 5 s.`);
    await loadStatuses();
  });
}

function startStatus() {
  byId("pause").onclick = () => {
    setText("pause-title", `Pause ${state.name}?`);
    dialog("pause-dialog").showModal();
  };
  byId("pause-cancel").onclick = () => dialog("pause-dialog").close();
  byId("pause-form").onsubmit = (event) => {
    event.preventDefault();
    dialog("pause-dialog").close();
    changeState("pause", { for: input("pause-for").value || undefined });
  };
  byId("resume").onclick = () => changeState("resume", {});
  document.onvisibilitychange = poll;
  setInterval(poll, POLL_INTERVAL);
  setInterval(() => {
    drawState();
    drawCountdowns();
  }, 1000);
}
