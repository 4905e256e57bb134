//! Deletes the blobs that no message needs any more.
//!
//! Invisible messages cannot be listed, so finding no owner is never enough. A blob goes only if its
//! message was discarded, or was done so long ago that every copy has left the queue.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;

use super::scan::MAX_CONCURRENCY;
use super::{Coverage, Error, FunctionMessages, Listed, ScanContext, Selector, View};
use crate::storage::{BlobName, Result};
use crate::util::time::Time;

/// Allows for redeliveries, for polling, and for clocks that differ.
const MARGIN: Duration = Duration::from_secs(86_400);

/// The number of blobs that are collected before their owners are searched for.
const BATCH: usize = 100_000;

impl FunctionMessages {
    /// Deletes the marked blobs that no copy can still need. Returns whether it could tell.
    pub(super) async fn sweep_blobs(&self, context: &ScanContext) -> Result<bool, Error> {
        let mut cutoff = None;
        let mut blobs = BTreeSet::new();
        for queue in self.store.queues().source_names() {
            let mut next = None;
            loop {
                let listing = self.store.marked_blobs(queue, next);
                let Some(page) = context.run_until_stopped(listing).await.transpose()? else {
                    return Ok(false);
                };
                for (name, marked_at) in page.blobs {
                    let cutoff = match cutoff {
                        Some(cutoff) => cutoff,
                        None => *cutoff.insert(self.last_copy_cutoff().await?),
                    };
                    blobs.extend((marked_at < cutoff).then_some(name));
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

    /// Returns a time such that no message that was done before it has a copy on the queue.
    async fn last_copy_cutoff(&self) -> Result<Time> {
        let now = self.store.clock().now();
        let life = self.store.longest_life();
        let mut cutoff = now.minus(life).minus(MARGIN);
        // Paused time does not count toward a copy's life, and going back can take in more pauses.
        while let Some(control) = &self.control {
            let earlier = now.minus(life).minus(control.paused_since(cutoff).await?);
            if earlier >= cutoff {
                break;
            }
            cutoff = earlier.minus(MARGIN);
        }
        // An app that is stopped, or far behind, has not delivered the copies that are due.
        let front = self.store.source_queue().peek().await?;
        let sent_at = front.iter().map(|it| it.inserted_at.minus(MARGIN));
        Ok(sent_at.fold(cutoff, Time::min))
    }

    async fn sweep_batch(
        &self,
        mut blobs: BTreeSet<BlobName>,
        context: &ScanContext,
    ) -> Result<bool, Error> {
        let coverage = self
            .keep_unowned(&mut blobs, &Selector::default(), context)
            .await?;
        // The only copy of a message whose output the host could not write may be a hidden one.
        let saw_all = coverage.complete && coverage.unseen == 0;
        Ok(saw_all && self.delete_blobs(blobs, context).await)
    }

    /// Removes from `blobs` those that a selected waiting or parked message has. Returns how much of
    /// the stores it saw.
    pub(super) async fn keep_unowned(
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

    /// Returns whether there was time for all of them.
    pub(super) async fn delete_blobs(
        &self,
        blobs: BTreeSet<BlobName>,
        context: &ScanContext,
    ) -> bool {
        let deletions = async {
            for names in Vec::from_iter(blobs).chunks(MAX_CONCURRENCY) {
                join_all(names.iter().map(|name| self.store.delete_blob(name))).await;
            }
        };
        context.run_until_deadline(deletions).await.is_some()
    }
}
