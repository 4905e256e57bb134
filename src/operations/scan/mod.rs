//! The two halves of an operation: a scan that finds messages, and an action on each of them.

mod context;
mod coverage;
mod queue;
mod run;
mod summary;
mod table;

use std::time::Duration;

use async_trait::async_trait;

pub(crate) use self::context::ScanContext;
pub(super) use self::coverage::is_row_key;
pub(crate) use self::coverage::{Coverage, Position};
pub(super) use self::queue::QueueScan;
pub(super) use self::run::{Run, ScanEnd};
pub(crate) use self::summary::Counts;
pub(super) use self::summary::Summary;
pub(super) use self::table::{TableScan, parse_parked};
use super::{Entry, Error};
use crate::messages::{HeldMessage, IndexedRetry, QueueHandle, Row};
use crate::storage::Result;

/// The maximum number of messages that are processed concurrently.
pub(crate) const MAX_CONCURRENCY: usize = 16;

pub(crate) struct Scanned<'a> {
    pub(crate) entry: Entry,
    pub(crate) source: Source<'a>,
}

impl Scanned<'_> {
    /// Returns the queue message id, or the row key.
    pub(crate) fn key(&self) -> &str {
        &self.entry.reference.key
    }
}

/// Where a scan found a message, with what it takes to change the message there.
pub(crate) enum Source<'a> {
    /// A poison queue, and the message's text on it.
    Queue(QueueHandle<'a>, String),
    /// The message's row, without its text.
    PoisonTable(Box<Row>),
    RetryIndex(Box<IndexedRetry>),
    Held(Box<HeldMessage>),
    Probe(Box<HeldMessage>),
}

/// A scan of a queue or a table, which returns each message once.
#[async_trait]
pub(crate) trait Scan<'a>: Send + Sync {
    /// Returns the next batch, or `None` at the end.
    async fn next(&mut self) -> Result<Option<Vec<Scanned<'a>>>>;

    /// Keeps other operations from a message, unless the scan already does. Returns `false` if one
    /// of them came first.
    async fn claim(&self, _: &Scanned<'_>) -> Result<bool> {
        Ok(true)
    }

    /// Undoes [`Self::claim`] for a message that was not removed.
    async fn give_back(&self, _: &Scanned<'_>) {}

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
pub(crate) trait Action: Sync {
    /// Returns whether [`Self::apply`] could remove or change this entry.
    fn may_remove(&self, entry: &Entry) -> bool;

    /// Returns whether to treat an entry as if it had not been selected, unless that was by its
    /// reference.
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

    /// Deals with the blobs of a message that has been deleted, unless another reader took it first
    /// and may still need them.
    async fn deleted(&self, _: &Entry) {}
}

/// The result of applying an [`Action`] to one message.
pub(crate) enum Verdict {
    /// The action succeeded. Keep the message.
    Keep,
    /// Delete the message. The action succeeds only if that does.
    Delete,
    /// The action succeeded. Delete the message, because a copy of it is on its way to the step.
    Replayed,
    /// The action succeeded. Delete the message, because a copy of it is parked.
    Moved,
    /// The action succeeded, and has made every change itself. This is the result of the steps that
    /// came after the decisive one.
    Changed(Result<()>),
    /// The message is the breaker's probe, so the action applies only if the probe fails.
    Probing,
    /// The action could not be applied. Keep the message.
    Skip,
    /// The action was not applied. Keep the message and end the scan.
    Stop,
}
