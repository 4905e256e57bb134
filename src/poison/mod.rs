//! What operators do with a function's messages: list, replay and discard the parked ones, and list,
//! retry and cancel those that are [`waiting`].
//!
//! The [`routes`], the command line and the [`console`] are thin entry points to the operations on
//! [`FunctionMessages`]. Each operation applies an action to the messages that a [`scan`] of the
//! store finds.

mod changed;
pub(crate) mod console;
mod context;
mod coverage;
mod discard;
mod entry;
mod groups;
mod list;
mod listed;
mod pace;
mod queue_scan;
mod replay;
mod request;
pub(crate) mod routes;
mod scan;
mod selector;
mod status;
mod sweep;
mod table_scan;
mod waiting;

use std::io;

pub(crate) use self::changed::Changed;
use self::changed::Done;
pub(crate) use self::context::ScanContext;
pub(crate) use self::coverage::{Coverage, Position};
pub(crate) use self::discard::Discard;
pub(crate) use self::entry::{Entry, Standing, Waiting};
pub(crate) use self::groups::Groups;
pub(crate) use self::list::Listing;
pub(crate) use self::listed::{Listed, MessageBody, MessageProperties};
pub(crate) use self::pace::{Pace, parse_rate};
pub(crate) use self::replay::Replay;
use self::scan::{Action, ScanEnd, ScanSummary};
pub(crate) use self::selector::{Selector, View, parse_reason, parse_state, parse_time};
pub(crate) use self::status::{FunctionStatus, Statuses};
use self::table_scan::{TableScan, parse_parked};
use crate::flow::Control;
use crate::storage::StorageError;
use crate::store::MessageStore;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The request is invalid, and nothing was changed.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("stopped after {done}; no messages were lost, so run it again for the rest: {cause}")]
    Partial { done: String, cause: StorageError },
    #[error(transparent)]
    Output(#[from] io::Error),
}

/// One function's parked and waiting messages.
pub(crate) struct FunctionMessages {
    pub(crate) function: String,
    store: MessageStore,
    /// `None` if the function has no state table.
    control: Option<Control>,
    /// Scans of a queue hide messages from each other, so a process runs only one at a time.
    scan_lock: tokio::sync::Mutex<()>,
}

impl FunctionMessages {
    pub(crate) fn new(function: &str, store: MessageStore) -> Self {
        Self {
            function: function.to_owned(),
            control: Control::new(function, &store),
            store,
            scan_lock: tokio::sync::Mutex::default(),
        }
    }

    /// Applies `action` to the selected parked messages. If the store is a table, it first sweeps
    /// the poison queue into the table.
    async fn apply_to_parked(
        &self,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Result<ScanSummary, Error> {
        let queues = self.store.queues();
        let supports_cursor = queues.poison_table.is_some() && queues.former.is_none();
        if selector.cursor.is_some() && !supports_cursor {
            let message = "a cursor only works on one queue's rows in poison.table, because other \
                           stores have no stable order; narrow the selection instead";
            return Err(Error::Invalid(message.to_owned()));
        }
        if queues.poison_table.is_none() {
            return self.scan_queues(selector, action, context).await;
        }
        let mut summary = ScanSummary::default();
        // A sweep could add rows before the cursor, so only the first page runs one.
        if selector.cursor.is_none() {
            // The table must be scanned even if the sweep fails or is slow.
            match self
                .sweep_poison_queues(&context.with_half_the_time())
                .await
            {
                Ok(swept) => summary.coverage = swept.coverage,
                Err(error) => {
                    tracing::warn!("the sweep failed: {error}");
                    summary.coverage.complete = false;
                }
            }
        }
        summary.position.clone_from(&selector.cursor);
        let mut reached_end = true;
        for partition in self.store.poison_partitions() {
            let source = partition.queue();
            let after = selector.cursor.as_ref().map(|it| it.0.as_str());
            let scan = TableScan::new(partition, after, |row| {
                parse_parked(row, source, &self.store)
            });
            let end = summary
                .scan(scan, &self.store, selector, action, context)
                .await?;
            reached_end &= end == ScanEnd::Completed;
        }
        if supports_cursor && !reached_end {
            summary.coverage.next_cursor = summary.position.take();
        }
        Ok(summary)
    }

    async fn scan_queues(
        &self,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Result<ScanSummary, Error> {
        self.store.poison_queue()?;
        let mut summary = ScanSummary::default();
        let Some(_guard) = context.run_until_stopped(self.scan_lock.lock()).await else {
            summary.coverage.stop_early();
            return Ok(summary);
        };
        for queue in self.store.all_poison_queues() {
            let scan = queue_scan::QueueScan::new(&self.store, queue, action, context);
            summary
                .scan(scan, &self.store, selector, action, context)
                .await?;
        }
        Ok(summary)
    }
}
