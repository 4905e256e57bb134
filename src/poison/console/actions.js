// The four changes to messages, and the dialog that confirms them.
"use strict";

/**
 * @typedef {object} Change
 * @property {string} route
 * @property {"replayed" | "discarded" | "retried" | "parked"} field The count in its response.
 * @property {string} label
 * @property {string} verb
 * @property {string} pastTense
 * @property {string} effect
 * @property {string} skipped Completes "2 messages …".
 * @property {boolean} runs Whether the messages then run, optionally at a rate.
 */

/** @type {Record<Verb, Change>} */
const CHANGES = {
  replay: {
    route: "replay",
    field: "replayed",
    label: "Replay",
    verb: "Replay",
    pastTense: "Replayed",
    effect: "A replay starts again at attempt 1, with the same id.",
    skipped: "with no usable payload will stay parked.",
    runs: true,
  },
  discard: {
    route: "discard",
    field: "discarded",
    label: "Discard",
    verb: "Discard",
    pastTense: "Discarded",
    effect: "A discard cannot be undone.",
    skipped: "whose blob may still exist will stay parked.",
    runs: false,
  },
  retry: {
    route: "waiting/retry",
    field: "retried",
    label: "Retry now",
    verb: "Retry",
    pastTense: "Retried",
    effect: "The next attempt runs without waiting for its delay.",
    skipped: "will be skipped: held until Resume or a successful probe, or no longer waiting.",
    runs: true,
  },
  park: {
    route: "waiting/park",
    field: "parked",
    label: "Cancel",
    verb: "Cancel",
    pastTense: "Cancelled and parked",
    effect: "A cancelled message is parked, and does not run unless you replay it.",
    skipped: "can no longer be cancelled, and may still run.",
    runs: false,
  },
};

/**
 * Each view's two changes: the one that runs messages, and the one that stops them.
 * @type {Record<View, {run: Verb, stop: Verb}>}
 */
const VERBS = {
  parked: { run: "replay", stop: "discard" },
  waiting: { run: "retry", stop: "park" },
};

/** Numbers each confirmation, so that a slow dry run cannot update a later dialog. */
let latestConfirmation = 0;

/**
 * Counts the selected messages, and changes them if the user confirms.
 * @param {Verb} verb
 * @param {Selector & {payload?: string}} selector
 * @param {string} description A sentence that describes the selection.
 */
async function confirmChange(verb, selector, description) {
  const { name } = state;
  const change = CHANGES[verb];
  const confirmation = ++latestConfirmation;
  const submit = input("confirm-submit");
  // Two buttons that both say Cancel would mean opposite things.
  const isCancel = verb === "park";
  Object.assign(submit, {
    disabled: true,
    textContent: isCancel ? "Cancel and park" : change.label,
    className: change.runs ? "primary" : "danger",
  });
  setText("confirm-cancel", isCancel ? "Keep waiting" : "Cancel");
  byId("rate-row").hidden = true;
  setText("confirm-title", "Counting…");
  setText("confirm-text", `${description} ${change.effect}`);
  setText("confirm-error", "");
  dialog("confirm").showModal();
  try {
    const dryRun = await api.post(name, change.route, { ...selector, dryRun: true });
    if (confirmation !== latestConfirmation) return;
    const count = dryRun[change.field] ?? 0;
    const nothing = `There is nothing to ${change.verb.toLowerCase()}.`;
    setText("confirm-title", count ? `${change.verb} ${counted(count)}?` : nothing);
    const text = byId("confirm-text");
    if (dryRun.skipped) text.append(` ${counted(dryRun.skipped)} ${change.skipped}`);
    if (!dryRun.complete) {
      text.append(" The count may be incomplete. At most this many will be changed.");
    }
    if (count + (dryRun.skipped ?? 0) === 0 && state.view === "waiting") {
      text.append(" The selection is no longer waiting, and may have run.");
    }
    if (verb === "retry" && count && isHolding()) {
      text.append(" The function is not running, so it holds a retried message for now.");
    }
    byId("rate-row").hidden = !change.runs || count < 2;
    submit.disabled = count === 0;
    byId("confirm-form").onsubmit = (event) => {
      event.preventDefault();
      applyChange(name, change, selector, count, dryRun.skipped ?? 0);
    };
  } catch (error) {
    setText("confirm-title", "The messages could not be counted.");
    setText("confirm-error", errorMessage(error));
  }
}

/**
 * Calls the route until `count` messages are processed, because one call stops after a minute.
 * @param {string} name
 * @param {Change} change
 * @param {Selector} selector
 * @param {number} count
 * @param {number} skipped
 */
async function applyChange(name, { route, field, pastTense }, selector, count, skipped) {
  // An empty field is NaN, which means no limit.
  const rate = input("rate").valueAsNumber || undefined;
  const ratePerSecond = byId("rate-row").hidden ? undefined : rate;
  let done = 0;
  /** @type {Partial<ChangeResult>} */
  let last = {};
  let failure = "";
  input("confirm-submit").disabled = input("confirm-cancel").disabled = true;
  try {
    while (done < count) {
      setText(
        "confirm-title",
        `${pastTense} ${done.toLocaleString()} of ${count.toLocaleString()}…`,
      );
      const limit = count - done + skipped;
      const rest = { limit, ratePerSecond, startAt: last.nextAt, cursor: last.nextCursor };
      last = await api.post(name, route, { ...selector, ...rest });
      const processed = last[field] ?? 0;
      done += processed;
      if (last.complete || processed === 0) break;
    }
  } catch (error) {
    failure = errorMessage(error);
  }
  const wasWaiting = state.view === "waiting";
  input("confirm-cancel").disabled = false;
  dialog("confirm").close();
  dialog("detail").close();
  await refresh();
  const { nextAt } = last;
  const schedule = nextAt ? ` They reach the queue by ${formatTime(nextAt, "2-digit")}.` : "";
  setText("status", `${pastTense} ${counted(done)}.${schedule}`);
  if (!failure && wasWaiting && done < count) {
    failure = `Skipped ${counted(count - done)} that may still run, or may have run.`;
  }
  if (failure) setText("error", failure);
}
