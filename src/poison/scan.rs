//! Scans a store one batch at a time, so that memory use does not grow with the size of the store.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use tokio::time::Instant;

use super::{Coverage, Entry, Error, Position, ScanContext, Selector};
use crate::storage::{MAX_BATCH, Result};
use crate::store::{HeldMessage, IndexedRetry, MessageStore, QueueHandle};
use crate::util::text::counted;

/// The maximum number of messages that are processed concurrently.
pub(super) const MAX_CONCURRENCY: usize = 16;

/// The number of unseen messages at which a scan is reported as incomplete. A queue's approximate
/// count includes invisible ones and can also be out of date, and a scan cannot distinguish the
/// two causes. A surplus of a full batch or more is attributed to another reader.
const INCOMPLETE_THRESHOLD: usize = MAX_BATCH as usize;

pub(super) struct Scanned<'a> {
    pub(super) entry: Entry,
    /// The queue message id, or the row's position in its table.
    pub(super) key: String,
    pub(super) source: Source<'a>,
}

/// Where a scan found a message, with what it takes to change the message there.
pub(super) enum Source<'a> {
    /// A poison queue, and the message's text on it.
    Queue(QueueHandle<'a>, String),
    PoisonTable,
    RetryIndex(Box<IndexedRetry>),
    Held(Box<HeldMessage>),
}

/// A scan of a queue or a table, which returns each message once.
#[async_trait]
pub(super) trait Scan<'a>: Send + Sync {
    /// Returns the next batch, or `None` at the end.
    async fn next(&mut self) -> Result<Option<Vec<Scanned<'a>>>>;

    /// Deletes a message that this scan returned. Returns `false` if another reader has taken it
    /// since.
    async fn remove(&self, key: &str) -> Result<bool>;

    /// Returns the time to reserve for [`Self::finish`].
    fn cleanup_time(&self) -> Duration {
        Duration::ZERO
    }

    /// Returns the store's approximate count, minus the number of messages that could be read.
    fn unseen(&self) -> usize {
        0
    }

    /// Makes the messages that this scan hid visible again.
    async fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// What an operation does with each selected message.
#[async_trait]
pub(super) trait Action: Sync {
    /// Returns whether [`Self::apply`] could remove or change this entry.
    fn may_remove(&self, entry: &Entry) -> bool;

    /// Returns whether to treat an entry as if it had not been selected.
    fn ignores(&self, _: &Entry) -> bool {
        false
    }

    /// Returns whether the action applies to this entry even though it was parked from another
    /// queue.
    fn applies_to_other_queue(&self, _: &Entry) -> bool {
        false
    }

    /// Returns whether the action applies to wake-ups, which are not messages of the user's.
    fn applies_to_wake_ups(&self) -> bool {
        false
    }

    /// Processes one message. Before it returns a verdict that removes the message, it must store
    /// everything that has to outlive the message.
    async fn apply(&self, message: &Scanned<'_>) -> Result<Verdict, Error>;
}

/// The result of applying an [`Action`] to one message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The action succeeded. Keep the message.
    Keep,
    /// The action succeeded. Delete the message and its blob.
    Remove,
    /// The action succeeded. Delete the message, but keep its blob, which belongs to a copy.
    Moved,
    /// The action succeeded, and has made every change itself.
    Changed,
    /// The action could not be applied. Keep the message.
    Skip,
    /// The action was not applied. Keep the message and end the scan.
    Stop,
}

/// How a scan ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ScanEnd {
    /// The scan reached the end of its queue or partition.
    Completed,
    /// A limit, the time limit, cancellation or the action stopped the scan.
    StoppedEarly,
}

/// The combined results of one operation's scans.
#[derive(Default)]
pub(super) struct ScanSummary {
    pub(super) done: usize,
    pub(super) skipped: usize,
    pub(super) coverage: Coverage,
    /// Every message up to this position has been processed, and no later one has been counted.
    pub(super) position: Option<Position>,
    /// Those of the selector's `ids` that a selected message had.
    pub(super) found_ids: BTreeSet<String>,
    selected: usize,
    changed: usize,
}

