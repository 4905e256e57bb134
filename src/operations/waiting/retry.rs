//! Makes retries due now. It changes the copy on the queue, or an ordered message's row, so there is never a second one.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::envelope::Fingerprint;
use crate::messages::RetryIndex;
use crate::operations::pace::Slots;
use crate::operations::scan::{Action, Scanned, Source, Verdict};
use crate::operations::{
    Changed, Done, Entry, Error, FunctionMessages, Pace, ScanContext, Selector, View,
};
use crate::storage::Result;
use crate::time::Time;

impl FunctionMessages {
    /// Retries the selected messages. It skips one that is held, or that has been delivered or
    /// changed in the meantime.
    pub(crate) async fn retry(
        &self,
        selector: &Selector,
        pace: Pace,
        dry_run: bool,
        context: &ScanContext,
    ) -> Result<Changed, Error> {
        let (_, index) = self.waiting_stores()?;
        selector.require_filter_or_all(View::Waiting)?;
        let started = self.system.now();
        let action = RetryAction {
            index,
            function: self,
            dry_run,
            started,
            slots: Slots::new(pace, started),
            due_sooner: AtomicUsize::new(0),
            retried: Mutex::default(),
        };
        let ended = self.apply(View::Waiting, selector, &action, context).await;
        Ok(Changed {
            next_at: action.slots.next_at(),
            due_sooner: action.due_sooner.into_inner(),
            ..ended.report(Done::Retried, selector, context)?
        })
    }
}

struct RetryAction<'a> {
    index: RetryIndex<'a>,
    function: &'a FunctionMessages,
    dry_run: bool,
    started: Time,
    slots: Slots,
    due_sooner: AtomicUsize,
    /// The number of attempts that each retried message had used.
    retried: Mutex<BTreeMap<Option<Fingerprint>, u32>>,
}

impl RetryAction<'_> {
    /// Returns whether the message was still waiting, and then the result of the later steps.
    async fn reschedule(&self, source: &Source<'_>, delay: Duration) -> Result<(bool, Result<()>)> {
        match source {
            Source::RetryIndex(retry) => return self.index.reschedule(retry, delay).await,
            Source::Held(held) => {
                if let Some(mut visit) = self.function.visit(held) {
                    let was_waiting = Box::pin(visit.reschedule(held, delay)).await?;
                    return Ok((was_waiting, Box::pin(visit.finish()).await));
                }
            }
            _ => {}
        }
        Ok((false, Ok(())))
    }
}

#[async_trait]
impl Action for RetryAction<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.dry_run
    }

    /// A message that fails again gets a new row further on, whether this operation or one beside it
    /// has retried it. Retrying that one too would use up all of the message's attempts.
    fn ignores(&self, entry: &Entry) -> bool {
        let is_later = self.started < entry.since;
        let is_new = is_later && entry.since <= self.function.system.now();
        // Identical messages share a fingerprint, so that alone does not show a second failure.
        let has_run_since = |attempts: &u32| is_later || entry.attempts() > *attempts;
        let retried = self.retried.lock();
        (is_new && entry.attempts() > 1)
            || (retried.get(&entry.reference.fingerprint)).is_some_and(has_run_since)
    }

    async fn apply(&self, Scanned { entry, source }: &Scanned<'_>) -> Result<Verdict, Error> {
        let Some(due_at) = entry.due_at else {
            return Ok(Verdict::Skip);
        };
        let now = self.function.system.now();
        // A rate never makes a message wait longer than it would have.
        let remaining = due_at.since(now);
        let slot = self.slots.reserve(now, remaining);
        let verdict = if self.dry_run {
            Verdict::Keep
        } else {
            let delay = slot.unwrap_or(remaining);
            let (was_waiting, row_updated) = self.reschedule(source, delay).await?;
            if !was_waiting {
                row_updated?;
                return Ok(Verdict::Skip);
            }
            (self.retried.lock()).insert(entry.reference.fingerprint, entry.attempts());
            Verdict::Changed(row_updated)
        };
        (self.due_sooner).fetch_add(slot.is_none().into(), Ordering::Relaxed);
        Ok(verdict)
    }
}
