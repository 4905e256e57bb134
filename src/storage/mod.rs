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

pub(crate) use self::blob::{BlobCursor, BlobMark, BlobStorage, CONTAINER, MarkedBlobs};
pub(crate) use self::encoding::{Encoding, MAX_TEXT};
pub(crate) use self::names::{BlobName, Partition, QueueName, TableName};
pub(crate) use self::queue::{
    MAX_BATCH, MAX_VISIBILITY_TIMEOUT, QueueMessage, QueueStorage, Receipt,
};
use self::table::Continuation;
pub(crate) use self::table::{
    Cursor, ETag, Entity, Filter, Page, Select, TableStorage, Version, Write,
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
    /// The status and the error code, if Storage responded.
    response: Option<(u16, String)>,
}

impl StorageError {
    pub(crate) fn new(action: impl Into<String>, cause: impl Into<String>) -> Self {
        Self {
            action: action.into(),
            cause: cause.into(),
            response: None,
        }
    }

    /// Returns whether the payload container does not exist, which a retry will not change.
    pub(crate) fn is_missing_container(&self) -> bool {
        self.has_code("ContainerNotFound")
    }

    /// Returns whether the credential is valid, but does not allow this kind of operation.
    pub(crate) fn is_not_permitted(&self) -> bool {
        self.has_code("AuthorizationPermissionMismatch")
    }

    /// Returns whether Storage refused the call. After any other error, such as a timeout, nobody
    /// knows whether a write took effect.
    pub(crate) fn is_refusal(&self) -> bool {
        matches!(self.response, Some((400..=407 | 409..=499 | 503, _)))
    }

    fn has_code(&self, expected: &str) -> bool {
        (self.response.as_ref()).is_some_and(|(_, code)| code == expected)
    }
}
