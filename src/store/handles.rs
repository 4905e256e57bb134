//! Access to a single queue or table partition of a [`MessageStore`](super::MessageStore), for
//! the code that reads messages from it. The methods are those of [`QueueStorage`] and
//! [`TableStorage`].

use std::time::Duration;

use crate::storage::{
    Cursor, QueueMessage, QueueName, QueueStorage, Receipt, Result, RowPage, TableName,
    TableStorage,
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

/// The rows of a poison table that were parked from one queue.
pub(crate) struct PartitionHandle<'a> {
    pub(super) storage: &'a dyn TableStorage,
    pub(super) table: &'a TableName,
    pub(super) key: &'a QueueName,
}

impl PartitionHandle<'_> {
    /// Returns the queue that the rows were parked from.
    pub(crate) fn key(&self) -> &QueueName {
        self.key
    }

    pub(crate) async fn query(&self, from: Option<&Cursor>) -> Result<RowPage> {
        self.storage.query_rows(self.table, self.key, from).await
    }

    pub(crate) async fn count(&self) -> Result<usize> {
        self.storage.count_rows(self.table, self.key).await
    }

    pub(crate) async fn delete(&self, row_key: &str) -> Result<bool> {
        self.storage.delete_row(self.table, self.key, row_key).await
    }
}
