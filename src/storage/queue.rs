//! The Queue Storage operations that requeue uses.

use std::time::Duration;

use async_trait::async_trait;

use super::{QueueName, Result};
use crate::time::Time;

/// The longest visibility timeout that Storage accepts.
pub(crate) const MAX_VISIBILITY_TIMEOUT: Duration = Duration::from_secs(7 * 86_400);

/// The most messages that one call returns.
pub(crate) const MAX_BATCH: u8 = 32;

/// A message as Storage returns it, with its text still encoded.
#[derive(Clone, Debug)]
pub(crate) struct QueueMessage {
    pub(crate) id: String,
    pub(crate) text: String,
    pub(crate) dequeue_count: u32,
    pub(crate) inserted_at: Time,
    pub(crate) expires_at: Option<Time>,
}

/// What Storage requires to delete or update a message that was sent or received. It becomes stale
/// when the message is next updated or received.
#[derive(Clone, Debug)]
pub(crate) struct Receipt {
    pub(crate) message_id: String,
    pub(crate) pop_receipt: String,
}

#[async_trait]
pub(crate) trait QueueStorage: Send + Sync {
    /// Adds a message that never expires, and that is invisible for `visibility_timeout`.
    ///
    /// Returns `None` if the message was added, but the response had no usable receipt.
    async fn send(
        &self,
        queue: &QueueName,
        text: &str,
        visibility_timeout: Duration,
    ) -> Result<Option<Receipt>>;

    /// Dequeues up to `max` messages, and makes them invisible for `visibility_timeout`.
    async fn receive(
        &self,
        queue: &QueueName,
        max: u8,
        visibility_timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>>;

    /// Returns the first [`MAX_BATCH`] visible messages without dequeuing them.
    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>>;

    /// Makes a message invisible for `timeout` from now, and replaces its text if there is a `text`.
    /// Returns the new receipt, or `None` if `receipt` is stale.
    async fn update(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        text: Option<&str>,
        timeout: Duration,
    ) -> Result<Option<Receipt>>;

    /// Deletes a message. Returns `false` if `receipt` is stale, so the message may still exist.
    async fn delete(&self, queue: &QueueName, receipt: &Receipt) -> Result<bool>;

    /// Returns the approximate number of messages, including invisible ones. It can be too high,
    /// even for an empty queue.
    async fn count(&self, queue: &QueueName) -> Result<usize>;
}
