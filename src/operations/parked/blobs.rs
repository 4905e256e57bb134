//! Deletes the blobs that no message needs any more.
//!
//! Invisible messages cannot be listed, so finding no owner is never enough. A blob goes only if its
//! message was discarded, or was done so long ago that every copy has left the queue. In an app
//! that was stopped, a copy can be older than that, and be in an invocation or between two stores just
//! when a sweep looks. So two sweeps, hours apart, must both find no owner.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::{StreamExt, stream};

use crate::operations::scan::MAX_CONCURRENCY;
use crate::operations::{Coverage, Error, FunctionMessages, Listed, ScanContext, Selector, View};
use crate::storage::{BlobMark, BlobName, MAX_VISIBILITY_TIMEOUT, Result};
use crate::time::Time;

/// Allows for redeliveries, for polling, and for clocks that differ. It is less than the time between
/// two daily sweeps.
const MARGIN: Duration = Duration::from_secs(12 * 3600);

/// The number of blobs that are collected before their owners are searched for.
const BATCH: usize = 100_000;

/// The times before which a mark is old enough for the sweep to act on it.
#[derive(Clone, Copy)]
struct Cutoffs {
    done: Time,
    unowned: Time,
}

impl Cutoffs {
    fn is_due(self, mark: BlobMark) -> bool {
        match mark {
            BlobMark::Done(at) => at < self.done,
            BlobMark::Unowned(at) => at < self.unowned,
        }
    }
}

impl FunctionMessages {
    /// Deletes the marked blobs that no copy can still need. Returns whether it could tell.
    pub(crate) async fn sweep_blobs(&self, context: &ScanContext) -> Result<bool, Error> {
        let mut cutoffs = None;
        let mut blobs = BTreeMap::new();
        for queue in self.store.queues().source_names() {
            let mut next = None;
            loop {
                let listing = self.store.marked_blobs(queue, next);
                let Some(page) = context.run_until_stopped(listing).await.transpose()? else {
                    return Ok(false);
                };
                for (name, mark) in page.blobs {
                    let cutoffs = match cutoffs {
                        Some(cutoffs) => cutoffs,
                        None => *cutoffs.insert(self.cutoffs().await?),
                    };
                    blobs.extend(cutoffs.is_due(mark).then_some((name, mark)));
                }
                next = page.next;
                if (next.is_none() || blobs.len() >= BATCH)
                    && !self
                        .sweep_batch(std::mem::take(&mut blobs), context)
                        .await?
                {
                    return Ok(false);
                }
                if next.is_none() {
                    break;
                }
            }
        }
        Ok(true)
    }

    async fn cutoffs(&self) -> Result<Cutoffs> {
        let now = self.system.now();
        // This is how long a copy can stay on the queue, not counting pauses. One that was sent under
        // an earlier, longer `giveUpAfter` is delivered within the longest visibility timeout.
        let life = self.policy.retry.give_up_after.max(MAX_VISIBILITY_TIMEOUT);
        let mut done = now.minus(life).minus(MARGIN);
        // Paused time does not count toward a copy's life, and going back can take in more pauses.
        while let Some(control) = &self.control {
            let earlier = now.minus(life).minus(control.paused_since(done).await?);
            if earlier >= done {
                break;
            }
            done = earlier.minus(MARGIN);
        }
        // An app that is stopped, or far behind, has not delivered the copies that are due.
        let front = self.store.source_queue().peek().await?;
        let delivered_until = front.iter().map(|it| it.inserted_at).fold(now, Time::min);
        let unowned = delivered_until.minus(MARGIN);
        Ok(Cutoffs {
            done: done.min(unowned),
            unowned,
        })
    }

    /// Takes each blob one step toward its deletion, or back to the start if it has an owner.
    async fn sweep_batch(
        &self,
        blobs: BTreeMap<BlobName, BlobMark>,
        context: &ScanContext,
    ) -> Result<bool, Error> {
        let mut unowned = blobs.keys().cloned().collect();
        let coverage = self
            .keep_unowned(&mut unowned, &Selector::default(), context)
            .await?;
        // The only copy of a message whose output the host could not write may be a hidden one.
        if !coverage.complete || coverage.unseen > 0 {
            return Ok(false);
        }
        let (store, unowned) = (&self.store, &unowned);
        let steps = blobs.into_iter().map(|(name, mark)| async move {
            let (name, now) = (&name, self.system.now());
            match (unowned.contains(name), mark) {
                (false, _) => store.mark_blob(name, BlobMark::Done(now)).await,
                (true, BlobMark::Done(_)) => store.mark_blob(name, BlobMark::Unowned(now)).await,
                (true, BlobMark::Unowned(_)) => store.delete_blob(name).await,
            }
        });
        Ok(run_all(steps, context).await)
    }

    /// Removes from `blobs` those that a selected waiting or parked message has. Returns how much of
    /// the stores it saw.
    pub(crate) async fn keep_unowned(
        &self,
        blobs: &mut BTreeSet<BlobName>,
        selector: &Selector,
        context: &ScanContext,
    ) -> Result<Coverage, Error> {
        let mut coverage = Coverage::default();
        let waiting = self.store.state_table().map(|_| View::Waiting);
        for view in waiting.into_iter().chain([View::Parked]) {
            if blobs.is_empty() || !coverage.complete {
                break;
            }
            let keep = |Listed { entry, .. }| {
                for name in entry.envelope.blobs() {
                    blobs.remove(name);
                }
                Ok(true)
            };
            coverage = self.inspect(view, selector, false, context, keep).await?;
        }
        Ok(coverage)
    }

    pub(crate) async fn delete_blobs(&self, blobs: BTreeSet<BlobName>, context: &ScanContext) {
        let delete = |name| async move { self.store.delete_blob(&name).await };
        run_all(blobs.into_iter().map(delete), context).await;
    }
}

/// Makes Storage calls, several at a time. Returns whether there was time for all of them.
async fn run_all(calls: impl Iterator<Item: Future<Output = ()>>, context: &ScanContext) -> bool {
    let all = stream::iter(calls)
        .buffer_unordered(MAX_CONCURRENCY)
        .count();
    context.run_until_deadline(all).await.is_some()
}
