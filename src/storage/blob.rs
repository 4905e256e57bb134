//! The Blob Storage operations that requeue uses.

use async_trait::async_trait;
use bytes::Bytes;

use super::{BlobName, QueueName, Result};
use crate::time::Time;

/// The container for payloads that are too large for a queue message.
pub(crate) const CONTAINER: &str = "requeue-payloads";

/// How far a blob is on its way to being deleted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum BlobMark {
    /// Its message was done by this time, but a copy may still need it.
    Done(Time),
    /// A sweep at this time found no message that has it.
    Unowned(Time),
}

/// The marked blobs in one page of a listing. It can be empty, and still not be the last.
#[derive(Default)]
pub(crate) struct MarkedBlobs {
    pub(crate) blobs: Vec<(BlobName, BlobMark)>,
    pub(crate) next: Option<BlobCursor>,
}

/// Where a page of a listing starts.
pub(crate) struct BlobCursor(pub(super) String);

/// The blobs in [`CONTAINER`].
#[async_trait]
pub(crate) trait BlobStorage: Send + Sync {
    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()>;

    /// Returns `None` only if the container exists and has no such blob.
    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>>;

    /// Replaces the blob's mark. Succeeds if the blob does not exist.
    async fn mark_blob(&self, name: &BlobName, mark: BlobMark) -> Result<()>;

    /// Lists the blobs of `queue`, and returns the marked ones.
    async fn marked_blobs(
        &self,
        queue: &QueueName,
        from: Option<BlobCursor>,
    ) -> Result<MarkedBlobs>;

    /// Succeeds if the blob does not exist.
    async fn delete_blob(&self, name: &BlobName) -> Result<()>;
}
