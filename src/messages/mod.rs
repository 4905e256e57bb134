//! The message store: one function's queue, poison store, result queue, state table and blobs.

mod blobs;
mod claims;
mod history;
mod lane;
mod locations;
mod ordered_rows;
mod partition;
mod probes;
mod queue;
mod records;
mod retry_index;
mod row;
mod slot_rows;
mod state_row;
mod state_table;

use std::time::Duration;

pub(crate) use self::blobs::Loaded;
pub(crate) use self::claims::{CLAIM_TIME, RowClaims};
pub(crate) use self::history::{History, HistoryRow, IdLease, Record, RecordedState, Seen};
pub(crate) use self::lane::{HeldKey, Lane};
pub(crate) use self::locations::FunctionQueues;
pub(crate) use self::ordered_rows::OrderedRows;
pub(crate) use self::partition::{Count, PartitionHandle};
pub(crate) use self::probes::{ProbeKey, Probes};
pub(crate) use self::queue::QueueHandle;
pub(crate) use self::records::{Records, Swept};
pub(crate) use self::retry_index::{IndexedRetry, RetryIndex};
use self::row::{Claim, key_prefix};
pub(crate) use self::row::{Delay, ENVELOPE_PROPERTIES, Row};
pub(crate) use self::slot_rows::{SlotRow, SlotRows};
pub(crate) use self::state_row::{KeyRow, StateRow};
pub(crate) use self::state_table::{HeldMessage, StateTable};
use crate::envelope::{Envelope, WakeUp};
use crate::storage::{
    Encoding, Partition, QueueName, Receipt, Result, Storage, StorageError, TableName,
};
use crate::system::System;
use crate::time::{Time, ceil_seconds};

/// The only way from the engine, the worker and the operations to Storage.
///
/// It writes whole envelopes, and moves to blobs what would not fit in a message.
#[derive(Clone)]
pub(crate) struct MessageStore {
    storage: Storage,
    queues: FunctionQueues,
    encoding: Encoding,
    system: System,
}

impl MessageStore {
    pub(crate) fn new(
        storage: Storage,
        queues: FunctionQueues,
        encoding: Encoding,
        system: System,
    ) -> Self {
        Self {
            storage,
            queues,
            encoding,
            system,
        }
    }

    pub(crate) fn queues(&self) -> &FunctionQueues {
        &self.queues
    }

    pub(crate) fn encoding(&self) -> Encoding {
        self.encoding
    }

    pub(crate) fn source_queue(&self) -> QueueHandle<'_> {
        self.queue(self.queues.source.clone())
    }

    pub(crate) fn result_queue(&self) -> Option<QueueHandle<'_>> {
        self.queues.result.clone().map(|name| self.queue(name))
    }

    /// Returns the queue that requeue parks messages on, unless it has a poison table.
    pub(crate) fn poison_queue(&self) -> Result<QueueHandle<'_>> {
        match &self.queues.poison {
            Some(name) => Ok(self.queue(name.clone())),
            None => Err(StorageError::new(
                format!("find the poison queue of {}", self.queues.source),
                "set poison.queue in host.json",
            )),
        }
    }

    /// Returns `<queue>-poison`, which the host uses. If that name is too long, it returns the
    /// configured poison queue.
    pub(crate) fn host_poison_queue(&self) -> Result<QueueHandle<'_>> {
        match self.queues.source.poison() {
            Some(name) => Ok(self.queue(name)),
            None => self.poison_queue(),
        }
    }

    /// Returns the queues of [`FunctionQueues::all_poison`].
    pub(crate) fn all_poison_queues(&self) -> Vec<QueueHandle<'_>> {
        let names = self.queues.all_poison().into_iter();
        names.map(|name| self.queue(name)).collect()
    }

    /// Returns the function's partitions of its poison table. It is empty if there is no table.
    pub(crate) fn poison_partitions(&self) -> Vec<PartitionHandle<'_>> {
        let Some(table) = &self.queues.poison_table else {
            return Vec::new();
        };
        let queues = self.queues.source_names();
        queues
            .map(|queue| self.partition(table, queue, None))
            .collect()
    }

    /// Returns the function's state table, if it has one.
    pub(crate) fn state_table(&self) -> Option<StateTable> {
        let name = self.queues.state_table.clone()?;
        Some(StateTable::new(self.clone(), name))
    }

    /// Returns the index of the function's retries, if it has a state table.
    pub(crate) fn retry_index(&self) -> Option<RetryIndex<'_>> {
        let table = self.queues.state_table.as_ref()?;
        Some(RetryIndex::new(self, table))
    }

    /// Sends a wake-up to the function's queue.
    pub(crate) async fn send_wake_up(&self, wake_up: &WakeUp, delay: Duration) -> Result<()> {
        let text = wake_up_text(wake_up, self.encoding)?;
        self.source_queue().send(&text, ceil_seconds(delay)).await
    }

    /// Sends an envelope to the function's queue.
    pub(crate) async fn enqueue(
        &self,
        envelope: &Envelope,
        visibility_timeout: Duration,
    ) -> Result<()> {
        let sent = self.enqueue_with_receipt(envelope, visibility_timeout);
        sent.await.map(drop)
    }

    /// Like [`Self::enqueue`], and returns the receipt that deletes the copy, if Storage gave one.
    pub(crate) async fn enqueue_with_receipt(
        &self,
        envelope: &Envelope,
        visibility_timeout: Duration,
    ) -> Result<Option<Receipt>> {
        let (_, text) = self.encode(envelope, self.encoding).await?;
        let queue = &self.queues.source;
        (self.storage.queues.send(queue, &text, visibility_timeout)).await
    }

    /// Writes a parked envelope to the poison table, or else to the poison queue.
    ///
    /// In a table, `at` and `unique` form the row key, so repeating a call adds no second row.
    pub(crate) async fn park(&self, envelope: &Envelope, at: Time, unique: &str) -> Result<()> {
        let Some(table) = &self.queues.poison_table else {
            let (_, text) = self.encode(envelope, self.encoding).await?;
            return self.poison_queue()?.send(&text, Duration::ZERO).await;
        };
        let key = format!("{}-{unique}", key_prefix(at));
        let (_, text) = self.encode(envelope, Encoding::None).await?;
        let partition = self.partition(table, &self.queues.source, None);
        partition.insert(&Row::new(key, text)).await
    }

    fn queue(&self, name: QueueName) -> QueueHandle<'_> {
        QueueHandle {
            storage: &*self.storage.queues,
            name,
        }
    }

    fn partition<'a>(
        &'a self,
        table: &'a TableName,
        queue: &'a QueueName,
        kind: Option<&'static str>,
    ) -> PartitionHandle<'a> {
        PartitionHandle {
            storage: &*self.storage.tables,
            partition: Partition::new(table, queue, kind),
            queue,
        }
    }
}

fn wake_up_text(wake_up: &WakeUp, encoding: Encoding) -> Result<String> {
    let error = || StorageError::new("write a wake-up", "it does not fit in a message");
    wake_up.to_text(encoding).ok_or_else(error)
}
