// The server's time, and the countdowns that depend on it.
"use strict";

/** The milliseconds by which the server's clock is ahead of this one. */
let clockOffset = 0;

const serverNow = () => Date.now() + clockOffset;

/**
 * Changes the offset by the least amount that agrees with a response that has just arrived, so an
 * accurate clock is left alone.
 * @param {string | null} header Its `Date`, which has whole seconds and can be cached for one.
 * @param {number} sentAt
 */
function observeServerTime(header, sentAt) {
  const date = Date.parse(header ?? "");
  if (Number.isNaN(date)) return;
  clockOffset = Math.max(date - Date.now(), Math.min(clockOffset, date + 2000 - sentAt));
}

/** @param {number} millis */
function formatDuration(millis) {
  const seconds = Math.max(0, Math.round(millis / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return counted(Math.floor(seconds / 60), "minute");
  if (seconds < 172_800) return counted(Math.floor(seconds / 3600), "hour");
  return counted(Math.floor(seconds / 86_400), "day");
}

/** @param {string} [time] */
const timeSince = (time = "") => formatDuration(serverNow() - Date.parse(time));

/**
 * Returns "in 20 s", or `overdue` if the time has come.
 * @param {string} time
 * @param {string} overdue
 */
function timeUntil(time, overdue) {
  const left = Date.parse(time) - serverNow();
  const seconds = Math.round(left / 1000);
  if (seconds < 1) return overdue;
  if (seconds < 60 || seconds >= 7200) return `in ${formatDuration(left)}`;
  return `in ${Math.floor(seconds / 60)} min ${seconds % 60} s`;
}

/** @param {string} dueAt */
const dueText = (dueAt) => `retry ${timeUntil(dueAt, "is due")}`;

/**
 * Returns an element that says when a waiting message runs, and that counts down.
 * @param {Message} message
 */
function countdown({ dueAt, probing }) {
  const held = probing ? "probing the API" : "held until release";
  const element = span("countdown", dueAt ? dueText(dueAt) : held);
  if (dueAt) element.dataset.dueAt = dueAt;
  return element;
}

function drawCountdowns() {
  for (const element of document.querySelectorAll("[data-due-at]")) {
    const text = dueText(element.getAttribute("data-due-at") ?? "");
    if (element.textContent !== text) element.textContent = text;
  }
}
