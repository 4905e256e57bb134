//! One pass through a store, a batch at a time, so that memory does not grow with the store.

use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use tokio::time::Instant;

use super::{Coverage, Entry, Error, Position, ScanContext, Selector};
use crate::storage::{MAX_BATCH, Result};
use crate::store::{MessageStore, QueueHandle};
use crate::util::text::counted;

/// How many messages are worked on at once.
pub(super) const AT_ONCE: usize = 16;

/// A queue's count takes in hidden messages, and it also lags, so a surplus over what a walk could
/// read has two causes that cannot be told apart. From a whole batch on, it is taken for another reader's.
const SUSPECT_SURPLUS: usize = MAX_BATCH as usize;

pub(super) struct Scanned<'a> {
    pub(super) entry: Entry,
    /// The queue's id for the message, or its row's key.
    pub(super) key: String,
    /// The poison queue that it is on, and its text there. `None` for a row.
    pub(super) queued: Option<(QueueHandle<'a>, String)>,
}

/// A way through a queue or a table, which gives each message once.
#[async_trait]
pub(super) trait Scan<'a>: Send + Sync {
    /// `None` at the end.
    async fn next(&mut self) -> Result<Option<Vec<Scanned<'a>>>>;

    /// Deletes a message that this walk gave. `false` if someone else has it now.
    async fn remove(&self, key: &str) -> Result<bool>;

    /// The time that [`Self::finish`] should be left.
    fn cleanup_time(&self) -> Duration {
        Duration::ZERO
    }

    /// How far the store's count is above what this walk could read.
    fn unseen(&self) -> usize {
        0
    }

    /// Leaves the store as it was found.
    async fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// What an operation does with each selected message.
#[async_trait]
pub(super) trait Action: Sync {
    /// Whether [`Self::apply`] could remove this entry.
    fn may_remove(&self, entry: &Entry) -> bool;

    /// Whether to pass over an entry as if it had not been selected.
    fn ignores(&self, _: &Entry) -> bool {
        false
    }

    /// Whether it applies to this entry, although that was parked from another queue.
    fn takes_from_other_queue(&self, _: &Entry) -> bool {
        false
    }

