// The two dialogs: a message's details, and the confirmation of a replay or discard.
"use strict";

/** Numbers each confirmation, so that a slow dry run cannot update a later dialog. */
let latestConfirmation = 0;

/**
 * Counts the selected messages, and replays or discards them if the user confirms.
 * @param {"replay" | "discard"} verb
 * @param {Selector & {payload?: string}} selector
 * @param {string} description A sentence that describes the selection.
 */
async function confirmChange(verb, selector, description) {
  const { name } = state;
  const confirmation = ++latestConfirmation;
  const submit = input("confirm-submit");
  const label = verb === "replay" ? "Replay" : "Discard";
  const effect =
    verb === "replay"
      ? "A replay starts again at attempt 1, with the same id."
      : "A discard cannot be undone.";
  Object.assign(submit, {
    disabled: true,
    textContent: label,
    className: verb === "replay" ? "primary" : "danger",
  });
  byId("rate-row").hidden = true;
  setText("confirm-title", "Counting…");
  setText("confirm-text", `${description} ${effect}`);
  setText("confirm-error", "");
  dialog("confirm").showModal();
  try {
    const dryRun = await api.change(name, verb, { ...selector, dryRun: true });
    if (confirmation !== latestConfirmation) return;
    const count = dryRun.replayed ?? dryRun.discarded ?? 0;
    setText(
      "confirm-title",
      count ? `${label} ${counted(count)}?` : `There is nothing to ${verb}.`,
    );
    const skipReason = verb === "replay" ? "with no usable payload" : "whose blob may still exist";
    const text = byId("confirm-text");
    if (dryRun.skipped) text.append(` ${counted(dryRun.skipped)} ${skipReason} will stay parked.`);
    if (!dryRun.complete) {
      text.append(" The count may be incomplete. At most this many will be changed.");
    }
    byId("rate-row").hidden = verb === "discard" || count < 2;
    submit.disabled = count === 0;
    byId("confirm-form").onsubmit = (event) => {
      event.preventDefault();
      applyChange(name, verb, selector, count, dryRun.skipped ?? 0);
    };
  } catch (error) {
    setText("confirm-title", "The messages could not be counted.");
    setText("confirm-error", errorMessage(error));
  }
}

/**
 * Calls the route until `count` messages are processed, because one call stops after a minute.
 * @param {string} name
 * @param {"replay" | "discard"} verb
 * @param {Selector} selector
 * @param {number} count
 * @param {number} skipped
 */
async function applyChange(name, verb, selector, count, skipped) {
  // An empty field is NaN, which means no limit.
  const rate = input("rate").valueAsNumber || undefined;
  const ratePerSecond = byId("rate-row").hidden ? undefined : rate;
  const pastTense = verb === "replay" ? "Replayed" : "Discarded";
  let done = 0;
  /** @type {string | undefined} */
  let startAt;
  let failure = "";
  input("confirm-submit").disabled = input("confirm-cancel").disabled = true;
  try {
    while (done < count) {
      setText(
        "confirm-title",
        `${pastTense} ${done.toLocaleString()} of ${count.toLocaleString()}…`,
      );
      const limit = count - done + skipped;
      const response = await api.change(name, verb, { ...selector, limit, ratePerSecond, startAt });
      const processed = response.replayed ?? response.discarded ?? 0;
      done += processed;
      startAt = response.nextAt;
      if (response.complete || processed === 0) break;
    }
  } catch (error) {
    failure = errorMessage(error);
  }
  input("confirm-cancel").disabled = false;
  dialog("confirm").close();
  dialog("detail").close();
  await refresh();
  const schedule = startAt ? ` They reach the queue by ${formatTime(startAt, "2-digit")}.` : "";
  setText("status", `${pastTense} ${counted(done)}.${schedule}`);
  if (failure) setText("error", failure);
}

/** @param {Message} message */
async function openDetail(message) {
  const editor = /** @type {HTMLTextAreaElement} */ (byId("editor"));
  const selector = { ids: [message.id] };
  /** @param {boolean} editing */
  const render = (editing) => {
    const { format, text } = formatPayload(message);
    setText("payload-format", editing ? "editing" : format);
    setText("payload", text);
    setText("detail-edit", editing ? "Undo the edit" : "Edit");
    setText("detail-replay", editing ? "Replay edited…" : "Replay…");
    editor.value = message.payload ?? "";
    editor.hidden = !editing;
    byId("payload").hidden = editing;
    byId("detail-edit").hidden =
      message.payloadBase64 !== undefined || message.payloadBlob !== undefined;
    if (editing) editor.focus();
  };
  byId("detail-edit").onclick = () => render(editor.hidden === true);
  byId("detail-discard").onclick = () => confirmChange("discard", selector, "This message.");
  byId("detail-replay").onclick = () =>
    editor.hidden
      ? confirmChange("replay", selector, "This message.")
      : confirmChange(
          "replay",
          { ...selector, payload: editor.value },
          "This message, with the edited payload.",
        );

  const facts = [`Parked ${formatTime(message.parkedAt)}`, describeReason(message.reason)];
  if (message.replays) facts.push(`replayed ${counted(message.replays, "time")}`);
  if (message.expiresAt) facts.push(`expires ${formatTime(message.expiresAt)} unless it is swept`);
  setText("detail-id", message.id);
  setText("detail-summary", facts.join(" · "));
  const attempts = message.history.map(({ attempt, at, kind, message: error }) =>
    createElement(
      "li",
      {},
      createElement("strong", {}, `${attempt}. ${kind}`),
      span("muted", formatTime(at, "2-digit")),
      span("", error),
    ),
  );
  byId("attempts").replaceChildren(
    ...(attempts.length ? attempts : [span("muted", "No failures were recorded.")]),
  );
  render(false);
  dialog("detail").showModal();

  if (!message.payloadBlob) return;
  const isStillOpen = () => byId("detail-id").textContent === message.id;
  try {
    const [loaded] = (await api.messages(state.name, selector)).messages;
    if (!loaded) throw new Error("The message is no longer parked, or another scan has hidden it.");
    message = loaded;
    if (isStillOpen()) render(false);
  } catch (error) {
    if (isStillOpen()) setText("payload", errorMessage(error));
  }
}
