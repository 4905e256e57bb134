// The view of a function's keys: which are stopped and why, and how many messages each holds.
"use strict";

/** @param {Key} key */
const keyLabel = (key) => (key === null ? "null (no key)" : key);

/** @param {WaitsFor} waitsFor */
const waitSentence = ({ what, id, number, until = "" }) =>
  ({
    retry: () => `It waits for the retry of ${id}, ${timeUntil(until, "which is due")}.`,
    number: () => `It waits for number ${number}, or goes on without it ${timeUntil(until, "soon")}.`,
    parked: () => `Its first message, ${id}, is parked. Replay or discard that, or resume the key without it.`,
  })[what]();

/** @param {KeyStatus} status */
function keySentences(status) {
  if (!status.waitsFor) return keyStateSentences(status);
  return [...(status.state === "running" ? [] : keyStateSentences(status)), waitSentence(status.waitsFor)];
}

/** @param {KeyStatus} status */
function keyStateSentences({ state: keyState, since = "", until, kind, nextProbeAt = "", learnedRate }) {
  const nextProbe = () => `Next probe ${timeUntil(nextProbeAt, "is due")}.`;
  const rate = rateSentence({ learnedRate });
  switch (keyState) {
    case "breakerOpen":
      return [`The breaker has been open for ${timeSince(since)}: ${kind}.`, nextProbe(), rate];
    case "throttled":
      return [`Every call has been throttled for ${timeSince(since)}: ${kind}.`, nextProbe(), rate];
    case "paused":
      return [`Paused for ${timeSince(since)}.`, until && `It resumes ${timeUntil(until, "now")}.`];
    case "rampingUp":
      return [`Ramping up for ${timeSince(since)}.`, rate];
    default:
      return [isHolding() ? "It waits for the function." : "It waits for its turn or a slot.", rate];
  }
}

/** @type {KeyStatus[]} */
let listedKeys = [];

/** @type {Map<Key, HTMLLIElement>} A key keeps its row, so that a refresh leaves the focus alone. */
let keyRows = new Map();

/**
 * @param {string} name
 * @param {Key} key
 */
function createKeyRow(name, key) {
  const label = visible(keyLabel(key));
  const open = createElement(
    "button",
    {
      className: "plain grow",
      title: "List its waiting messages",
      onclick: () => show({ name, view: "waiting", key }),
    },
    span("count"),
    span("", createElement("strong", { className: "clip" }, keyLabel(key)), span("muted")),
  );
  const pause = { ariaLabel: `Pause ${label}`, onclick: () => openPauseDialog(key) };
  const resume = { ariaLabel: `Resume ${label}`, onclick: () => changeState(name, "resume", { key }) };
  return createElement(
    "li",
    {},
    open,
    createElement("button", pause, "Pause…"),
    createElement("button", resume, "Resume"),
  );
}

function drawKeys() {
  const list = byId("key-list");
  const rows = listedKeys.map((status) => {
    const row = keyRows.get(status.key) ?? createKeyRow(state.name, status.key);
    row.dataset.state = status.state;
    setTextOf(row.querySelector(".count"), status.held.toLocaleString());
    setTextOf(row.querySelector(".muted"), joinSentences(keySentences(status)));
    const resume = /** @type {HTMLButtonElement} */ (row.lastElementChild);
    resume.disabled = ["running", "rampingUp"].includes(status.state);
    return /** @type {const} */ ([status.key, row]);
  });
  keyRows = new Map(rows);
  const focused = document.activeElement;
  if (rows.length !== list.childElementCount || rows.some(([, row], index) => list.children[index] !== row)) {
    list.replaceChildren(...keyRows.values());
    if (focused instanceof HTMLElement && list.contains(focused)) focused.focus({ preventScroll: true });
  }
}

function clearKeys() {
  listedKeys = [];
  drawKeys();
  byId("no-keys").hidden = byId("more-keys").hidden = true;
}

/** Numbers each request, so that a slow response cannot overwrite a later one. */
let latestKeysRequest = 0;

async function loadKeys() {
  const [request, { name }] = [++latestKeysRequest, state];
  const { keys, complete } = await api.keys(name);
  if (request !== latestKeysRequest || name !== state.name || !state.showsKeys) return;
  listedKeys = keys;
  drawKeys();
  byId("no-keys").hidden = keys.length > 0;
  byId("more-keys").hidden = complete;
}

/** Shows which key the lists are limited to. */
function drawKeyFilter() {
  const { key } = state;
  byId("key-filter").hidden = key === undefined;
  if (key !== undefined) setText("key-filter-name", keyLabel(key));
}

function startKeys() {
  byId("view-keys").onclick = () => show({ name: state.name, view: state.view, showsKeys: true });
  byId("all-keys").onclick = () => {
    show({ name: state.name, view: state.view });
    rescueFocus(`view-${state.view}`);
  };
  byId("key-form").onsubmit = (event) => {
    event.preventDefault();
    const key = input("key-name").value;
    if (event.submitter?.id === "key-pause") openPauseDialog(key);
    else show({ name: state.name, view: "waiting", key });
  };
}
