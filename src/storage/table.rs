//! The Table Storage operations that requeue uses.

use async_trait::async_trait;

use super::{QueueName, Result, TableName};

/// A table row: its row key, and the text of a parked envelope.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub(crate) key: String,
    pub(crate) text: String,
}

/// One page of a partition's rows, in key order.
#[derive(Debug)]
pub(crate) struct RowPage {
    pub(crate) rows: Vec<Row>,
    pub(crate) next: Option<Cursor>,
}

/// Where the next [`RowPage`] starts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cursor {
    /// The query selects the rows whose key is greater than this one.
    pub(super) after: Option<String>,
    pub(super) continuation: Option<Continuation>,
}

impl Cursor {
    pub(crate) fn after(key: &str) -> Self {
        Self {
            after: Some(key.to_owned()),
            continuation: None,
        }
    }
}

/// The service's continuation token.
#[derive(Clone, Debug)]
pub(super) struct Continuation {
    pub(super) partition: String,
    pub(super) row: Option<String>,
}

/// Tables whose partition key is the name of a queue.
#[async_trait]
pub(crate) trait TableStorage: Send + Sync {
    /// Adds a row. If a row with the same key exists, it is left unchanged and the call succeeds.
    async fn insert_row(&self, table: &TableName, partition: &QueueName, row: &Row) -> Result<()>;

    async fn query_rows(
        &self,
        table: &TableName,
        partition: &QueueName,
        from: Option<&Cursor>,
    ) -> Result<RowPage>;

    async fn count_rows(&self, table: &TableName, partition: &QueueName) -> Result<usize>;

    /// Deletes a row. Returns `false` if it did not exist.
    async fn delete_row(&self, table: &TableName, partition: &QueueName, key: &str)
    -> Result<bool>;
}
