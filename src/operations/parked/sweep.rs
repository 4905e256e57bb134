//! Rewrites the messages that the host has moved to the poison queue, so that they do not expire,
//! repairs what flow control and the index of retries may have missed, and deletes unneeded blobs.

use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::logging::{LogLine, LogValue};
use crate::messages::{MessageStore, Swept};
use crate::operations::scan::{Action, Scanned, Source, Verdict};
use crate::operations::{
    Changed, Done, Ended, Entry, Error, FunctionMessages, Run, ScanContext, Selector, Summary,
};
use crate::storage::{Result, StorageError};

/// A sweep stops after this many failures, which indicate a problem with Storage and not with
/// individual messages.
const MAX_FAILURES: usize = 100;

const OUT_OF_TIME: &str = "the sweep ran out of time, and the messages that it did not reach can \
                           expire; run `requeue poison sweep`, which has no time limit, and set \
                           poison.table or empty the poison queue";

impl FunctionMessages {
    /// Sends a wake-up if any message is held, sweeps the poison queues, prunes the index of retries,
    /// and deletes expired records and unneeded blobs. A failure of one of the first three does not prevent the others.
    pub(crate) async fn sweep(&self, context: &ScanContext) -> Result<Changed, Error> {
        let woken = match &self.control {
            Some(control) => {
                let share = context.with_half_the_time();
                share.run_until_stopped(control.wake_up_if_held()).await
            }
            None => Some(Ok(())),
        };
        let swept = self.sweep_poison_queues(context).await;
        let pruned = context.run_until_stopped(self.prune_index()).await;
        let mut swept = swept?;
        if woken.transpose()?.is_none() {
            swept.coverage.stop_early();
        }
        // Nothing expires because of a stale row, so this is no reason for an alert.
        swept.coverage.complete &= pruned.transpose()?.is_some();
        swept.coverage.complete &= self.sweep_records(context).await?;
        // Nor does anything expire because of a blob that is left.
        swept.coverage.complete &= self.sweep_blobs(context).await.unwrap_or_else(|error| {
            tracing::warn!("the blobs of messages that are done were not deleted: {error}");
            false
        });
        Ok(swept)
    }

    /// Deletes the expired rows of ids and of ordered keys. Returns whether it got to the end.
    async fn sweep_records(&self, context: &ScanContext) -> Result<bool> {
        let Some(control) = &self.control else {
            return Ok(true);
        };
        let deadline = context.time_left().map(|left| Instant::now() + left / 2);
        let swept = context
            .run_until_stopped(control.sweep_records(deadline))
            .await;
        Ok(swept.transpose()? == Some(Swept::All))
    }

    /// Rewrites the host's messages as parked envelopes, with the id and reason that a list shows
    /// for them. If the store is a table, it moves the whole poison queue into the table.
    ///
    /// If a sweep runs out of time, the next one gets further. A queue returns messages in the
    /// order in which they became visible, so the messages that this sweep scanned move to the
    /// back.
    pub(crate) async fn sweep_poison_queues(
        &self,
        context: &ScanContext,
    ) -> Result<Changed, Error> {
        let sweep = SweepAction {
            store: &self.store,
            failures: Mutex::default(),
        };
        let selector = &Selector::default();
        let run = Run {
            store: &self.store,
            intake: &self.intake,
            selector,
            action: &sweep,
            context,
        };
        let mut summary = Summary::default();
        let scanned = self.scan_queues(run, &mut summary).await;
        let failure = sweep.failures.into_inner().pop();
        let result = scanned.and(failure.map_or(Ok(()), |cause| Err(cause.into())));
        Ended { summary, result }.report(Done::Swept, selector, context)
    }

    /// Runs a scheduled sweep and returns its log line, which is an alert if the sweep has to be
    /// run again.
    pub(crate) async fn sweep_unattended(&self, context: &ScanContext) -> LogLine {
        let function = LogValue(&self.function);
        let (swept, coverage) = match self.sweep(context).await {
            Ok(swept) => (swept.count(), swept.coverage),
            Err(error) => {
                return LogLine::Alert(format!(
                    "sweep failed function={function} error={}",
                    LogValue(&error.to_string())
                ));
            }
        };
        let has_deadline = context.time_left().is_some();
        if coverage.stopped_early && has_deadline {
            return LogLine::Alert(format!(
                "sweep failed function={function} messages={swept} error={}",
                LogValue(OUT_OF_TIME)
            ));
        }
        let complete = coverage.complete;
        let line = format!("swept function={function} messages={swept} complete={complete}");
        if complete {
            LogLine::Info(line)
        } else {
            LogLine::Warning(line)
        }
    }
}

struct SweepAction<'a> {
    store: &'a MessageStore,
    failures: Mutex<Vec<StorageError>>,
}

impl SweepAction<'_> {
    /// Stores the message so that it never expires. A wake-up goes back on the function's queue.
    async fn rewrite(&self, scanned: &Scanned<'_>) -> Result<()> {
        let Scanned { entry, source } = scanned;
        if let Source::Queue(queue, text) = source
            && entry.other_queue(self.store.queues()).is_some()
        {
            // The app that owns the message may use another encoding or store, so the message
            // keeps its text and stays on the same queue.
            return queue.send(text, Duration::ZERO).await;
        }
        if let Some(wake_up) = &entry.wake_up {
            return self.store.send_wake_up(wake_up, Duration::ZERO).await;
        }
        self.store
            .park(&entry.envelope, entry.since, scanned.key())
            .await
    }
}

#[async_trait]
impl Action for SweepAction<'_> {
    fn may_remove(&self, entry: &Entry) -> bool {
        let queues = self.store.queues();
        if entry.other_queue(queues).is_some() {
            return entry.expires_at.is_some();
        }
        !entry.is_parked_permanently || queues.poison_table.is_some() || entry.wake_up.is_some()
    }

    fn ignores(&self, entry: &Entry) -> bool {
        !self.may_remove(entry)
    }

    /// Includes other queues' messages, because there may be no other app to sweep them, for
    /// example after a queue is renamed.
    fn applies_to_other_queue(&self, entry: &Entry) -> bool {
        self.may_remove(entry)
    }

    fn applies_to_wake_ups(&self) -> bool {
        true
    }

    async fn apply(&self, scanned: &Scanned<'_>) -> Result<Verdict, Error> {
        let Err(cause) = self.rewrite(scanned).await else {
            return Ok(Verdict::Moved);
        };
        // Continue after a failure, so that one message does not cause those behind it to expire.
        let mut failures = self.failures.lock();
        failures.push(cause);
        Ok(if failures.len() < MAX_FAILURES {
            Verdict::Skip
        } else {
            Verdict::Stop
        })
    }
}
