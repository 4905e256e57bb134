// DOM and formatting helpers. Text is only inserted as text nodes, so a payload cannot inject HTML.
"use strict";

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function createElement(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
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
 * @param {string} id
 * @param {string} text
 */
function setText(id, text) {
  // Replacing text with the same text would clear a selection in it.
  if (byId(id).textContent !== text) byId(id).textContent = text;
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

/** @param {unknown} error */
const errorMessage = (error) => (error instanceof Error ? error.message : String(error));

/** @type {Record<string, string>} */
const EXPLANATIONS = {
  exhausted: "used every attempt",
  permanent: "retrying would not help",
  deadline: "ran out of time",
  cancelled: "an operator stopped it",
  dead_letter: "Service Bus dead-lettered it",
  unreadable: "could not be read",
  host: "the Functions host gave up",
  encoding: "was not base64",
  retrying: "runs again after a delay",
  held: "waits until it is released",
};

/**
 * Explains why a message is parked, or how it waits.
 * @param {Cause} cause
 */
function describeCause({ reason, state: waitingState }) {
  const name = reason ?? waitingState ?? "";
  return `${name}: ${EXPLANATIONS[name] ?? "parked"}`;
}
