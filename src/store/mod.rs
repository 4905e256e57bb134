//! The message store: one function's queue, poison store, result queue, state table and payload
//! blobs.

mod handles;
mod locations;
mod retry_index;
mod state_table;

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;

pub(crate) use self::handles::{Count, PartitionHandle, QueueHandle};
pub(crate) use self::locations::FunctionQueues;
pub(crate) use self::retry_index::{IndexedRetry, RetryIndex};
pub(crate) use self::state_table::{HeldKey, HeldMessage, StateTable};
use crate::envelope::{Envelope, Payload, WakeUp};
use crate::storage::{
    BlobName, Encoding, PartitionKey, QueueName, Result, Row, Storage, StorageError, TableName,
};
use crate::util::random::Random;
use crate::util::time::{Clock, Time, ceil_seconds};

/// How long a cancelled message is left to the process that cancelled it. After that, whoever next
/// meets the message parks it.
pub(crate) const CANCEL_TIME: Duration = Duration::from_secs(60);

/// The only way from the engine, the worker and the poison operations to Storage.
///
/// It writes whole envelopes, and moves a payload to a blob when the envelope would not fit in a
/// message.
#[derive(Clone)]
pub(crate) struct MessageStore {
    storage: Storage,
    queues: FunctionQueues,
    encoding: Encoding,
    clock: Clock,
    random: Random,
}

/// The result of [`MessageStore::load`].
pub(crate) enum Loaded {
    Bytes(Bytes),
    /// The payload's blob does not exist.
    Gone,
    /// The payload's blob belongs to another queue, and was not read.
    Foreign,
}

impl MessageStore {
    pub(crate) fn new(storage: Storage, queues: FunctionQueues, encoding: Encoding) -> Self {
        Self {
            storage,
            queues,
            encoding,
            clock: Clock::system(),
            random: Random::System,
        }
    }

    /// Replaces the system's clock and random numbers, so that a test is repeatable.
    pub(crate) fn with_clock_and_random(self, clock: Clock, random: Random) -> Self {
        Self {
            clock,
            random,
            ..self
        }
    }

    /// Also treats the messages and blobs of `former` as this function's.
    pub(crate) fn with_former_queue(mut self, former: Option<QueueName>) -> Self {
        self.queues.former = former;
        self
    }

    pub(crate) fn queues(&self) -> &FunctionQueues {
        &self.queues
    }

    pub(crate) fn encoding(&self) -> Encoding {
        self.encoding
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(crate) fn random(&self) -> &Random {
        &self.random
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
            .map(|queue| self.partition(table, queue, PartitionKey::parked))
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
        let text = wake_up
            .to_text(self.encoding)
            .ok_or_else(|| StorageError::new("write a wake-up", "it does not fit in a message"))?;
        self.source_queue().send(&text, ceil_seconds(delay)).await
    }

    /// Sends an envelope to the function's queue.
    pub(crate) async fn enqueue(
        &self,
        envelope: &Envelope,
        visibility_timeout: Duration,
    ) -> Result<()> {
        let (_, text) = self.encode(envelope, self.encoding).await?;
        self.source_queue().send(&text, visibility_timeout).await
    }

    /// Writes a parked envelope to the poison table, or else to the poison queue.
    ///
    /// In a table, `at` and `unique` form the row key, so repeating a call adds no second row.
    pub(crate) async fn park(&self, envelope: &Envelope, at: Time, unique: &str) -> Result<()> {
        let Some(table) = &self.queues.poison_table else {
            let (_, text) = self.encode(envelope, self.encoding).await?;
            return self.poison_queue()?.send(&text, Duration::ZERO).await;
        };
        let key = format!("{:015}-{unique}", at.millis());
        let (_, text) = self.encode(envelope, Encoding::None).await?;
        let partition = self.partition(table, &self.queues.source, PartitionKey::parked);
        partition.insert(&Row::new(key, text)).await
    }

    /// Returns a payload's bytes, reading its blob if it has one.
    pub(crate) async fn load(&self, payload: &Payload) -> Result<Loaded> {
        Ok(match payload {
            Payload::Inline(bytes) => Loaded::Bytes(bytes.clone()),
            Payload::Blob(name) if !self.owns_blob(name) => Loaded::Foreign,
            Payload::Blob(name) => match self.storage.blobs.get_blob(name).await? {
                Some(bytes) => Loaded::Bytes(bytes),
                None => Loaded::Gone,
            },
        })
    }

    /// Deletes the payload's blob, if it has one. A blob that is left behind loses nothing, so a
    /// failure is only logged.
    pub(crate) async fn delete_payload(&self, payload: &Payload) {
        if let Some(name) = payload.blob().filter(|name| self.owns_blob(name))
            && let Err(error) = self.storage.blobs.delete_blob(name).await
        {
            tracing::warn!("{error}");
        }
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
        key: fn(&QueueName) -> PartitionKey,
    ) -> PartitionHandle<'a> {
        PartitionHandle {
            storage: &*self.storage.tables,
            table,
            queue,
            key: key(queue),
        }
    }

    /// Any producer can write an envelope, so a blob name in one is not trusted.
    fn owns_blob(&self, name: &BlobName) -> bool {
        name.queue().is_none_or(|queue| self.queues.owns(&queue))
    }

    /// Moves the envelope's payload to a blob if that is necessary for it to fit in a message.
    /// Returns the envelope that fits, and its text.
    async fn encode<'a>(
        &self,
        envelope: &'a Envelope,
        encoding: Encoding,
    ) -> Result<(Cow<'a, Envelope>, String)> {
        let mut fitted = Cow::Borrowed(envelope);
        let mut text = envelope.to_text(encoding);
        if let (None, Payload::Inline(bytes)) = (&text, &envelope.payload) {
            // The blob is kept even if sending the message fails, because a send that returns an
            // error may still have taken effect.
            let name = BlobName::new(&self.queues.source, self.random.uuid());
            self.storage.blobs.put_blob(&name, bytes.clone()).await?;
            fitted.to_mut().payload = Payload::Blob(name);
            text = fitted.to_text(encoding);
        }
        let text = text.ok_or_else(|| {
            StorageError::new("write an envelope", "its header does not fit in a message")
        })?;
        Ok((fitted, text))
    }
}
