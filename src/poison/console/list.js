// Draws the groups, the messages and the selection of either view.
"use strict";

function drawGroups() {
  const list = byId("groups");
  const focused = [...list.querySelectorAll("button")].findIndex(
    (button) => button === document.activeElement,
  );
  const rows = state.groups.map((group) => {
    const { count, ...cause } = group;
    const { kind } = cause;
    /**
     * @param {Verb} verb
     * @param {string} className
     */
    const actionButton = (verb, className) => {
      const { label } = CHANGES[verb];
      const standing = cause.state ?? `parked as ${cause.reason}`;
      const description = `Every message that is ${standing}, of kind ${kind}.`;
      // The selection ends at the time of the click, because a message that arrives while the
      // dialog is open is not in the count that the user confirms.
      const onclick = () =>
        confirmChange(verb, { ...cause, until: new Date(serverNow()).toISOString() }, description);
      return createElement(
        "button",
        { className, onclick, ariaLabel: `${label} all ${cause.state ? `${cause.state} ` : ""}of kind ${kind}` },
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
        span("clip muted", describeCause(cause)),
      ),
    );
    return createElement(
      "li",
      {},
      filterButton,
      ...(cause.state === "held" ? [] : [actionButton(VERBS[state.view].run, "")]),
      actionButton(VERBS[state.view].stop, "danger"),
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
      : span("clip muted", attempts || !parkedAt ? counted(attempts, "attempt") : "");
    const open = createElement(
      "button",
      { className: "plain grow", onclick: () => openDetail(message) },
      span("", span("clip mono", preview(message)), span("clip muted", id)),
      span(
        "",
        span("clip", kind),
        span("clip muted", history.at(-1)?.message ?? describeCause(message)),
      ),
      span("when", span("clip", parkedAt ? formatTime(parkedAt) : countdown(message)), note),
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
  for (const [role, verb] of Object.entries(VERBS[state.view])) {
    Object.assign(input(`${role}-selected`), {
      disabled: selected === 0,
      textContent: `${CHANGES[verb].label}…`,
      onclick: () => confirmChange(verb, { ids: [...state.selected] }, "The selected messages."),
    });
  }
}
