//! Applies an action to the selected messages, one batch at a time, so that memory use does not
//! grow with the size of the store.

use std::ops::ControlFlow;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesOrdered;
use tokio::time::Instant;

use super::summary::{Outcome, Summary};
use super::{Action, MAX_CONCURRENCY, Scan, Scanned, Verdict};
use crate::engine::Intake;
use crate::messages::MessageStore;
use crate::operations::{Error, Position, ScanContext, Selector};
use crate::storage::MAX_BATCH;

/// The number of unseen messages at which a scan is reported as incomplete. A queue's approximate
/// count includes invisible ones and can also be out of date, and a scan cannot distinguish the
/// two causes. A surplus of a full batch or more is attributed to another reader.
const INCOMPLETE_THRESHOLD: usize = MAX_BATCH as usize;

/// How a scan ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ScanEnd {
    /// The scan reached the end of its queue or partition, or found every reference.
    Completed,
    /// A limit, the time limit, cancellation or the action stopped the scan.
    StoppedEarly,
}

/// One operation, which can take several scans.
#[derive(Clone, Copy)]
pub(crate) struct Run<'a> {
    pub(crate) store: &'a MessageStore,
    pub(crate) intake: &'a Intake,
    pub(crate) selector: &'a Selector,
    pub(crate) action: &'a dyn Action,
    pub(crate) context: &'a ScanContext,
}

