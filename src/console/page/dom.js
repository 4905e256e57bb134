// DOM and formatting helpers. Text is only inserted as text nodes, so a payload cannot inject HTML.
"use strict";

/**
 * Spells out the characters that are invisible, or that reorder the text around them.
 * @param {string} text
 */
const visible = (text) =>
  text.replace(/(?![\n\t])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (character) => {
    if (character === "\r") return "⟨CR⟩";
    const code = character.codePointAt(0) ?? 0;
    return `⟨U+${code.toString(16).toUpperCase().padStart(4, "0")}⟩`;
  });

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function createElement(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.map((it) => (typeof it === "string" ? visible(it) : it)));
  return element;
}

/**
 * @param {string} className
 * @param {...(Node | string)} children
 */
const span = (className, ...children) => createElement("span", { className }, ...children);

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
const input = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @param {string} id */
const dialog = (id) => /** @type {HTMLDialogElement} */ (byId(id));

/**
 * @param {Element | null} element
 * @param {string} text
 */
function setTextOf(element, text) {
  // Replacing text with the same text would clear a selection in it.
  if (element && element.textContent !== visible(text)) element.textContent = visible(text);
}

/**
 * @param {string} id
 * @param {string} text
 */
const setText = (id, text) => setTextOf(byId(id), text);

/**
 * Shows the result of what the user did last, in place of any earlier one.
 * @param {string} text
 * @param {"good" | "warn" | "bad"} tone
 */
function notify(text, tone = "good") {
  byId("status").className = `banner ${tone}`;
  setText("status", tone === "bad" ? "" : text);
  setText("error", tone === "bad" ? text : "");
}

/**
 * If the focused element has been removed, hidden or disabled, focuses the first usable of these.
 * @param {...string} ids
 */
function rescueFocus(...ids) {
  /** @param {Element | null} element */
  const isUsable = (element) =>
    element !== document.body &&
    element?.matches(":not(:disabled)") &&
    element.checkVisibility({ visibilityProperty: true });
  if (isUsable(document.activeElement)) return;
  ids.map(byId).find(isUsable)?.focus({ preventScroll: true });
}

/**
 * @param {number} count
 * @param {string} noun
 */
const counted = (count, noun = "message") =>
  `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

/**
 * @param {string | number} time
 * @param {"2-digit"} [second]
 */
const formatTime = (time, second) =>
  new Date(time).toLocaleString([], {
    month: "short",
    day: "numeric",
    hour: "2-digit",
    minute: "2-digit",
    second,
    hourCycle: "h23",
  });

/** @param {unknown[]} sentences Any that is falsy is left out. */
const joinSentences = (sentences) => sentences.filter(Boolean).join(" ");

/** @param {unknown} error */
const errorMessage = (error) => (error instanceof Error ? error.message : String(error));

/** @type {Record<string, string>} */
const EXPLANATIONS = {
  exhausted: "used every attempt",
  permanent: "retrying would not help",
  deadline: "ran out of time",
  cancelled: "an operator stopped it",
  dead_letter: "Service Bus dead-lettered it",
  out_of_order: "its sequence number is missing or was passed",
  duplicate_id: "another message has had its id",
  unreadable: "could not be read",
  host: "the Functions host gave up",
  encoding: "was not base64",
  retrying: "runs again after a delay",
  held: "waits until it is released",
};

/** The kind of a message that has never failed, which is no cause of anything. */
const NO_FAILURE = "no_failure";

/** @param {string} kind */
const kindLabel = (kind) => (kind === NO_FAILURE ? "Has not failed" : kind);

/** @param {string} kind */
const describeKind = (kind) => (kind === NO_FAILURE ? "without a failure" : `of kind ${kind}`);

/**
 * Explains why a message is parked, or how it waits.
 * @param {Cause} cause
 */
function describeCause({ reason, state: waitingState }) {
  const name = reason ?? waitingState ?? "";
  return `${name}: ${EXPLANATIONS[name] ?? "parked"}`;
}
