// The four changes to messages, how they are carried out, and how their results are worded.
"use strict";

/**
 * @typedef {object} Change
 * @property {string} route
 * @property {"replayed" | "discarded" | "retried" | "parked"} field The count in its response.
 * @property {string} label
 * @property {string} verb
 * @property {string} pastTense
 * @property {string} effect
 * @property {string} skipped Completes "Skipped 2 messages …".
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
    skipped: "with no usable payload.",
    runs: true,
  },
  discard: {
    route: "discard",
    field: "discarded",
    label: "Discard",
    verb: "Discard",
    pastTense: "Discarded",
    effect: "A discard cannot be undone.",
    skipped: "whose blob may still exist.",
    runs: false,
  },
  retry: {
    route: "waiting/retry",
    field: "retried",
    label: "Retry now",
    verb: "Retry",
    pastTense: "Retried",
    effect: "The next attempt runs without waiting for its delay.",
    skipped: "(already retried, no longer waiting, or held until Resume or a successful probe).",
    runs: true,
  },
  park: {
    route: "waiting/park",
    field: "parked",
    label: "Cancel",
    verb: "Cancel",
    pastTense: "Cancelled and parked",
    effect: "A cancelled message is parked, and does not run unless you replay it.",
    skipped: "that may still run, or may have run.",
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

/** The fewest and the most messages in one call. Between them, a call takes about a second. */
const MIN_BATCH = 10;
const MAX_BATCH = 500;

/** A poison queue has its own order, so each call offers it this many references to choose from. */
const QUEUE_WINDOW = 2000;

const COUNTS = /** @type {const} */ ([
  "skipped",
  "probing",
  "alreadyCancelled",
  "unavailable",
  "unknown",
  "dueSooner",
]);

/**
 * The sum of a change's calls so far.
 * @typedef {Pick<ChangeResult, typeof COUNTS[number] | "nextAt" | "stillParked"> & TallyState} Tally
 * @typedef {object} TallyState
 * @property {number} total The number of messages that the user confirmed.
 * @property {number} done
 * @property {string[]} left The references that no call has reached.
 * @property {string} [failure]
 */

/**
 * Starts with what a dry run left out.
 * @param {ChangeResult} dryRun
 * @returns {Tally}
 */
function newTally({ refs = [], skipped = 0, probing = 0, alreadyCancelled, unavailable }) {
  const leftOut = { skipped: skipped - probing, alreadyCancelled, unavailable };
  return { total: refs.length, done: 0, left: refs, ...leftOut };
}

/**
 * Changes the tally's messages in batches.
 * @param {Change} change
 * @param {Target} target
 * @param {Tally} tally
 * @param {number | undefined} ratePerSecond
 * @param {() => boolean} proceed Called before each batch. It returns whether to go on.
 */
async function applyChange({ route, field }, target, tally, ratePerSecond, proceed) {
  const { name, view, payload } = target;
  const isQueue = view === "parked" && !statusOf(name)?.poisonTable;
  let limit = MIN_BATCH;
  while (tally.left.length && !tally.failure && proceed()) {
    const refs = tally.left.slice(0, isQueue ? QUEUE_WINDOW : limit);
    const body = { refs, limit, payload, ratePerSecond, startAt: tally.nextAt };
    const sentAt = performance.now();
    const result = await api.post(name, route, body).catch((error) => {
      const unknown = error instanceof Refusal ? 0 : Math.min(limit, refs.length);
      const cause = errorMessage(error);
      return /** @type {ChangeResult} */ ({ cause, unknown, remainingRefs: refs });
    });
    const { remainingRefs = [], nextAt = tally.nextAt, stillParked, cause } = result;
    tally.done += result[field] ?? 0;
    for (const key of COUNTS) tally[key] = (tally[key] ?? 0) + (result[key] ?? 0);
    const left = [...remainingRefs, ...tally.left.slice(refs.length)];
    const isStuck = remainingRefs.length === refs.length || result.unknown;
    const failure = cause ?? (isStuck ? "Storage did not answer in time." : undefined);
    Object.assign(tally, { left, nextAt, stillParked, failure });
    // A discard of one large message can scan the whole queue, so a smaller call is no quicker.
    const grows = performance.now() - sentAt < 1000 || (isQueue && field === "discarded");
    limit = grows ? Math.min(2 * limit, MAX_BATCH) : Math.max(Math.ceil(limit / 2), MIN_BATCH);
  }
}

/**
 * Says which of the selected messages a change leaves out, and why.
 * @param {string} verb Such as "Skipped".
 * @param {Change} change
 * @param {Tally | ChangeResult} counts
 */
function skipSentences(verb, change, counts) {
  const { skipped = 0, probing = 0, alreadyCancelled = 0, unavailable = 0 } = counts;
  /** @type {[number, string][]} */
  const reasons = [
    [alreadyCancelled, "that had already been cancelled, and will not run."],
    [skipped - alreadyCancelled - probing, change.skipped],
    [unavailable, "that another action has taken or is reading. Try again if any stay listed."],
  ];
  const sentences = reasons.map(([count, why]) => count && `${verb} ${counted(count)} ${why}`);
  if (probing) {
    sentences.push("The breaker's probe will be parked, unless its call has begun and succeeds.");
  }
  return sentences;
}

/**
 * @param {Change} change
 * @param {Tally} tally
 * @returns {{text: string, tone: "good" | "warn" | "bad"}}
 */
function describeTally(change, tally) {
  const { total, done, left, failure, nextAt, dueSooner, unknown, stillParked } = tally;
  const { pastTense } = change;
  const participle = pastTense.toLowerCase();
  const isCutShort = left.length > 0 || failure;
  const share = isCutShort ? `${done.toLocaleString()} of ${counted(total)}` : counted(done);
  const more = done ? `${unknown} more` : counted(unknown ?? 0);
  const sentences = [
    done ? `${pastTense} ${share}.` : isCutShort && !unknown && `No message was ${participle}.`,
    unknown && `It is unknown whether ${more} ${unknown === 1 ? "was" : "were"} ${participle}.`,
    stillParked &&
      `${counted(stillParked.length)} could not be deleted after the replay, so another replay ` +
        "would repeat them. Any that are listed are now selected, so that you can discard them.",
    done && nextAt && `They reach the queue by ${formatTime(nextAt, "2-digit")}.`,
    dueSooner &&
      `The rate does not apply to ${counted(dueSooner)} that would have been due sooner.`,
    ...skipSentences("Skipped", change, tally),
    isCutShort && (failure ? `An error stopped it: ${failure}` : "You stopped it."),
  ];
  const isInDoubt = isCutShort || tally.unavailable || tally.skipped !== tally.alreadyCancelled;
  return { text: joinSentences(sentences), tone: failure ? "bad" : isInDoubt ? "warn" : "good" };
}
