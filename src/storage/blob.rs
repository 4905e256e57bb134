//! The Blob Storage operations that requeue uses.

use async_trait::async_trait;
use bytes::Bytes;

use super::{BlobName, Result};

/// The container for payloads that are too large for a queue message.
pub(crate) const CONTAINER: &str = "requeue-payloads";

/// The blobs in [`CONTAINER`].
#[async_trait]
pub(crate) trait BlobStorage: Send + Sync {
    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()>;

    /// Returns `None` only if the container exists and has no such blob.
    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>>;

    /// Succeeds if the blob does not exist.
    async fn delete_blob(&self, name: &BlobName) -> Result<()>;
}