impl ScanSummary {
    /// Applies `action` to the selected messages of `scan`, and then cleans up, even after an
    /// error.
    pub(super) async fn scan(
        &mut self,
        mut scan: impl Scan<'_>,
        store: &MessageStore,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Result<ScanEnd, Error> {
        // Stopping between any two Storage calls loses nothing, so the deadline can interrupt this.
        let batches = self.process_batches(&mut scan, store, selector, action, context);
        let scanned = context
            .run_until_deadline(batches)
            .await
            .unwrap_or(Ok(ScanEnd::StoppedEarly));
        // If there is no time to make a message visible again, it reappears when its visibility
        // timeout expires, which is no later than the deadline.
        let cleaned_up = context
            .run_until_deadline(scan.finish())
            .await
            .unwrap_or(Ok(()));

        let end = scanned.map_err(|error| self.with_changed_count(error))?;
        cleaned_up.map_err(|error| self.with_changed_count(error.into()))?;
        if end == ScanEnd::StoppedEarly {
            self.coverage.stop_early();
        }
        self.coverage.unseen += scan.unseen();
        if scan.unseen() >= INCOMPLETE_THRESHOLD {
            self.coverage.complete = false;
        }
        Ok(end)
    }

    /// Adds the number of messages that were already changed, if any, to a Storage error.
    fn with_changed_count(&self, error: Error) -> Error {
        match error {
            Error::Storage(cause) if self.changed > 0 => Error::Partial {
                done: counted(self.changed, "message"),
                cause,
            },
            other => other,
        }
    }

    /// Processes batches until the scan reaches its end or has to stop.
    async fn process_batches(
        &mut self,
        scan: &mut impl Scan<'_>,
        store: &MessageStore,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Result<ScanEnd, Error> {
        let is_inline = |message: &Scanned<'_>| message.entry.envelope.blobs().next().is_none();
        // A batch that the deadline interrupts can leave duplicates, so a batch starts only if
        // there is enough time left for it.
        let mut last_batch_time = Duration::ZERO;
        while !context.should_stop(scan.cleanup_time() + last_batch_time) {
            let start = Instant::now();
            let Some(batch) = scan.next().await? else {
                return Ok(ScanEnd::Completed);
            };
            // A blob can be 10 MiB, so each message with a blob is processed in its own chunk.
            for chunk in batch.chunk_by(|a, b| is_inline(a) && is_inline(b)) {
                let (selected, examined) = self.select(chunk, store, selector, action).await?;
                let flow = self.apply(&selected, scan, store, action).await?;
                if flow.is_break() {
                    return Ok(ScanEnd::StoppedEarly);
                }
                if let Some(last) = chunk[..examined].last() {
                    self.position = Some(Position(last.key.clone()));
                }
                let hit_limit = examined < chunk.len();
                if hit_limit {
                    return Ok(ScanEnd::StoppedEarly);
                }
            }
            context.report_progress(batch.len());
            last_batch_time = start.elapsed();
        }
        Ok(ScanEnd::StoppedEarly)
    }

    /// Returns the selected messages, and the number of messages that were examined before the
    /// selector's limit was exceeded.
    async fn select<'f, 'q>(
        &mut self,
        chunk: &'f [Scanned<'q>],
        store: &MessageStore,
        selector: &Selector,
        action: &dyn Action,
    ) -> Result<(Vec<&'f Scanned<'q>>, usize), Error> {
        let mut selected = Vec::new();
        for (index, message) in chunk.iter().enumerate() {
            if message.entry.wake_up.is_some() && !action.applies_to_wake_ups() {
                continue;
            }
            // Two apps can share a poison queue, and neither may replay or discard the other's
            // messages.
            if let Some(other) = message.entry.other_queue(store.queues())
                && !action.applies_to_other_queue(&message.entry)
            {
                *self.coverage.other_queues.entry(other).or_default() += 1;
                continue;
            }
            if !action.ignores(&message.entry) && selector.matches(&message.entry, store).await? {
                if selector.limit.is_some_and(|limit| self.selected >= limit) {
                    return Ok((selected, index));
                }
                self.selected += 1;
                if selector.ids.is_some() {
                    self.found_ids.insert(message.entry.id().to_owned());
                }
                selected.push(message);
            }
        }
        Ok((selected, chunk.len()))
    }

    /// Applies `action` to each message. Returns `Break` if the action ends the scan.
    async fn apply(
        &mut self,
        selected: &[&Scanned<'_>],
        scan: &impl Scan<'_>,
        store: &MessageStore,
        action: &dyn Action,
    ) -> Result<ControlFlow<()>, Error> {
        let apply_one = |index: usize| async move {
            let message = selected[index];
            let verdict = action.apply(message).await?;
            let should_remove = matches!(verdict, Verdict::Remove | Verdict::Moved);
            let was_removed = should_remove && scan.remove(&message.key).await?;
            // If another reader has taken the message, that reader may still need its blob.
            if was_removed && verdict == Verdict::Remove {
                store.delete_blobs(&message.entry.envelope).await;
            }
            Ok::<_, Error>((message, verdict))
        };
        // A read-only action runs sequentially, so that it sees no message beyond `position`.
        let may_remove = selected
            .iter()
            .any(|message| action.may_remove(&message.entry));
        let concurrency = if may_remove { MAX_CONCURRENCY } else { 1 };
        let mut verdicts = stream::iter(0..selected.len())
            .map(apply_one)
            .buffered(concurrency);
        while let Some(applied) = verdicts.next().await {
            let (message, verdict) = applied?;
            match verdict {
                Verdict::Keep => self.done += 1,
                Verdict::Remove | Verdict::Moved | Verdict::Changed => {
                    self.done += 1;
                    self.changed += 1;
                }
                Verdict::Skip => self.skipped += 1,
                Verdict::Stop => return Ok(ControlFlow::Break(())),
            }
            self.position = Some(Position(message.key.clone()));
        }
        Ok(ControlFlow::Continue(()))
    }
}
