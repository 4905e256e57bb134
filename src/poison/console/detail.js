// The dialog with one message's payload, properties and attempts.
"use strict";

/** @param {Message} message */
function renderProperties({ properties, propertiesBlob, propertiesGone }) {
  const { applicationProperties = {}, ...system } = properties ?? {};
  const rows = [
    ...Object.entries(system).map(([name, value]) => [`sys.${name.replace(/^./, (it) => it.toUpperCase())}`, value]),
    ...Object.entries(applicationProperties),
  ];
  if (propertiesBlob) rows.push(["In a blob", propertiesBlob]);
  if (propertiesGone) rows.push(["In a blob", "It is gone."]);
  byId("properties-section").hidden = rows.length === 0;
  byId("properties").replaceChildren(
    ...rows.flatMap(([name, value]) => [
      createElement("dt", { className: "muted" }, String(name)),
      createElement("dd", { className: "mono" }, String(value)),
    ]),
  );
}

/** @param {Message} message */
async function openDetail(message) {
  const editor = /** @type {HTMLTextAreaElement} */ (byId("editor"));
  const selector = { ids: [message.id] };
  const { name, view } = state;
  const { run, stop } = VERBS[view];
  /** @param {boolean} editing */
  const render = (editing) => {
    const { format, text } = formatPayload(message);
    setText("payload-format", editing ? "editing" : format);
    setText("payload", text);
    renderProperties(message);
    setText("detail-edit", editing ? "Undo the edit" : "Edit");
    setText("detail-run", editing ? "Replay edited…" : `${CHANGES[run].label}…`);
    editor.value = message.payload ?? "";
    editor.hidden = !editing;
    byId("payload").hidden = editing;
    byId("detail-edit").hidden =
      view === "waiting" || message.payloadBase64 !== undefined || message.payloadBlob !== undefined;
    if (editing) editor.focus();
  };
  byId("detail-edit").onclick = () => render(editor.hidden === true);
  // In a dialog, "Cancel" alone would be taken for "Close".
  setText("detail-stop", stop === "park" ? "Cancel message…" : `${CHANGES[stop].label}…`);
  byId("detail-stop").onclick = () => confirmChange(stop, selector, "This message.");
  byId("detail-run").hidden = message.state === "held";
  byId("detail-run").onclick = () =>
    editor.hidden
      ? confirmChange(run, selector, "This message.")
      : confirmChange(
          "replay",
          { ...selector, payload: editor.value },
          "This message, with the edited payload.",
        );

  const facts = [
    message.parkedAt
      ? `Parked ${formatTime(message.parkedAt)}`
      : `Waiting since ${formatTime(message.since ?? "")}`,
    describeCause(message),
  ];
  if (message.replays) facts.push(`replayed ${counted(message.replays, "time")}`);
  if (message.expiresAt) facts.push(`expires ${formatTime(message.expiresAt)} unless it is swept`);
  setText("detail-id", message.id);
  const due = message.state ? [" · ", countdown(message)] : [];
  byId("detail-summary").replaceChildren(facts.join(" · "), ...due);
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

  if (!message.payloadBlob && !message.propertiesBlob) return;
  const isStillOpen = () => byId("detail-id").textContent === message.id;
  try {
    const [loaded] = (await api.messages(name, view, selector)).messages;
    if (!loaded) throw new Error(`The message is no longer ${view}, or another scan has hidden it.`);
    message = loaded;
    // The operator may have started to edit the payload while the properties were loading.
    if (isStillOpen() && editor.hidden) render(false);
    else if (isStillOpen()) renderProperties(message);
  } catch (error) {
    if (isStillOpen()) setText(message.payloadBlob ? "payload" : "properties", errorMessage(error));
  }
}
