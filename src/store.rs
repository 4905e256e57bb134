//! Where one function's messages are kept: its queue, its poison store and their blobs.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::config::{FunctionQueues, PoisonStore};
use crate::envelope::{Envelope, Payload};
use crate::storage::{BlobName, Encoding, QueueName, Result, Row, Storage, StorageError};
use crate::util::random::Random;
use crate::util::time::{Clock, Time};

/// Stores and fetches whole envelopes, moving a payload to a blob when it does not fit.
#[derive(Clone)]
pub(crate) struct MessageStore {
    pub(crate) storage: Arc<dyn Storage>,
    pub(crate) queues: FunctionQueues,
    pub(crate) encoding: Encoding,
    pub(crate) clock: Clock,
    pub(crate) random: Random,
}

/// What became of a request for a payload.
pub(crate) enum Loaded {
    Bytes(Bytes),
    /// Its blob no longer exists.
    Gone,
    /// Its blob belongs to another queue's messages, and was not read.
    Foreign,
}

impl MessageStore {
    /// Puts an envelope on the function's queue, hidden for `delay`.
    pub(crate) async fn enqueue(&self, envelope: &Envelope, delay: Duration) -> Result<()> {
        let text = self.pack(envelope, self.encoding).await?;
        self.storage.put(&self.queues.source, &text, delay).await
    }

    /// Puts a parked envelope in the poison store.
    ///
    /// In a table, `at` and `unique` make the row's key: the same two never make a second row.
    pub(crate) async fn park(&self, envelope: &Envelope, at: Time, unique: &str) -> Result<()> {
        match &self.queues.store {
            PoisonStore::Queue => {
                let text = self.pack(envelope, self.encoding).await?;
                self.storage
                    .put(self.poison_queue()?, &text, Duration::ZERO)
                    .await
            }
            PoisonStore::Table(table) => {
                let row = Row {
                    key: format!("{:015}-{unique}", at.millis()),
                    text: self.pack(envelope, Encoding::None).await?,
                };
                self.storage
                    .insert_row(table, &self.queues.source, &row)
                    .await
            }
        }
    }

    pub(crate) fn poison_queue(&self) -> Result<&QueueName> {
        self.queues.poison.as_ref().ok_or_else(|| {
            StorageError::new(
                format!("find the poison queue of {}", self.queues.source),
                "set poison.queue in host.json",
            )
        })
    }

    pub(crate) async fn load(&self, payload: &Payload) -> Result<Loaded> {
        Ok(match payload {
            Payload::Inline(bytes) => Loaded::Bytes(bytes.clone()),
            Payload::Blob(name) if !self.may_use(name) => Loaded::Foreign,
            Payload::Blob(name) => self
                .storage
                .get_blob(name)
                .await?
                .map_or(Loaded::Gone, Loaded::Bytes),
        })
    }

    /// Any producer can write an envelope, so one that names another queue's blob is not believed.
    fn may_use(&self, name: &BlobName) -> bool {
        name.queue().is_none_or(|queue| self.queues.owns(&queue))
    }

    /// Deletes the blob of a payload that is no longer needed. A blob left behind loses nothing,
    /// so a failure is only logged.
    pub(crate) async fn release(&self, payload: &Payload) {
        if let Some(name) = payload.blob().filter(|name| self.may_use(name))
            && let Err(error) = self.storage.delete_blob(name).await
        {
            tracing::warn!("{error}");
        }
    }

    async fn pack(&self, envelope: &Envelope, encoding: Encoding) -> Result<String> {
        let mut text = envelope.to_text(encoding);
        if let (None, Payload::Inline(bytes)) = (&text, &envelope.payload) {
            // If the message's write then fails, this blob stays: that write may have happened.
            let name = BlobName::new(&self.queues.source, self.random.uuid());
            self.storage.put_blob(&name, bytes.clone()).await?;
            text = Envelope {
                header: envelope.header.clone(),
                payload: Payload::Blob(name),
            }
            .to_text(encoding);
        }
        text.ok_or_else(|| {
            StorageError::new("write an envelope", "its header does not fit in a message")
        })
    }
}
