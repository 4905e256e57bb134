//! The result of an operation that changes messages.

use serde::Serialize;

use super::scan::Summary;
use super::{Counts, Coverage, Error, Reference, ScanContext, Selector};
use crate::envelope::is_default;
use crate::text::counted;
use crate::time::Time;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Changed {
    #[serde(flatten)]
    pub(super) done: Done,
    #[serde(flatten)]
    pub(crate) counts: Counts,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
    /// With a rate, the time at which a further message would become visible.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) next_at: Option<Time>,
    /// The number of retried messages that were due before their turn, and have kept their time.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) due_sooner: usize,
    /// Why an edited payload may be a mistake.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) warning: Option<String>,
    /// On request, the messages that the operation applies to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) refs: Option<Vec<Reference>>,
    /// Those of the selector's references that the operation stopped before.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) remaining_refs: Vec<Reference>,
    /// The messages that were replayed, but could not be deleted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) still_parked: Vec<Reference>,
}

/// The number of messages that were changed, under the name that the response gives it.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Done {
    Replayed(usize),
    Discarded(usize),
    Retried(usize),
    Parked(usize),
    Swept(usize),
}

/// An operation that has ended, with or without an error.
pub(super) struct Ended {
    pub(super) summary: Summary,
    pub(super) result: Result<(), Error>,
}

impl Ended {
    /// Returns the response. If an error came after a change, the error includes the counts.
    pub(super) fn report(
        self,
        done: fn(usize) -> Done,
        selector: &Selector,
        context: &ScanContext,
    ) -> Result<Changed, Error> {
        let Self { summary, result } = self;
        let unreached = summary.unreached_refs(selector);
        let remaining_refs = unreached.filter(|_| summary.coverage.stopped_early);
        let changed = Changed {
            done: done(summary.done),
            counts: summary.counts,
            next_at: None,
            due_sooner: 0,
            warning: None,
            remaining_refs: remaining_refs.cloned().collect(),
            refs: context.wants_refs().then_some(summary.refs),
            still_parked: summary.still_parked,
            coverage: summary.coverage,
        };
        match result {
            Ok(()) => Ok(changed),
            Err(cause) if summary.has_changed || changed.counts.unknown > 0 => {
                Err(Error::Partial {
                    changed: changed.into(),
                    cause: cause.into(),
                })
            }
            Err(cause) => Err(cause),
        }
    }
}

impl Changed {
    pub(crate) fn count(&self) -> usize {
        let (Done::Replayed(count)
        | Done::Discarded(count)
        | Done::Retried(count)
        | Done::Parked(count)
        | Done::Swept(count)) = self.done;
        count
    }

    /// Adds what a dry run left out of the references that this operation was given.
    pub(crate) fn after(mut self, dry_run: Self) -> Self {
        self.counts.skipped += dry_run.counts.skipped - dry_run.counts.probing;
        self.counts.already_cancelled += dry_run.counts.already_cancelled;
        self.counts.unavailable += dry_run.counts.unavailable;
        if self.coverage.complete {
            self.coverage = dry_run.coverage;
        }
        self
    }

    /// Says how far an operation got before an error, and how to go on.
    pub(super) fn advice(&self) -> String {
        let done = counted(self.count(), "message");
        let perhaps = match self.counts.unknown {
            0 => String::new(),
            unknown => format!(", and perhaps {unknown} more"),
        };
        let refs: Vec<_> = self.still_parked.iter().map(Reference::to_string).collect();
        let next = match refs.len() {
            0 => "no messages were lost, so run it again for the rest".to_owned(),
            count => format!(
                "{count} of them could not be deleted and would be replayed twice, so run \
                 `requeue poison discard --refs {}` before you run it again",
                refs.join(",")
            ),
        };
        format!("stopped after {done}{perhaps}; {next}")
    }
}
