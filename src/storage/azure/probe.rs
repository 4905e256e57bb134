//! Tests each permission that requeue needs, without touching a real message.

use std::time::Duration;

use bytes::Bytes;
use uuid::Uuid;

use super::Azure;
use crate::storage::{
    BlobName, BlobStorage, Cursor, Entity, Partition, QueueName, QueueStorage, Result, Select,
    StorageError, TableName, TableStorage, Write,
};

impl Azure {
    /// Peeks at a queue, which requires only read permission.
    pub(crate) async fn probe_read(&self, queue: &QueueName) -> Result<()> {
        self.queues.peek(queue).await.map(drop)
    }

    /// Creates a temporary queue, runs every queue operation that requeue uses, and deletes it.
    ///
    /// The requests are valid, because Storage may reject an invalid request before it checks the
    /// caller's role.
    pub(crate) async fn probe_queues(&self) -> Result<()> {
        const VISIBILITY_TIMEOUT: Duration = Duration::from_secs(60);

        let queue = QueueName::unique();
        self.queues.create(&queue).await?;
        let calls = async {
            let not_found = || {
                StorageError::new(
                    format!("read queue {queue}"),
                    "the message that was just written was not found",
                )
            };
            self.queues.send(&queue, "check", Duration::ZERO).await?;
            self.queues.count(&queue).await?;
            let mut batch = self.queues.receive(&queue, 1, VISIBILITY_TIMEOUT).await?;
            let (_, receipt) = batch.pop().ok_or_else(not_found)?;
            let receipt = self
                .queues
                .update(&queue, &receipt, None, VISIBILITY_TIMEOUT)
                .await?
                .ok_or_else(not_found)?;
            self.queues.delete(&queue, &receipt).await.map(drop)
        };
        let result = calls.await;
        let cleanup = self.queues.delete_queue(&queue).await;
        result.and(cleanup)
    }

    /// Writes, reads, lists and deletes a test blob.
    pub(crate) async fn probe_blobs(&self, queue: &QueueName) -> Result<()> {
        let name = BlobName::new(queue, Uuid::new_v4());
        self.blobs.put_blob(&name, Bytes::new()).await?;
        let calls = async {
            self.blobs.get_blob(&name).await?;
            self.blobs.marked_blobs(queue, None).await.map(drop)
        };
        calls.await.and(self.blobs.delete_blob(&name).await)
    }

    /// Writes, lists, updates and deletes a test entity in a separate partition.
    pub(crate) async fn probe_table(&self, table: &TableName) -> Result<()> {
        let tables = &self.tables;
        let partition = &Partition::new(table, &QueueName::unique(), None);
        let entity = &Entity::new("check");
        tables.write(partition, Write::Insert(entity)).await?;
        let calls = async {
            let (read, _) = (tables.query(partition, Select::Rows(1), &Cursor::FIRST)).await?;
            for etag in read.iter().flat_map(|it| &it.etag) {
                tables
                    .write(partition, Write::Replace(entity, etag))
                    .await?;
            }
            Ok(())
        };
        let result = calls.await;
        let cleanup = tables.write(partition, Write::Delete(&entity.key, None));
        result.and(cleanup.await.map(drop))
    }
}
