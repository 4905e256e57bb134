// What has happened to the message that was searched for, as a timeline of its attempts.
"use strict";

/** The most bytes in an id. */
const MAX_ID = 1024;

/**
 * Returns the last entry of a message's timeline, which says where it stands.
 * @param {Found} found
 */
function standingItem({ state: standing, attempt, at, dueAt, reason, duplicates }) {
  const copies = duplicates && `${counted(duplicates, "duplicate")} dropped since.`;
  const [title, note] = {
    done: [`${attempt}. Done`, copies],
    retrying: ["Retrying", dueAt ? `Attempt ${attempt} is due ${formatTime(dueAt, "2-digit")}.` : "It is on its queue."],
    held: ["Held", `Attempt ${attempt} runs when it is released.`],
    parked: ["Parked", reason && describeCause({ reason, kind: "" })],
    discarded: ["Discarded", ""],
  }[standing];
  return createElement(
    "li",
    { className: standing },
    createElement("strong", {}, title || ""),
    span("muted", formatTime(at, "2-digit")),
    span("", note || ""),
  );
}

/** @param {Found} found */
function createTimeline(found) {
  const facts = [
    found.key !== undefined && `Key ${keyLabel(found.key)}.`,
    found.replays && `Replayed ${counted(found.replays, "time")}.`,
  ];
  return createElement(
    "li",
    {},
    createElement("h3", { className: "mono" }, found.id),
    createElement("p", { className: "muted" }, joinSentences(facts)),
    createElement("ol", { className: "timeline" }, ...attemptItems(found.history), standingItem(found)),
  );
}

/** @param {Findings} [findings] */
function drawFindings({ found, notSearched = [] } = { found: [], complete: true }) {
  byId("found").hidden = found.length === 0;
  byId("found-list").replaceChildren(...found.map(createTimeline));
  setText("not-searched", joinSentences(notSearched.map(({ place, cause }) => `Not searched (${place}): ${cause}.`)));
}

/**
 * Looks the search text up as an id or an indexed value.
 * @param {IfLatest} ifLatest
 */
async function loadFindings(ifLatest) {
  const { name, search } = state;
  const mayBeId = search && new TextEncoder().encode(search).length <= MAX_ID;
  const findings = mayBeId ? await ifLatest(api.find(name, search)) : undefined;
  drawFindings(findings);
  return findings;
}
