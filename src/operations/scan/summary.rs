//! What has happened to the messages that an operation has selected so far.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::envelope::is_default;
use crate::operations::{Coverage, Entry, Position, Reference, ScanContext, Selector};

/// What happened to one selected message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// It was read, or counted in a dry run.
    Counted,
    Changed,
    /// It was replayed, but could not be deleted.
    StillParked,
    Probing,
    Skipped,
    /// Another operation has it.
    Unavailable,
    /// It may or may not have been changed.
    Unknown,
    /// The operation stopped before it did anything to the message.
    Untouched,
}

impl Outcome {
    pub(crate) fn is_change(self) -> bool {
        matches!(self, Self::Changed | Self::StillParked)
    }
}

/// The numbers of selected messages that are not counted as done.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Counts {
    /// Those that the operation could not be applied to.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) skipped: usize,
    /// Those of `skipped` that are out as the breaker's probe, and are parked unless that succeeds.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) probing: usize,
    /// Those of `skipped` that someone had already cancelled.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) already_cancelled: usize,
    /// Parked messages that another operation has claimed, hidden or removed.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) unavailable: usize,
    /// Those that may or may not have been changed, because Storage did not answer.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) unknown: usize,
}

/// The combined results of one operation's scans.
#[derive(Default)]
pub(crate) struct Summary {
    pub(crate) selected: usize,
    pub(crate) done: usize,
    /// Whether any message has been changed. That is not so in a dry run.
    pub(crate) has_changed: bool,
    pub(crate) counts: Counts,
    pub(crate) coverage: Coverage,
    /// Every message up to this position has been processed, and no later one has been counted.
    pub(crate) position: Option<Position>,
    /// The messages that the action applies to, if the context asks for them.
    pub(crate) refs: Vec<Reference>,
    pub(crate) still_parked: Vec<Reference>,
    /// Those of the selector's `ids` and `refs` whose messages have been processed.
    reached_ids: BTreeSet<String>,
    reached_refs: BTreeSet<Reference>,
}

impl Summary {
    pub(crate) fn record(
        &mut self,
        entry: &Entry,
        outcome: Outcome,
        selector: &Selector,
        context: &ScanContext,
    ) {
        let counts = &mut self.counts;
        match outcome {
            Outcome::Untouched => return,
            Outcome::Counted | Outcome::Changed | Outcome::StillParked => self.done += 1,
            Outcome::Probing | Outcome::Skipped => counts.skipped += 1,
            Outcome::Unavailable => counts.unavailable += 1,
            Outcome::Unknown => counts.unknown += 1,
        }
        counts.probing += usize::from(outcome == Outcome::Probing);
        self.has_changed |= outcome.is_change();
        if outcome == Outcome::StillParked {
            self.still_parked.push(entry.reference.clone());
        }
        // If the other operation was killed, the message is still there when its claim expires.
        self.coverage.complete &= outcome != Outcome::Unavailable;
        let applies = outcome.is_change() || matches!(outcome, Outcome::Counted | Outcome::Probing);
        if applies && context.wants_refs() {
            self.refs.push(entry.reference.clone());
        }
        if selector.ids.is_some() {
            self.reached_ids.insert(entry.id().to_owned());
        }
        if selector.refs.is_some() {
            self.reached_refs.insert(entry.reference.clone());
        }
    }

    pub(crate) fn has_reached_every_ref(&self, selector: &Selector) -> bool {
        (selector.refs.as_ref()).is_some_and(|refs| refs.len() == self.reached_refs.len())
    }

    pub(crate) fn unreached_refs<'a>(
        &'a self,
        selector: &'a Selector,
    ) -> impl Iterator<Item = &'a Reference> {
        let refs = selector.refs.iter();
        refs.flat_map(|refs| refs.difference(&self.reached_refs))
    }

    /// Returns the selector's references that no stored message has.
    pub(crate) fn missing_refs<'a>(&'a self, selector: &'a Selector) -> Vec<&'a Reference> {
        let is_known = selector.cursor.is_none() && !self.coverage.stopped_early;
        self.unreached_refs(selector).filter(|_| is_known).collect()
    }

    /// Returns the selector's ids that no stored message has, unless it has references too.
    pub(crate) fn missing_ids<'a>(&'a self, selector: &'a Selector) -> Vec<&'a String> {
        let is_known =
            selector.cursor.is_none() && selector.refs.is_none() && self.coverage.complete;
        let ids = selector.ids.iter().filter(|_| is_known);
        ids.flat_map(|ids| ids.difference(&self.reached_ids))
            .collect()
    }
}
