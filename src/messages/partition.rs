//! The rows of one partition of a table.

use std::fmt;
use std::ops::Add;

use tokio::time::{Instant, timeout_at};

use super::{Claim, HeldKey, Row};
use crate::storage::{
    Cursor, ETag, Page, Partition, QueueName, Result, Select, TableStorage, Write,
};

/// One queue's parked, held or retrying messages in a table.
#[derive(Clone)]
pub(crate) struct PartitionHandle<'a> {
    pub(super) storage: &'a dyn TableStorage,
    pub(super) partition: Partition,
    pub(super) queue: &'a QueueName,
}

impl<'a> PartitionHandle<'a> {
    /// Returns the queue that the messages came from.
    pub(crate) fn queue(&self) -> &'a QueueName {
        self.queue
    }

    /// Adds a row. A key names one copy of one message, so a row that has it is this very one.
    pub(super) async fn insert(&self, row: &Row) -> Result<()> {
        self.write(Write::Insert(&row.to_entity())).await.map(drop)
    }

    pub(super) async fn read(&self, key: &str) -> Result<Option<Row>> {
        let found = self.storage.get(&self.partition, key).await?;
        Ok(found.map(|(entity, _)| entity.into()))
    }

    /// Returns one page. It can be empty, and still not be the last.
    pub(crate) async fn query(&self, select: Select, from: &Cursor) -> Result<Page<Row>> {
        let (entities, next) = self.storage.query(&self.partition, select, from).await?;
        Ok((entities.into_iter().map(Row::from).collect(), next))
    }

    /// Skips the empty pages that the service returns when a query runs out of time.
    pub(crate) async fn next_rows(&self, select: Select, mut from: Cursor) -> Result<Page<Row>> {
        loop {
            match self.query(select, &from).await? {
                (rows, Some(next)) if rows.is_empty() => from = next,
                page => return Ok(page),
            }
        }
    }

    /// Counts the messages. A table has no count of its own, so this reads every key until `deadline`.
    pub(crate) async fn count(&self, from: Cursor, deadline: Instant) -> Result<Count> {
        let mut count = Count::default();
        let mut next = Some(from);
        while let Some(from) = next {
            let query = self.query(Select::Keys(Select::MAX_KEYS), &from);
            let Ok(page) = timeout_at(deadline, query).await else {
                count.is_lower_bound = true;
                break;
            };
            let keys;
            (keys, next) = page?;
            let rows = keys.into_iter().map(|row| HeldKey(row.key));
            count.value += rows.filter(|key| !key.is_wake_up()).count();
        }
        Ok(count)
    }

    /// Records a claim on the version `etag` of a row. Returns `false` if the row has been claimed or
    /// deleted since it was read.
    pub(super) async fn claim(&self, key: &str, etag: Option<&ETag>, claim: Claim) -> Result<bool> {
        let etag = self.partition.require(etag)?;
        self.write(Write::Merge(&claim.to_entity(key), etag)).await
    }

    pub(crate) async fn delete(&self, key: &str) -> Result<bool> {
        self.write(Write::Delete(key, None)).await
    }

    /// Deletes one page of the rows before `end`. It skips a batch that someone else has begun on.
    pub(super) async fn delete_before(&self, end: &str) -> Result<()> {
        let range = Cursor::FIRST.before(end);
        let (rows, _) = self
            .next_rows(Select::Keys(Select::MAX_KEYS), range)
            .await?;
        for rows in rows.chunks(Write::MAX_BATCH) {
            let writes: Vec<_> = rows.iter().map(|it| Write::Delete(&it.key, None)).collect();
            self.storage.batch(&self.partition, &writes).await?;
        }
        Ok(())
    }

    /// Returns `false` if another write came first.
    pub(super) async fn write(&self, write: Write<'_>) -> Result<bool> {
        Ok(self.storage.write(&self.partition, write).await?.is_some())
    }
}

/// A number of messages.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Count {
    pub(crate) value: usize,
    /// Whether counting ran out of time, so that there may be more.
    pub(crate) is_lower_bound: bool,
}

impl Add for Count {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            value: self.value + other.value,
            is_lower_bound: self.is_lower_bound || other.is_lower_bound,
        }
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = if self.is_lower_bound { "+" } else { "" };
        write!(f, "{}{suffix}", self.value)
    }
}
