//! Azure Storage behind one trait. [`azure`] is the real thing, and [`memory`] serves tests.

pub(crate) mod azure;
mod encoding;
pub(crate) mod memory;
mod names;

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

pub(crate) use self::encoding::{Encoding, MAX_TEXT};
pub(crate) use self::names::{BlobName, QueueName, TableName};
use crate::util::time::Time;

/// The longest that Storage hides a message.
pub(crate) const MAX_VISIBILITY_TIMEOUT: Duration = Duration::from_secs(7 * 86_400);

/// The most messages that one call returns.
pub(crate) const MAX_BATCH: u8 = 32;

/// The container that holds payloads too large for a message.
pub(crate) const CONTAINER: &str = "requeue-payloads";

pub(crate) type Result<T, E = StorageError> = std::result::Result<T, E>;

/// A failed Storage call. Its text holds no secret and no payload.
///
/// A write that fails may still have happened.
#[derive(Clone, Debug, thiserror::Error)]
#[error("could not {action}: {cause}")]
pub(crate) struct StorageError {
    action: String,
    cause: String,
    is_missing_container: bool,
}

impl StorageError {
    pub(crate) fn new(action: impl Into<String>, cause: impl Into<String>) -> Self {
        Self {
            action: action.into(),
            cause: cause.into(),
            is_missing_container: false,
        }
    }

    /// Whether the container of payloads does not exist. No retry will change that.
    pub(crate) fn is_missing_container(&self) -> bool {
        self.is_missing_container
    }
}

/// A message as it lies on a queue.
#[derive(Clone, Debug)]
pub(crate) struct QueueMessage {
    pub(crate) id: String,
    pub(crate) text: String,
    pub(crate) dequeue_count: u32,
    pub(crate) inserted_at: Time,
    pub(crate) expires_at: Option<Time>,
}

/// The right to delete a hidden message, or to change how long it stays hidden.
#[derive(Clone, Debug)]
pub(crate) struct Receipt {
    pub(crate) message_id: String,
    pub(crate) receipt: String,
}

/// A table row: a key within its partition, and the text of a parked envelope.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub(crate) key: String,
    pub(crate) text: String,
}

/// Some of a partition's rows, in the order of their keys.
#[derive(Debug)]
pub(crate) struct RowPage {
    pub(crate) rows: Vec<Row>,
    pub(crate) next: Option<Cursor>,
}

/// Where the next [`RowPage`] starts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cursor {
    /// The query is for the rows whose key is greater than this.
    after: Option<String>,
    continuation: Option<Continuation>,
}

impl Cursor {
    pub(crate) fn after(key: &str) -> Self {
        Self {
            after: Some(key.to_owned()),
            continuation: None,
        }
    }
}

/// The service's own mark of how far a query has come.
#[derive(Clone, Debug)]
struct Continuation {
    partition: String,
    row: Option<String>,
}

/// One storage account.
///
/// A write creates the queue, container or table that it finds missing, and a read takes a
/// missing one as empty.
#[async_trait]
pub(crate) trait Storage: Send + Sync {
    /// Adds a message that stays hidden for `delay` and never expires.
    async fn put(&self, queue: &QueueName, text: &str, delay: Duration) -> Result<()>;

    /// Takes up to `max` visible messages, and hides them for `lease`.
    async fn get(
        &self,
        queue: &QueueName,
        max: u8,
        lease: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>>;

    /// Reads the first [`MAX_BATCH`] visible messages, and changes nothing.
    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>>;

    /// Hides a message for `duration` from now, leaving its text alone. `None` if the lease is lost.
    async fn hide(
        &self,
        queue: &QueueName,
        lease: &Receipt,
        duration: Duration,
    ) -> Result<Option<Receipt>>;

    /// Deletes a message. `false` if the lease is lost, so that the message may still exist.
    async fn delete(&self, queue: &QueueName, lease: &Receipt) -> Result<bool>;

    /// The approximate number of messages, hidden ones included. It can be too high, even on an empty queue.
    async fn count(&self, queue: &QueueName) -> Result<usize>;

    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()>;

    /// `None` only if the container exists, and has no such blob.
    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>>;

    async fn delete_blob(&self, name: &BlobName) -> Result<()>;

    /// Adds a row, unless one has its key already.
    async fn insert_row(&self, table: &TableName, partition: &QueueName, row: &Row) -> Result<()>;

    async fn rows(
        &self,
        table: &TableName,
        partition: &QueueName,
        from: Option<&Cursor>,
    ) -> Result<RowPage>;

    async fn count_rows(&self, table: &TableName, partition: &QueueName) -> Result<usize>;

    /// Deletes a row. `false` if it was gone already.
    async fn delete_row(&self, table: &TableName, partition: &QueueName, key: &str)
    -> Result<bool>;
}
