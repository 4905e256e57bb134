// The payload editor. A textarea turns every line ending into LF, so a draft keeps the real ones.
"use strict";

const LINE_ENDING = /\r\n?|\n/g;

/**
 * @typedef {object} Draft
 * @property {string} original
 * @property {string} text As the textarea has it.
 * @property {string[]} endings What each LF in the text stands for.
 */

/** @type {Map<string, Draft>} The edits that have not been replayed or undone, by reference. */
const drafts = new Map();

/**
 * @param {string} original
 * @returns {Draft}
 */
const newDraft = (original) => ({
  original,
  text: original.replace(LINE_ENDING, "\n"),
  endings: original.match(LINE_ENDING) ?? [],
});

/** @param {Draft} draft */
function draftPayload({ text, endings }) {
  let line = 0;
  return text.replace(/\n/g, () => endings[line++]);
}

/** @param {Draft} [draft] */
const isEdited = (draft) => draft !== undefined && draftPayload(draft) !== draft.original;

/**
 * Returns the ending that each line of `text` has in the original, if the line is there.
 * @param {string} original
 * @param {string} text
 */
function originalEndings(original, text) {
  const [lines, endings] = [original.split(LINE_ENDING), original.match(LINE_ENDING) ?? []];
  const byLine = new Map(endings.map((ending, at) => [lines[at], ending]));
  return text.split("\n").map((line, at) => (lines[at] === line ? endings[at] : byLine.get(line)));
}

/**
 * Takes in the textarea's text. Only line endings inside the changed part can change. A line that
 * is put back ends as it did, and a new line ends like the one before it.
 * @param {Draft} draft
 * @param {string} text
 */
function updateDraft(draft, text) {
  const { text: old, endings, original } = draft;
  const shorter = Math.min(old.length, text.length);
  let [head, tail] = [0, 0];
  while (head < shorter && old[head] === text[head]) head += 1;
  while (head + tail < shorter && old.at(-1 - tail) === text.at(-1 - tail)) tail += 1;
  /** @param {string} part */
  const lines = (part) => part.split("\n").length - 1;
  const first = lines(old.slice(0, head));
  const end = first + lines(old.slice(head, old.length - tail));
  const usual = endings[end - 1] ?? endings[0] ?? original.match(LINE_ENDING)?.[0] ?? "\n";
  const length = lines(text.slice(head, text.length - tail));
  const replaced = endings.slice(first, end);
  const restored = length ? originalEndings(original, text) : [];
  const inserted = Array.from({ length }, (_, at) => restored[first + at] ?? replaced[at] ?? usual);
  draft.endings = [...endings.slice(0, first), ...inserted, ...endings.slice(end)];
  draft.text = text;
}

/** @param {Draft} [draft] Without one, the editor is hidden. */
function showDraft(draft) {
  const editor = /** @type {HTMLTextAreaElement} */ (byId("editor"));
  editor.hidden = !draft;
  editor.value = draft?.text ?? "";
  editor.oninput = () => draft && updateDraft(draft, editor.value);
}
