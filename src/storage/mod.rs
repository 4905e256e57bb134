//! Azure Storage, as one trait for each service. [`azure`] implements them on a real account, and
//! [`memory`] implements them for tests.
//!
//! In every service, a write creates the queue, container or table if it is missing, and a read
//! treats a missing queue or table as empty.

pub(crate) mod azure;
mod blob;
mod encoding;
pub(crate) mod memory;
mod names;
mod queue;
mod table;

use std::sync::Arc;

pub(crate) use self::blob::{BlobStorage, CONTAINER};
pub(crate) use self::encoding::{Encoding, MAX_TEXT};
pub(crate) use self::names::{BlobName, PartitionKey, QueueName, TableName};
pub(crate) use self::queue::{
    MAX_BATCH, MAX_VISIBILITY_TIMEOUT, QueueMessage, QueueStorage, Receipt,
};
use self::table::Continuation;
pub(crate) use self::table::{
    Claim, Cursor, ETag, QueuedCopy, Row, RowPage, Select, TableStorage, Version,
};

/// The three services of one storage account.
#[derive(Clone)]
pub(crate) struct Storage {
    pub(crate) queues: Arc<dyn QueueStorage>,
    pub(crate) blobs: Arc<dyn BlobStorage>,
    pub(crate) tables: Arc<dyn TableStorage>,
}

impl<T: QueueStorage + BlobStorage + TableStorage + 'static> From<Arc<T>> for Storage {
    fn from(account: Arc<T>) -> Self {
        Self {
            queues: account.clone(),
            blobs: account.clone(),
            tables: account,
        }
    }
}

pub(crate) type Result<T, E = StorageError> = std::result::Result<T, E>;

/// A failed Storage call. Its text contains no secret and no payload.
///
/// A write that returns an error may still have taken effect.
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

    /// Returns whether the payload container does not exist, which a retry will not change.
    pub(crate) fn is_missing_container(&self) -> bool {
        self.is_missing_container
    }
}
