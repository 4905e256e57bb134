//! Tries each permission that requeue needs, without touching a real message.

use std::time::Duration;

use bytes::Bytes;
use uuid::Uuid;

use super::Azure;
use crate::storage::{BlobName, QueueName, Result, Storage, StorageError, TableName};

impl Azure {
    /// Creates a scratch queue, makes every kind of call that requeue makes to a queue, and deletes it.
    ///
    /// The calls are valid ones, because Storage may refuse an invalid call before it checks the role.
    pub(crate) async fn probe_queues(&self) -> Result<()> {
        const LEASE: Duration = Duration::from_secs(60);

        let queue = QueueName::unique();
        self.queues.create(&queue).await?;
        let calls = async {
            let lost = || {
                StorageError::new(
                    format!("read queue {queue}"),
                    "the message that was just written is not there",
                )
            };
            self.put(&queue, "check", Duration::ZERO).await?;
            self.count(&queue).await?;
            let (_, lease) = self.get(&queue, 1, LEASE).await?.pop().ok_or_else(lost)?;
            let lease = self.hide(&queue, &lease, LEASE).await?.ok_or_else(lost)?;
            self.delete(&queue, &lease).await.map(drop)
        };
        let outcome = calls.await;
        outcome.and(self.queues.remove(&queue).await)
    }

    /// Writes, reads and deletes a blob of its own.
    pub(crate) async fn probe_blobs(&self, queue: &QueueName) -> Result<()> {
        let name = BlobName::new(queue, Uuid::new_v4());
        self.put_blob(&name, Bytes::new()).await?;
        self.get_blob(&name).await?;
        self.delete_blob(&name).await
    }

    /// Writes, reads and deletes a row in a partition of its own.
    pub(crate) async fn probe_table(&self, table: &TableName) -> Result<()> {
        let partition = QueueName::unique();
        let row = crate::storage::Row {
            key: "check".to_owned(),
            text: String::new(),
        };
        self.insert_row(table, &partition, &row).await?;
        self.rows(table, &partition, None).await?;
        self.delete_row(table, &partition, &row.key).await.map(drop)
    }
}
