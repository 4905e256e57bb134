// Draws the groups, the messages and the selection of either view.
"use strict";

/**
 * @param {Cause} a
 * @param {Cause} [b]
 */
const isSameCause = (a, b) => a.kind === b?.kind && a.reason === b.reason && a.state === b.state;

/** @param {Scope} scope */
function drawGroups(scope) {
  const [list, { key }] = [byId("groups"), state];
  const focused = [...list.querySelectorAll("button")].findIndex(
    (button) => button === document.activeElement,
  );
  const rows = state.groups.map(({ count, ...cause }) => {
    const kind = kindLabel(cause.kind);
    const isListed = isSameCause(cause, state.cause);
    /**
     * @param {Verb} verb
     * @param {string} className
     */
    const actionButton = (verb, className) => {
      const { label } = CHANGES[verb];
      const standing = cause.state ?? `parked as ${cause.reason}`;
      const onclick = () => {
        const description = joinSentences([
          `Every message that is ${standing}, ${describeKind(cause.kind)}.`,
          key !== undefined && `Only those with the key “${keyLabel(key)}”.`,
          state.search && `This ignores the search for “${state.search}”.`,
        ]);
        confirmChange(verb, { ...scope, selector: { ...cause, key }, description });
      };
      const name = joinSentences([label, "all", cause.state, describeKind(cause.kind)]);
      return createElement("button", { className, onclick, ariaLabel: name }, `${label}…`);
    };
    const onclick = () => applyFilter({ cause: isListed ? undefined : cause });
    const filterButton = createElement(
      "button",
      {
        className: "plain grow",
        onclick,
        ariaPressed: String(isListed),
        title: "List these messages",
      },
      span("count", count.toLocaleString()),
      span(
        "",
        createElement("strong", { className: "clip" }, kind),
        span("clip muted", describeCause(cause)),
      ),
    );
    return createElement(
      "li",
      {},
      filterButton,
      ...(cause.state === "held" ? [] : [actionButton(VERBS[scope.view].run, "")]),
      actionButton(VERBS[scope.view].stop, "danger"),
    );
  });
  list.replaceChildren(...rows);
  list.querySelectorAll("button")[focused]?.focus();
}

/** @param {Scope} scope */
function drawMessages(scope) {
  const rows = state.messages.map((message) => {
    const { id, ref, key, kind, attempts, parkedAt, expiresAt, history } = message;
    const checkbox = createElement("input", {
      type: "checkbox",
      checked: state.selected.has(ref),
      ariaLabel: `Select ${id}`,
    });
    checkbox.onchange = () => {
      if (checkbox.checked) state.selected.add(ref);
      else state.selected.delete(ref);
      drawSelection(scope);
    };
    const note = expiresAt
      ? span("expires", `expires ${formatTime(expiresAt)}`)
      : span("clip muted", attempts || !parkedAt ? counted(attempts, "attempt") : "");
    const open = createElement(
      "button",
      { className: "plain grow", onclick: () => openDetail(scope, message) },
      span(
        "",
        span("clip mono", preview(message)),
        span("clip muted", key === undefined ? id : `${keyLabel(key)} · ${id}`),
      ),
      span(
        "",
        span("clip", kindLabel(kind)),
        span("clip muted", history.at(-1)?.message ?? describeCause(message)),
      ),
      span("when", span("clip", parkedAt ? formatTime(parkedAt) : countdown(message)), note),
    );
    return createElement("li", {}, checkbox, open);
  });
  byId("messages").replaceChildren(...rows);
  byId("select-all").onchange = () => {
    const selected = input("select-all").checked ? state.messages : [];
    state.selected = new Set(selected.map(({ ref }) => ref));
    drawMessages(scope);
  };
  drawSelection(scope);
}

/** @param {Scope} scope */
function drawSelection(scope) {
  const selected = state.selected.size;
  const listed = state.messages.length;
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
  const selector = { refs: [...state.selected] };
  const target = { ...scope, selector, description: "The selected messages." };
  for (const [role, verb] of Object.entries(VERBS[scope.view])) {
    Object.assign(input(`${role}-selected`), {
      disabled: selected === 0,
      textContent: `${CHANGES[verb].label}…`,
      onclick: () => confirmChange(verb, target),
    });
  }
}

/**
 * Keeps each message selected that is still listed, even if it has failed again in the meantime.
 * @param {Message[]} messages The new list.
 */
function carrySelection(messages) {
  const [before, after] = [state.messages, messages].map((it) => new Set(it.map(({ ref }) => ref)));
  // The references of one waiting message's copies differ in all but their last part.
  /** @param {string} ref */
  const fingerprint = (ref) => ref.split(".").at(-1);
  const movedOn = [...state.selected].filter((ref) => !after.has(ref)).map(fingerprint);
  /** @param {string} ref */
  const isSelected = (ref) => {
    if (before.has(ref)) return state.selected.has(ref);
    // Identical messages share a fingerprint, so each one selects only one of them.
    const index = movedOn.indexOf(fingerprint(ref));
    if (index >= 0) movedOn.splice(index, 1);
    return index >= 0;
  };
  state.selected = new Set([...after].filter(isSelected));
}

/**
 * @param {Scope} scope
 * @param {Listing} listing
 */
function drawList(scope, { messages, complete, nextCursor }) {
  const { cause, search } = state;
  carrySelection(messages);
  Object.assign(state, { messages, nextCursor });
  const title = ["Messages", cause && describeKind(cause.kind), search && `with “${search}”`];
  setText("list-title", joinSentences(title));
  setText("more-text", `Showing only ${counted(messages.length)}.`);
  byId("clear").hidden = !cause && !search;
  byId("more").hidden = complete;
  byId("no-match").hidden = messages.length > 0;
  drawGroups(scope);
  drawMessages(scope);
}

/**
 * Warns about messages that the page does not show.
 * @param {GroupsResult} result
 */
function drawCoverage({ complete, otherQueues = {} }) {
  const others = Object.entries(otherQueues);
  const warnings = [
    !complete &&
      "The results are incomplete: another scan is running, or there are too many messages to " +
        "scan in a minute. Refresh, or use the command line.",
    ...others.map(
      ([queue, count]) => `Not shown: ${counted(count)} parked from another queue, ${queue}.`,
    ),
    others.length && "If this queue was renamed, use `requeue poison --former-queue`.",
  ];
  setText("partial", joinSentences(warnings));
}
