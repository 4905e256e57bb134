//! Tries each permission that requeue needs, without touching a real message.

use std::time::Duration;

use bytes::Bytes;
use uuid::Uuid;

use super::Azure;
use crate::storage::{
    BlobName, BlobStorage, QueueName, QueueStorage, Result, Row, StorageError, TableName,
    TableStorage,
};

impl Azure {
    /// Peeks at a queue, which needs only the permission to read it.
    pub(crate) async fn probe_read(&self, queue: &QueueName) -> Result<()> {
        self.queues.peek(queue).await.map(drop)
    }

    /// Creates a scratch queue, makes every kind of call that requeue makes to a queue, and deletes it.
    ///
    /// The calls are valid ones, because Storage may refuse an invalid call before it checks the role.
    pub(crate) async fn probe_queues(&self) -> Result<()> {
        const VISIBILITY_TIMEOUT: Duration = Duration::from_secs(60);

        let queue = QueueName::unique();
        self.queues.create(&queue).await?;
        let calls = async {
            let lost = || {
                StorageError::new(
                    format!("read queue {queue}"),
                    "the message that was just written is not there",
                )
            };
            self.queues.send(&queue, "check", Duration::ZERO).await?;
            self.queues.count(&queue).await?;
            let (_, receipt) = self
                .queues
                .receive(&queue, 1, VISIBILITY_TIMEOUT)
                .await?
                .pop()
                .ok_or_else(lost)?;
            let receipt = self
                .queues
                .set_visibility(&queue, &receipt, VISIBILITY_TIMEOUT)
                .await?
                .ok_or_else(lost)?;
            self.queues.delete(&queue, &receipt).await.map(drop)
        };
        let outcome = calls.await;
        outcome.and(self.queues.remove(&queue).await)
    }

    /// Writes, reads and deletes a blob of its own.
    pub(crate) async fn probe_blobs(&self, queue: &QueueName) -> Result<()> {
        let name = BlobName::new(queue, Uuid::new_v4());
        self.blobs.put_blob(&name, Bytes::new()).await?;
        self.blobs.get_blob(&name).await?;
        self.blobs.delete_blob(&name).await
    }

    /// Writes, reads and deletes a row in a partition of its own.
    pub(crate) async fn probe_table(&self, table: &TableName) -> Result<()> {
        let partition = QueueName::unique();
        let row = Row {
            key: "check".to_owned(),
            text: String::new(),
        };
        self.tables.insert_row(table, &partition, &row).await?;
        self.tables.query_rows(table, &partition, None).await?;
        self.tables
            .delete_row(table, &partition, &row.key)
            .await
            .map(drop)
    }
}
