//! Tries each permission that requeue needs, without touching a real message.

use azure_core::Method;
use bytes::Bytes;
use uuid::Uuid;

use super::Azure;
use crate::storage::{BlobName, QueueName, Result, Storage, TableName};

impl Azure {
    /// Peeks, then makes a write and a delete that Storage must refuse as invalid. Being refused
    /// for that, and not with a 401 or 403, shows that they were allowed.
    pub(crate) async fn probe_queue(&self, queue: &QueueName) -> Result<()> {
        self.peek(queue).await?;
        let client = &self.queues.client;
        let nobody = format!("{queue}/messages/{}", Uuid::nil());
        for (verb, method, path, query) in [
            // With no body, this cannot become a message.
            ("write to", Method::Post, format!("{queue}/messages"), "visibilitytimeout=-1"),
            ("delete from", Method::Delete, nobody, "popreceipt=AAAA"),
        ] {
            let invalid = async {
                let mut url = client.url(&path)?;
                url.set_query(Some(query));
                match client.send(method, url, &[], Bytes::new()).await {
                    Err(cause) if cause.has_status(400) || cause.has_status(404) => Ok(()),
                    other => other.map(drop),
                }
            };
            client.run(|| format!("{verb} queue {queue}"), invalid).await?;
        }
        Ok(())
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
        let row = crate::storage::Row { key: "check".to_owned(), text: String::new() };
        self.insert_row(table, &partition, &row).await?;
        self.rows(table, &partition, None).await?;
        self.delete_row(table, &partition, &row.key).await.map(drop)
    }
}
