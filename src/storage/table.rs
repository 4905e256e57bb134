//! The Table Storage operations that requeue uses.

use std::ops::Bound;

use async_trait::async_trait;
use uuid::Uuid;

use super::{PartitionKey, Receipt, Result, TableName};
use crate::util::time::Time;

/// A table row: its row key, and the text of an envelope.
#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    pub(crate) key: String,
    pub(crate) text: String,
    /// Set on a row in the index of retries.
    pub(crate) copy: Option<QueuedCopy>,
    /// Set by [`TableStorage::claim_row`].
    pub(crate) claim: Option<Claim>,
    /// Set on a row that a query has returned with its text.
    pub(crate) etag: Option<ETag>,
}

impl Row {
    pub(crate) fn new(key: String, text: String) -> Self {
        Self {
            key,
            text,
            ..Self::default()
        }
    }
}

/// The invisible queue message that a row describes.
#[derive(Clone, Debug)]
pub(crate) struct QueuedCopy {
    pub(crate) receipt: Receipt,
    pub(crate) sent_at: Time,
    pub(crate) due_at: Time,
    /// Why the message waits, such as the kind of its latest failure.
    pub(crate) kind: String,
}

/// Settles which of two processes takes a message out of a table, and to where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    /// The message may already be on its queue.
    Release,
    /// An operator cancelled the message at this time, so it must never run.
    Cancel(Time),
    /// The operation `by` began to replay or discard the parked message at the time `at`.
    Operation { by: Uuid, at: Time },
}

/// What a query returns, and the most rows in its page.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Select {
    Rows(usize),
    /// Rows whose text is left empty.
    Keys(usize),
}

impl Select {
    /// The usual size of a page. With rows of the maximum size, it is 3 MB.
    pub(crate) const MAX_ROWS: usize = 50;

    /// The most entities that the service returns in a page.
    pub(crate) const MAX_KEYS: usize = 1000;

    pub(super) fn page_size(self) -> usize {
        let (Self::Rows(count) | Self::Keys(count)) = self;
        count.clamp(1, Self::MAX_KEYS)
    }
}

/// One page of a partition's rows, in key order. It can be empty, and still not be the last.
#[derive(Debug, Default)]
pub(crate) struct RowPage {
    pub(crate) rows: Vec<Row>,
    pub(crate) next: Option<Cursor>,
}

/// Where a [`RowPage`] starts.
#[derive(Clone, Debug)]
pub(crate) struct Cursor {
    /// The lower bound of the row keys.
    pub(super) start: Bound<String>,
    pub(super) continuation: Option<Continuation>,
    pub(super) filter: Option<TextFilter>,
}

impl Cursor {
    pub(crate) const FIRST: Self = Self::new(Bound::Unbounded);

    pub(crate) fn after(key: &str) -> Self {
        Self::new(Bound::Excluded(key.to_owned()))
    }

    pub(crate) fn at(key: &str) -> Self {
        Self::new(Bound::Included(key.to_owned()))
    }

    /// Skips the rows whose text starts with `common` and does not go on with `rest`. Both must be
    /// printable ASCII. The service does the skipping, so those rows are never transferred.
    pub(crate) fn filtered(self, common: &str, rest: &str) -> Self {
        let filter = Some(TextFilter {
            skipped: common.to_owned(),
            kept: format!("{common}{rest}"),
        });
        Self { filter, ..self }
    }

    const fn new(start: Bound<String>) -> Self {
        Self {
            start,
            continuation: None,
            filter: None,
        }
    }
}

/// The prefix of the rows that a query skips, and a longer prefix of those that it returns anyway.
#[derive(Clone, Debug)]
pub(super) struct TextFilter {
    pub(super) skipped: String,
    pub(super) kept: String,
}

/// The service's continuation token.
#[derive(Clone, Debug)]
pub(super) struct Continuation {
    pub(super) partition: String,
    pub(super) row: Option<String>,
}

/// Identifies one version of a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ETag(pub(super) String);

/// The version of a state row that was read or written.
#[derive(Clone, Debug)]
pub(crate) struct Version {
    pub(crate) etag: ETag,
    /// The time of the response on the service's clock, rounded down to a whole second.
    pub(crate) date: Option<Time>,
}

#[async_trait]
pub(crate) trait TableStorage: Send + Sync {
    /// Adds a row. If a row with the same key exists, it is left unchanged and the call succeeds.
    async fn insert_row(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        row: &Row,
    ) -> Result<()>;

    async fn query_rows(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        select: Select,
        from: &Cursor,
    ) -> Result<RowPage>;

    /// Records a claim on the version `etag` of a row, and leaves the rest of the row unchanged.
    ///
    /// Returns `false` if the row has been claimed or deleted since it was read. As with
    /// [`Self::write_state`], that claim can be this very one.
    async fn claim_row(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        key: &str,
        etag: &ETag,
        claim: Claim,
    ) -> Result<bool>;

    /// Deletes a row, but with an `etag` only that version. Returns `false` if it did not exist.
    async fn delete_row(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        key: &str,
        etag: Option<&ETag>,
    ) -> Result<bool>;

    /// Returns the text of the partition's state row, or `None` if it has none.
    async fn read_state(
        &self,
        table: &TableName,
        partition: &PartitionKey,
    ) -> Result<Option<(String, Version)>>;

    /// Replaces the version `etag` of the state row, or adds the row if `etag` is `None`.
    ///
    /// Returns `None` if the row has changed since it was read. That change can be this very write,
    /// if its response was lost and its request was repeated.
    async fn write_state(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        text: &str,
        etag: Option<&ETag>,
    ) -> Result<Option<Version>>;
}
