// The dialog that counts a selection, asks, and shows the progress of the change.
"use strict";

/**
 * The messages that a button is for. It is fixed when the button is drawn, so it cannot come to
 * mean another function's messages.
 * @typedef {Scope & {selector: Selector, description: string, payload?: string}} Target
 */

/** Numbers each confirmation, so that a slow dry run cannot update a later dialog. */
let latestConfirmation = 0;

/** @type {AbortController | undefined} Stops the running change after its current call. */
let runningChange;

/**
 * @param {Verb} verb
 * @param {Target} target
 */
function openConfirmation(verb, { name, description }) {
  const change = CHANGES[verb];
  // Two buttons that both say Cancel would mean opposite things.
  const isCancel = verb === "park";
  Object.assign(input("confirm-submit"), {
    disabled: true,
    textContent: isCancel ? "Cancel and park" : change.label,
    className: change.runs ? "primary" : "danger",
  });
  setText("confirm-cancel", isCancel ? "Keep waiting" : "Cancel");
  setText("confirm-title", "Counting…");
  setText("confirm-function", name);
  setText("confirm-text", `${description} ${change.effect}`);
  for (const banner of ["confirm-warning", "confirm-error"]) setText(banner, "");
  byId("rate-row").hidden = byId("progress").hidden = true;
  byId("rate-note").hidden = verb !== "retry";
  input("rate").value = "";
  dialog("confirm").showModal();
}

/**
 * @param {Target} target
 * @param {ChangeResult} dryRun
 */
function editWarning({ payload }, { warning, refs = [] }) {
  if (payload !== undefined) return warning ? `Check the edit: ${warning}.` : "";
  const edited = refs.filter((ref) => isEdited(drafts.get(ref))).length;
  const fix = "To send an edit, open its message and choose Replay edited.";
  return edited ? `This drops your edit of ${counted(edited)}. ${fix}` : "";
}

/**
 * Counts the target's messages. If the user confirms, it changes exactly those that it counted.
 * @param {Verb} verb
 * @param {Target} target
 */
async function confirmChange(verb, target) {
  const { name, selector, description, payload } = target;
  const change = CHANGES[verb];
  const confirmation = ++latestConfirmation;
  openConfirmation(verb, target);
  const body = { ...selector, payload, dryRun: true, withRefs: true };
  const dryRun = await api
    .post(name, change.route, body)
    .catch((error) => /** @type {ChangeResult} */ ({ cause: errorMessage(error) }));
  if (confirmation !== latestConfirmation) return;
  if (dryRun.cause) {
    setText("confirm-title", "The messages could not be counted.");
    return setText("confirm-error", dryRun.cause);
  }
  const tally = newTally(dryRun);
  const { total } = tally;
  const nothing = `There is nothing to ${change.verb.toLowerCase()}.`;
  setText("confirm-title", total ? `${change.verb} ${counted(total)}?` : nothing);
  const sentences = [
    description,
    total && change.effect,
    ...skipSentences("This skips", change, dryRun),
    !dryRun.complete && "The count may be incomplete. At most this many will be changed.",
    verb === "retry" && total && isHolding() &&
      "The function is not running, so it holds a retried message for now.",
  ];
  setText("confirm-text", joinSentences(sentences));
  setText("confirm-warning", editWarning(target, dryRun));
  byId("rate-row").hidden = !change.runs || total < 2;
  input("confirm-submit").disabled = total === 0;
  byId("confirm-form").onsubmit = async (event) => {
    event.preventDefault();
    await runChange(change, target, tally);
    finishChange(change, target, tally, dryRun.refs ?? []);
  };
}

/**
 * @param {Change} change
 * @param {Target} target
 * @param {Tally} tally
 */
async function runChange(change, target, tally) {
  // An empty field is NaN, which means no limit.
  const ratePerSecond = input("rate").valueAsNumber || undefined;
  const { total } = tally;
  runningChange = new AbortController();
  input("confirm-submit").disabled = byId("rate-row").hidden = true;
  setText("confirm-cancel", "Stop");
  byId("confirm-cancel").focus();
  await applyChange(change, target, tally, ratePerSecond, () => {
    const { done, left } = tally;
    const share = `${done.toLocaleString()} of ${total.toLocaleString()}`;
    setText("confirm-title", `${change.pastTense} ${share}…`);
    Object.assign(byId("progress"), { hidden: false, max: total, value: total - left.length });
    return !runningChange?.signal.aborted;
  });
  runningChange = undefined;
  dialog("confirm").close();
}

/**
 * Reports a change that has ended, and updates the page.
 * @param {Change} change
 * @param {Target} target
 * @param {Tally} tally
 * @param {string[]} confirmed
 */
async function finishChange(change, { selector, payload }, tally, confirmed) {
  const { text, tone } = describeTally(change, tally);
  const left = new Set(tally.left);
  const reached = [...confirmed, ...(selector.refs ?? [])].filter((ref) => !left.has(ref));
  for (const ref of reached) state.selected.delete(ref);
  if (tally.stillParked) state.selected = new Set(tally.stillParked);
  if (payload !== undefined && tally.done === 0) {
    setText("detail-error", `${text} Your edit is still here.`);
    byId("detail-error").scrollIntoView({ block: "nearest" });
  } else {
    for (const ref of reached) drafts.delete(ref);
    dialog("detail").close();
    notify(text, tone);
  }
  await refresh([state.name]);
  rescueFocus("list-title", `view-${state.view}`);
}

/** Closes the dialog, or stops the change that is under way, which closes it on ending. */
function dismissConfirmation() {
  if (!runningChange) return dialog("confirm").close();
  runningChange.abort();
  setText("confirm-cancel", "Stopping…");
}

function startConfirmations() {
  byId("confirm-cancel").onclick = dismissConfirmation;
  dialog("confirm").oncancel = (event) => {
    event.preventDefault();
    dismissConfirmation();
  };
  // A browser closes a dialog at the second Esc, whatever its handler says.
  dialog("confirm").onclose = () => runningChange && dialog("confirm").showModal();
}
