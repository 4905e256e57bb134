//! Access to a single queue or table partition of a [`MessageStore`](super::MessageStore), for
//! the code that reads messages from it. The methods are those of [`QueueStorage`] and
//! [`TableStorage`].

use std::time::Duration;

use crate::storage::{
    Cursor, PartitionKey, QueueMessage, QueueName, QueueStorage, Receipt, Result, Row, RowPage,
    Select, TableName, TableStorage,
};

/// One of a function's queues.
#[derive(Clone)]
pub(crate) struct QueueHandle<'a> {
    pub(super) storage: &'a dyn QueueStorage,
    pub(super) name: QueueName,
}

impl QueueHandle<'_> {
    pub(crate) fn name(&self) -> &QueueName {
        &self.name
    }

    /// Sends text that is already encoded.
    pub(crate) async fn send(&self, text: &str, visibility_timeout: Duration) -> Result<()> {
        self.storage
            .send(&self.name, text, visibility_timeout)
            .await
    }

    pub(crate) async fn receive(
        &self,
        max: u8,
        visibility_timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        self.storage
            .receive(&self.name, max, visibility_timeout)
            .await
    }

    pub(crate) async fn peek(&self) -> Result<Vec<QueueMessage>> {
        self.storage.peek(&self.name).await
    }

    pub(crate) async fn set_visibility(
        &self,
        receipt: &Receipt,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        self.storage
            .set_visibility(&self.name, receipt, timeout)
            .await
    }

    pub(crate) async fn delete(&self, receipt: &Receipt) -> Result<bool> {
        self.storage.delete(&self.name, receipt).await
    }

    pub(crate) async fn count(&self) -> Result<usize> {
        self.storage.count(&self.name).await
    }
}

/// One queue's parked or held messages in a table.
pub(crate) struct PartitionHandle<'a> {
    pub(super) storage: &'a dyn TableStorage,
    pub(super) table: &'a TableName,
    pub(super) queue: &'a QueueName,
    pub(super) key: PartitionKey,
}

impl PartitionHandle<'_> {
    /// Returns the queue that the messages came from.
    pub(crate) fn queue(&self) -> &QueueName {
        self.queue
    }

    pub(super) async fn insert(&self, row: &Row) -> Result<()> {
        self.storage.insert_row(self.table, &self.key, row).await
    }

    pub(crate) async fn query(&self, select: Select, from: &Cursor) -> Result<RowPage> {
        self.storage
            .query_rows(self.table, &self.key, select, from)
            .await
    }

    pub(crate) async fn count(&self) -> Result<usize> {
        let mut count = 0;
        let mut next = Some(Cursor::FIRST);
        while let Some(from) = next {
            let page = self.query(Select::Keys(Select::MAX_KEYS), &from).await?;
            count += page.rows.len();
            next = page.next;
        }
        Ok(count)
    }

    pub(crate) async fn delete(&self, row_key: &str) -> Result<bool> {
        self.storage
            .delete_row(self.table, &self.key, row_key)
            .await
    }
}
