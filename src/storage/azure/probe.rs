//! Tests each permission that requeue needs, without touching a real message.

use std::time::Duration;

use bytes::Bytes;
use uuid::Uuid;

use super::Azure;
use super::table::STATE_ROW_KEY;
use crate::storage::{
    BlobName, BlobStorage, Cursor, PartitionKey, QueueName, QueueStorage, Result, Row, Select,
    StorageError, TableName, TableStorage,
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
                .set_visibility(&queue, &receipt, VISIBILITY_TIMEOUT)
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

    /// Writes, reads, updates and deletes test rows in separate partitions.
    pub(crate) async fn probe_table(&self, table: &TableName) -> Result<()> {
        let partition = PartitionKey::parked(&QueueName::unique());
        let row = Row::new("check".to_owned(), String::new());
        let tables = &self.tables;
        tables.insert_row(table, &partition, &row).await?;
        tables
            .query_rows(table, &partition, Select::Rows(1), &Cursor::FIRST)
            .await?;
        tables.delete_row(table, &partition, &row.key, None).await?;

        let partition = PartitionKey::state(&QueueName::unique());
        let calls = async {
            tables.write_state(table, &partition, "", None).await?;
            let read = tables.read_state(table, &partition).await?;
            let etag = read.map(|(_, version)| version.etag);
            tables
                .write_state(table, &partition, "", etag.as_ref())
                .await
        };
        let result = calls.await;
        let cleanup = tables
            .delete_row(table, &partition, STATE_ROW_KEY, None)
            .await;
        result.and(cleanup).map(drop)
    }
}