impl Run<'_> {
    /// Applies the action to the selected messages of `scan`, and then cleans up. Even after an
    /// error, `summary` accounts for every message that the action was applied to.
    pub(crate) async fn scan(
        self,
        mut scan: impl Scan<'_>,
        summary: &mut Summary,
    ) -> Result<ScanEnd, Error> {
        let Self { context, .. } = self;
        // Stopping between any two Storage calls loses nothing, so the deadline can interrupt this.
        let scanned = context
            .run_until_deadline(self.process_batches(&mut scan, summary))
            .await
            .unwrap_or(Ok(ScanEnd::StoppedEarly));
        // If there is no time to make a message visible again, it reappears when its visibility
        // timeout expires, which is no later than the deadline.
        let cleaned_up = context
            .run_until_deadline(scan.finish())
            .await
            .unwrap_or(Ok(()));

        let end = scanned?;
        cleaned_up?;
        let coverage = &mut summary.coverage;
        if end == ScanEnd::StoppedEarly {
            coverage.stop_early();
        }
        coverage.unseen += scan.unseen();
        if scan.unseen() >= INCOMPLETE_THRESHOLD {
            coverage.complete = false;
        }
        Ok(end)
    }

    /// Processes batches until the scan reaches its end or has to stop.
    async fn process_batches(
        self,
        scan: &mut impl Scan<'_>,
        summary: &mut Summary,
    ) -> Result<ScanEnd, Error> {
        let is_inline = |message: &Scanned<'_>| message.entry.envelope.blobs().next().is_none();
        // A batch that the deadline interrupts can leave duplicates, so a batch starts only if
        // there is enough time left for it.
        let mut last_batch_time = Duration::ZERO;
        while !summary.has_reached_every_ref(self.selector) {
            if (self.context).should_stop(scan.cleanup_time() + last_batch_time) {
                return Ok(ScanEnd::StoppedEarly);
            }
            let start = Instant::now();
            let Some(batch) = scan.next().await? else {
                break;
            };
            // A blob can be 10 MiB, so each message with a blob is processed in its own chunk.
            for chunk in batch.chunk_by(|a, b| is_inline(a) && is_inline(b)) {
                let (selected, examined) = self.select(chunk, summary).await?;
                if self.apply(&selected, scan, summary).await?.is_break() {
                    return Ok(ScanEnd::StoppedEarly);
                }
                if let Some(last) = chunk[..examined].last() {
                    summary.position = Some(Position::from(&last.entry.reference));
                }
                let hit_limit = examined < chunk.len();
                if hit_limit {
                    return Ok(ScanEnd::StoppedEarly);
                }
            }
            self.context.report_progress(batch.len());
            last_batch_time = start.elapsed();
        }
        Ok(ScanEnd::Completed)
    }

    /// Returns the selected messages, and the number of messages that were examined before the
    /// selector's limit was exceeded.
    async fn select<'f, 'q>(
        self,
        chunk: &'f [Scanned<'q>],
        summary: &mut Summary,
    ) -> Result<(Vec<&'f Scanned<'q>>, usize), Error> {
        let Self {
            store,
            selector,
            action,
            ..
        } = self;
        let mut selected = Vec::new();
        for (index, message @ Scanned { entry, .. }) in chunk.iter().enumerate() {
            if entry.wake_up.is_some() && !action.applies_to_wake_ups() {
                continue;
            }
            // Two apps can share a poison queue, and neither may replay or discard the other's
            // messages.
            if let Some(other) = entry.other_queue(store.queues())
                && !action.applies_to_other_queue(entry)
            {
                *summary.coverage.other_queues.entry(other).or_default() += 1;
                continue;
            }
            let is_ignored = selector.refs.is_none() && action.ignores(entry);
            if !is_ignored && selector.matches(entry, store).await? {
                if selector.limit.is_some_and(|it| summary.selected >= it) {
                    return Ok((selected, index));
                }
                summary.selected += 1;
                selected.push(message);
            }
        }
        Ok((selected, chunk.len()))
    }

    /// Applies the action to each message. Returns `Break` if the action ends the scan.
    ///
    /// After an error, it starts on no other message, but waits for those that have started.
    async fn apply(
        self,
        selected: &[&Scanned<'_>],
        scan: &impl Scan<'_>,
        summary: &mut Summary,
    ) -> Result<ControlFlow<()>, Error> {
        // A read-only action runs sequentially, so that it sees no message beyond the position.
        let may_remove = selected.iter().any(|it| self.action.may_remove(&it.entry));
        let concurrency = if may_remove { MAX_CONCURRENCY } else { 1 };
        let mut pending = selected.iter();
        let mut running = FuturesOrdered::new();
        let mut flow = Ok(ControlFlow::Continue(()));
        loop {
            while running.len() < concurrency
                && matches!(flow, Ok(ControlFlow::Continue(())))
                && let Some(&message) = pending.next()
            {
                // The deadline can drop this future, which leaves the outcome unknown.
                summary.counts.unknown += usize::from(may_remove);
                running.push_back(async move { (message, self.process(message, scan).await) });
            }
            let Some((message, (outcome, result))) = running.next().await else {
                return flow;
            };
            summary.counts.unknown -= usize::from(may_remove);
            summary.record(&message.entry, outcome, self.selector, self.context);
            flow = flow.and_then(|flow| result.map(|()| flow));
            if outcome == Outcome::Untouched {
                flow = flow.map(|_| ControlFlow::Break(()));
            } else if matches!(flow, Ok(ControlFlow::Continue(()))) {
                summary.position = Some(Position::from(&message.entry.reference));
            }
        }
    }

    /// Claims a message if it may change, applies the action, and carries out the verdict.
    async fn process(
        self,
        message: &Scanned<'_>,
        scan: &impl Scan<'_>,
    ) -> (Outcome, Result<(), Error>) {
        if !self.action.may_remove(&message.entry) {
            return self.carry_out(message, scan, Outcome::Untouched).await;
        }
        let (outcome, result) = match scan.claim(message).await {
            Ok(true) => self.carry_out(message, scan, Outcome::Unknown).await,
            Ok(false) => return (Outcome::Unavailable, Ok(())),
            Err(error) => (Outcome::Untouched, Err(error.into())),
        };
        if outcome != Outcome::Changed || result.is_err() {
            scan.give_back(message).await;
        }
        (outcome, result)
    }

    /// `in_doubt` is the outcome if Storage fails without saying whether the call took effect.
    async fn carry_out(
        self,
        message: &Scanned<'_>,
        scan: &impl Scan<'_>,
        in_doubt: Outcome,
    ) -> (Outcome, Result<(), Error>) {
        let failed = |error| match &error {
            Error::Storage(cause) if !cause.is_refusal() => (in_doubt, Err(error)),
            _ => (Outcome::Untouched, Err(error)),
        };
        let remove = async || {
            if scan.remove(message.key()).await? {
                self.action.deleted(&message.entry).await;
            }
            Ok(())
        };
        match self.action.apply(message).await {
            Err(error) => failed(error),
            Ok(Verdict::Keep) => (Outcome::Counted, Ok(())),
            Ok(Verdict::Delete) => match remove().await {
                Ok(()) => (Outcome::Changed, Ok(())),
                Err(error) => failed(error),
            },
            Ok(Verdict::Replayed) => match remove().await {
                Ok(()) => (Outcome::Changed, Ok(())),
                Err(error) => (Outcome::StillParked, Err(error)),
            },
            Ok(Verdict::Moved) => (Outcome::Changed, remove().await),
            Ok(Verdict::Changed(rest)) => (Outcome::Changed, rest.map_err(Error::from)),
            Ok(Verdict::Probing) => (Outcome::Probing, Ok(())),
            Ok(Verdict::Skip) => (Outcome::Skipped, Ok(())),
            Ok(Verdict::Stop) => (Outcome::Untouched, Ok(())),
        }
    }
}
