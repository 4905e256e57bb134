// The page's state and rendering.
"use strict";

const PAGE_SIZE = 100;

const state = {
  name: "",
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
function load(task) {
  lastLoad = lastLoad.then(async () => {
    for (const banner of ["status", "error"]) setText(banner, "");
    document.body.ariaBusy = "true";
    byId("loading").hidden = !byId("content").hidden;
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
    byId("empty").hidden = true;
    const { functions } = await api.functions();
    state.name ||= (functions.find(({ parked }) => parked) ?? functions[0])?.name ?? "";
    byId("functions").replaceChildren(...functions.map(functionTab));
    if (!state.name) throw new Error("This app has no queue function.");

    const { groups, timeline, complete, otherQueues = {} } = await api.groups(state.name);
    state.groups = groups;
    state.group = groups.find(
      ({ reason, kind }) => reason === state.group?.reason && kind === state.group.kind,
    );
    drawCoverage(complete, otherQueues);
    drawChart(timeline);
    await loadMessages();
    byId("empty").hidden = groups.length > 0 || !complete;
    byId("content").hidden = groups.length === 0;
  });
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
      "scan in a minute. Refresh, or use `requeue poison`.",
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

async function loadMessages() {
  const { name, group, search, limit } = state;
  const query = { ...(group && { reason: group.reason, kind: group.kind }), limit, blobs: false };
  let found = await api.messages(name, search ? { ...query, contains: search } : query);
  if (search && found.messages.length === 0 && !search.includes(",")) {
    found = await api.messages(name, { ...query, ids: [search] });
  }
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
  load(loadMessages);
}

/** @param {Counts} counts */
function functionTab({ name, queue, queued, parked }) {
  const onclick = () => {
    Object.assign(state, {
      name,
      group: undefined,
      search: "",
      limit: PAGE_SIZE,
      selected: new Set(),
    });
    input("search").value = "";
    byId("content").hidden = true;
    refresh();
  };
  const waiting = `${queued.toLocaleString()} waiting on ${queue}`;
  const counts = `${parked.toLocaleString()} parked · ${waiting}`;
  return createElement(
    "button",
    { onclick, ariaCurrent: String(name === state.name) },
    createElement("strong", {}, name),
    span("muted", counts),
  );
}

function drawGroups() {
  const list = byId("groups");
  const focused = [...list.querySelectorAll("button")].findIndex(
    (button) => button === document.activeElement,
  );
  const rows = state.groups.map((group) => {
    const { reason, kind, count } = group;
    /**
     * @param {"replay" | "discard"} verb
     * @param {string} label
     * @param {string} className
     */
    const actionButton = (verb, label, className) => {
      const description = `Every message that is parked as ${reason}, of kind ${kind}.`;
      // The selection ends at the time of the click, because a message that is parked while the
      // dialog is open is not in the count that the user confirms.
      const onclick = () =>
        confirmChange(verb, { reason, kind, until: new Date().toISOString() }, description);
      return createElement(
        "button",
        { className, onclick, ariaLabel: `${label} all of kind ${kind}` },
        `${label}…`,
      );
    };
    const onclick = () => applyFilter({ group: group === state.group ? undefined : group });
    const filterButton = createElement(
      "button",
      {
        className: "plain grow",
        onclick,
        ariaPressed: String(group === state.group),
        title: "List these messages",
      },
      span("count", count.toLocaleString()),
      span(
        "",
        createElement("strong", { className: "clip" }, kind),
        span("clip muted", describeReason(reason)),
      ),
    );
    return createElement(
      "li",
      {},
      filterButton,
      actionButton("replay", "Replay", ""),
      actionButton("discard", "Discard", "danger"),
    );
  });
  list.replaceChildren(...rows);
  list.querySelectorAll("button")[focused]?.focus();
}

function drawMessages() {
  const rows = state.messages.map((message) => {
    const { id, kind, attempts, parkedAt, expiresAt, history } = message;
    const checkbox = createElement("input", {
      type: "checkbox",
      checked: state.selected.has(id),
      ariaLabel: `Select ${id}`,
    });
    checkbox.onchange = () => {
      if (checkbox.checked) state.selected.add(id);
      else state.selected.delete(id);
      drawSelection();
    };
    const note = expiresAt
      ? span("expires", `expires ${formatTime(expiresAt)}`)
      : span("clip muted", attempts ? counted(attempts, "attempt") : "");
    const open = createElement(
      "button",
      { className: "plain grow", onclick: () => openDetail(message) },
      span("", span("clip mono", preview(message)), span("clip muted", id)),
      span(
        "",
        span("clip", kind),
        span("clip muted", history.at(-1)?.message ?? describeReason(message.reason)),
      ),
      span("when", span("clip", formatTime(parkedAt)), note),
    );
    return createElement("li", {}, checkbox, open);
  });
  byId("messages").replaceChildren(...rows);
  drawSelection();
}

function drawSelection() {
  const selected = state.selected.size;
  const listed = new Set(state.messages.map(({ id }) => id)).size;
  setText(
    "selected",
    selected
      ? `${selected.toLocaleString()} selected`
      : `Select the ${listed.toLocaleString()} shown`,
  );
  Object.assign(input("select-all"), {
    checked: selected > 0 && selected === listed,
    indeterminate: selected > 0 && selected < listed,
  });
  input("replay-selected").disabled = input("discard-selected").disabled = selected === 0;
}

byId("refresh").onclick = refresh;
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
byId("replay-selected").onclick = () =>
  confirmChange("replay", { ids: [...state.selected] }, "The selected messages.");
byId("discard-selected").onclick = () =>
  confirmChange("discard", { ids: [...state.selected] }, "The selected messages.");
byId("detail-close").onclick = () => dialog("detail").close();
byId("confirm-cancel").onclick = () => dialog("confirm").close();
refresh();