    /// Stores whatever must outlive the message before it returns a verdict that removes it.
    async fn apply(&self, found: &Scanned<'_>) -> Result<Verdict, Error>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Done, and it stays.
    Keep,
    /// Done, and it goes, with its blob.
    Remove,
    /// Done, and it goes, but its blob now belongs to a copy.
    Moved,
    /// It could not be done, and it stays.
    Skip,
    /// It was not done, and the walk ends.
    Stop,
}

/// What the walks of one operation have come to.
#[derive(Default)]
pub(super) struct ScanSummary {
    pub(super) done: usize,
    pub(super) skipped: usize,
    pub(super) coverage: Coverage,
    /// Every message up to this one has been dealt with, and none after it has been counted.
    pub(super) position: Option<Position>,
    selected: usize,
    removed: usize,
}

impl ScanSummary {
    /// Applies `action` along `scan`, which is finished whatever goes wrong. Says whether it came to the end.
    pub(super) async fn scan(
        &mut self,
        mut scan: impl Scan<'_>,
        store: &MessageStore,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Result<bool, Error> {
        // Stopping between any two Storage calls loses nothing, so the time limit can cut in.
        let reached_end = context
            .in_time(self.batches(&mut scan, store, selector, action, context))
            .await
            .unwrap_or(Ok(false));
        // What there is no time to show again returns when its lease ends, which is by the time limit.
        let finished = context.in_time(scan.finish()).await.unwrap_or(Ok(()));
        match reached_end.and_then(|reached_end| Ok(finished.map(|()| reached_end)?)) {
            Ok(reached_end) => {
                if !reached_end {
                    self.coverage.stop_early();
                }
                self.coverage.unseen += scan.unseen();
                self.coverage.complete &= scan.unseen() < SUSPECT_SURPLUS;
                Ok(reached_end)
            }
            Err(Error::Storage(cause)) if self.removed > 0 => Err(Error::Partway {
                done: counted(self.removed, "message"),
                cause,
            }),
            Err(error) => Err(error),
        }
    }

    /// Says whether it came to the end.
    async fn batches(
        &mut self,
        scan: &mut impl Scan<'_>,
        store: &MessageStore,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Result<bool, Error> {
        let is_small = |found: &Scanned<'_>| found.entry.envelope.payload.blob().is_none();
        // A batch that the time limit cuts short can leave duplicates, so none starts that will not fit.
        let mut last_batch = Duration::ZERO;
        while !context.is_over(scan.cleanup_time() + last_batch) {
            let start = Instant::now();
            let Some(batch) = scan.next().await? else {
                return Ok(true);
            };
            // A blob may be 10 MiB, so only one is in memory at a time.
            for some in batch.chunk_by(|a, b| is_small(a) && is_small(b)) {
                let (chosen, examined) = self.choose(some, store, selector, action).await?;
                if !self.apply(&chosen, scan, store, action).await? {
                    return Ok(false);
                }
                if let Some(last) = some[..examined].last() {
                    self.position = Some(Position(last.key.clone()));
                }
                if examined < some.len() {
                    return Ok(false);
                }
            }
            context.advance(batch.len());
            last_batch = start.elapsed();
        }
        Ok(false)
    }

    /// Gives the selected messages, and how many it examined before the limit was passed.
    async fn choose<'f, 'q>(
        &mut self,
        some: &'f [Scanned<'q>],
        store: &MessageStore,
        selector: &Selector,
        action: &dyn Action,
    ) -> Result<(Vec<&'f Scanned<'q>>, usize), Error> {
        let mut chosen = Vec::new();
        for (index, found) in some.iter().enumerate() {
            // Two apps can share a poison queue, and neither may replay or discard the other's messages.
            if let Some(other) = found.entry.other_queue(store.queues())
                && !action.takes_from_other_queue(&found.entry)
            {
                *self.coverage.other_queues.entry(other).or_default() += 1;
                continue;
            }
            if !action.ignores(&found.entry) && selector.matches(&found.entry, store).await? {
                if selector.limit.is_some_and(|limit| self.selected >= limit) {
                    return Ok((chosen, index));
                }
                self.selected += 1;
                chosen.push(found);
            }
        }
        Ok((chosen, some.len()))
    }

    /// Says whether the walk goes on.
    async fn apply(
        &mut self,
        chosen: &[&Scanned<'_>],
        scan: &impl Scan<'_>,
        store: &MessageStore,
        action: &dyn Action,
    ) -> Result<bool, Error> {
        let one = |index: usize| async move {
            let found = chosen[index];
            let verdict = action.apply(found).await?;
            let removes = matches!(verdict, Verdict::Remove | Verdict::Moved);
            // If someone else has the message now, they may still need its blob.
            if removes && scan.remove(&found.key).await? && verdict == Verdict::Remove {
                store.delete_payload(&found.entry.envelope.payload).await;
            }
            Ok::<_, Error>((found, verdict))
        };
        // What only reads goes one by one, so that it sees nothing beyond the position.
        let at_once = if chosen.iter().any(|found| action.may_remove(&found.entry)) {
            AT_ONCE
        } else {
            1
        };
        let mut verdicts = stream::iter(0..chosen.len()).map(one).buffered(at_once);
        while let Some(applied) = verdicts.next().await {
            let (found, verdict) = applied?;
            match verdict {
                Verdict::Keep => self.done += 1,
                Verdict::Remove | Verdict::Moved => {
                    self.done += 1;
                    self.removed += 1;
                }
                Verdict::Skip => self.skipped += 1,
                Verdict::Stop => return Ok(false),
            }
            self.position = Some(Position(found.key.clone()));
        }
        Ok(true)
    }
}
