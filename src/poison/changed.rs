//! The result of an operation that changes messages.

use serde::Serialize;

use super::Coverage;
use super::scan::ScanSummary;
use crate::util::time::Time;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Changed {
    #[serde(flatten)]
    pub(super) done: Done,
    /// The number of selected messages that the operation could not be applied to.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) skipped: usize,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
    /// With a rate, the time at which a further message would become visible.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) next_at: Option<Time>,
}

/// The number of messages that were changed, under the name that the response gives it.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Done {
    Replayed(usize),
    Discarded(usize),
    Retried(usize),
    Parked(usize),
}

impl Changed {
    pub(super) fn new(done: fn(usize) -> Done, summary: ScanSummary) -> Self {
        Self {
            done: done(summary.done),
            skipped: summary.skipped,
            coverage: summary.coverage,
            next_at: None,
        }
    }

    pub(crate) fn count(&self) -> usize {
        let (Done::Replayed(count)
        | Done::Discarded(count)
        | Done::Retried(count)
        | Done::Parked(count)) = self.done;
        count
    }
}

#[expect(
    clippy::trivially_copy_pass_by_ref,
    reason = "serde passes a reference"
)]
fn is_zero(count: &usize) -> bool {
    *count == 0
}
