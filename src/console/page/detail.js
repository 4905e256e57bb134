// The dialog with one message's payload, properties and attempts.
"use strict";

/** @param {Message} message */
function renderProperties({ properties, propertiesBlob, propertiesGone }) {
  const { applicationProperties = {}, ...system } = properties ?? {};
  /** @param {string} name */
  const systemName = (name) => `sys.${name.replace(/^./, (it) => it.toUpperCase())}`;
  const rows = [
    ...Object.entries(system).map(([name, value]) => [systemName(name), value]),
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

/** @param {string} text */
const remark = (text) => createElement("li", { className: "remark muted" }, text);

/** @param {Attempt[]} history */
function attemptItems(history) {
  return history.flatMap(({ attempt, at, kind, message, afterReplay, missingBefore }) => [
    ...(afterReplay ? [remark("Replayed")] : []),
    ...(missingBefore
      ? [remark(`${counted(missingBefore, "failure")} not kept in the history`)]
      : []),
    createElement(
      "li",
      {},
      createElement("strong", {}, `${attempt}. ${kind}`),
      span("muted", formatTime(at, "2-digit")),
      span("", message),
    ),
  ]);
}

/** @param {Message} message */
function renderAttempts({ history }) {
  const items = attemptItems(history);
  if (items.length === 0) items.push(remark("No failures were recorded."));
  byId("attempts").replaceChildren(...items);
}

/** @param {Message} message */
function renderSummary(message) {
  const facts = [
    message.parkedAt
      ? `Parked ${formatTime(message.parkedAt)}`
      : `Waiting since ${formatTime(message.since ?? "")}`,
    describeCause(message),
  ];
  if (message.key !== undefined) facts.push(`key ${keyLabel(message.key)}`);
  if (message.replays) facts.push(`replayed ${counted(message.replays, "time")}`);
  if (message.expiresAt) facts.push(`expires ${formatTime(message.expiresAt)} unless it is swept`);
  setText("detail-id", message.id);
  const due = message.state ? [" · ", countdown(message)] : [];
  byId("detail-summary").replaceChildren(facts.join(" · "), ...due);
}

/**
 * Shows the payload, or the editor if the message has a draft.
 * @param {Message} message
 * @param {View} view
 */
function renderPayload(message, view) {
  const draft = drafts.get(message.ref);
  const { format, text } = formatPayload(message, byId("detail-hex").ariaPressed === "true");
  setText("payload-format", draft ? "editing" : format);
  setText("payload", text);
  setText("detail-edit", draft ? "Undo the edit" : "Edit");
  setText("detail-run", draft ? "Replay edited…" : `${CHANGES[VERBS[view].run].label}…`);
  byId("payload").hidden = Boolean(draft);
  byId("detail-hex").hidden = Boolean(draft) || !hasPayload(message);
  // An edit is sent as UTF-8, so it would change every byte of anything else.
  const isUtf8 = !(message.charset ?? message.payloadBase64 ?? message.payloadBlob);
  byId("detail-edit").hidden = !draft && !(view === "parked" && isUtf8);
  showDraft(draft);
}

/** The reference of the message in the dialog. */
let detailRef = "";

/**
 * @param {Scope} scope
 * @param {Message} message
 */
async function openDetail(scope, message) {
  const { ref } = message;
  const { run, stop } = VERBS[scope.view];
  const target = { ...scope, selector: { refs: [ref] }, description: "This message." };
  const render = () => renderPayload(message, scope.view);
  const hex = byId("detail-hex");
  hex.ariaPressed = "false";
  hex.onclick = () => {
    hex.ariaPressed = String(hex.ariaPressed !== "true");
    render();
  };
  byId("detail-edit").onclick = () => {
    if (!drafts.delete(ref)) drafts.set(ref, newDraft(message.payload ?? ""));
    render();
    if (drafts.has(ref)) byId("editor").focus();
  };
  // In a dialog, "Cancel" alone would be taken for "Close".
  setText("detail-stop", stop === "park" ? "Cancel message…" : `${CHANGES[stop].label}…`);
  byId("detail-stop").onclick = () => confirmChange(stop, target);
  byId("detail-run").hidden = message.state === "held";
  byId("detail-run").onclick = () => {
    const draft = drafts.get(ref);
    const description = "This message, with the edited payload.";
    confirmChange(run, draft ? { ...target, description, payload: draftPayload(draft) } : target);
  };

  detailRef = ref;
  if (!isEdited(drafts.get(ref))) drafts.delete(ref);
  setText("detail-error", "");
  renderSummary(message);
  renderAttempts(message);
  renderProperties(message);
  render();
  dialog("detail").showModal();

  if (!message.payloadBlob && !message.propertiesBlob) return;
  try {
    const [loaded] = (await api.messages(scope.name, scope.view, target.selector)).messages;
    if (!loaded) throw new Error("The message has moved on, or another scan has hidden it.");
    if (detailRef !== ref) return;
    message = loaded;
    renderProperties(message);
    render();
  } catch (error) {
    if (detailRef !== ref) return;
    setText(message.payloadBlob ? "payload" : "properties", errorMessage(error));
  }
}
