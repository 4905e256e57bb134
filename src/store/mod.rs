//! The message store: one function's queue, poison store, result queue and payload blobs.

mod handles;
mod locations;

use std::time::Duration;

use bytes::Bytes;

pub(crate) use self::handles::{PartitionHandle, QueueHandle};
pub(crate) use self::locations::FunctionQueues;
use crate::envelope::{Envelope, Payload};
use crate::storage::{BlobName, Encoding, QueueName, Result, Row, Storage, StorageError};
use crate::util::random::Random;
use crate::util::time::{Clock, Time};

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
        let storage = &*self.storage.tables;
        self.queues
            .source_names()
            .map(|key| PartitionHandle {
                storage,
                table,
                key,
            })
            .collect()
    }

    /// Sends an envelope to the function's queue.
    pub(crate) async fn enqueue(
        &self,
        envelope: &Envelope,
        visibility_timeout: Duration,
    ) -> Result<()> {
        let text = self.encode(envelope, self.encoding).await?;
        self.source_queue().send(&text, visibility_timeout).await
    }

    /// Writes a parked envelope to the poison table, or else to the poison queue.
    ///
    /// In a table, `at` and `unique` form the row key, so repeating a call adds no second row.
    pub(crate) async fn park(&self, envelope: &Envelope, at: Time, unique: &str) -> Result<()> {
        let Some(table) = &self.queues.poison_table else {
            let text = self.encode(envelope, self.encoding).await?;
            return self.poison_queue()?.send(&text, Duration::ZERO).await;
        };
        let row = Row {
            key: format!("{:015}-{unique}", at.millis()),
            text: self.encode(envelope, Encoding::None).await?,
        };
        self.storage
            .tables
            .insert_row(table, &self.queues.source, &row)
            .await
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

    /// Any producer can write an envelope, so a blob name in one is not trusted.
    fn owns_blob(&self, name: &BlobName) -> bool {
        name.queue().is_none_or(|queue| self.queues.owns(&queue))
    }

    /// Returns the envelope's text, after moving its payload to a blob if necessary.
    async fn encode(&self, envelope: &Envelope, encoding: Encoding) -> Result<String> {
        let mut text = envelope.to_text(encoding);
        if let (None, Payload::Inline(bytes)) = (&text, &envelope.payload) {
            // The blob is kept even if sending the message fails, because a send that returns an
            // error may still have taken effect.
            let name = BlobName::new(&self.queues.source, self.random.uuid());
            self.storage.blobs.put_blob(&name, bytes.clone()).await?;
            let with_blob = Envelope {
                header: envelope.header.clone(),
                payload: Payload::Blob(name),
            };
            text = with_blob.to_text(encoding);
        }
        text.ok_or_else(|| {
            StorageError::new("write an envelope", "its header does not fit in a message")
        })
    }
}
