//! Scans one source queue's partition of a table. Unlike a queue scan, it hides no messages.

use async_trait::async_trait;

use super::Entry;
use super::scan::{Scan, Scanned, Source};
use crate::storage::{Cursor, Encoding, QueueMessage, QueueName, Result, Row, Select};
use crate::store::{MessageStore, PartitionHandle};
use crate::util::time::Time;

pub(super) struct TableScan<'a, F> {
    partition: PartitionHandle<'a>,
    /// Returns `None` for a row that is not a message.
    parse: F,
    /// Where the next page starts, or `None` at the end.
    next: Option<Cursor>,
}

impl<'a, F: Fn(Row) -> Option<Scanned<'a>>> TableScan<'a, F> {
    /// Returns a scan of the rows whose keys come `after` the given one.
    pub(super) fn new(partition: PartitionHandle<'a>, after: Option<&str>, parse: F) -> Self {
        Self {
            partition,
            parse,
            next: Some(after.map_or(Cursor::FIRST, Cursor::after)),
        }
    }
}

/// Parses a row of the poison table, which was parked from the queue `source`.
pub(super) fn parse_parked<'a>(
    Row { key, text, .. }: Row,
    source: &QueueName,
    store: &MessageStore,
) -> Option<Scanned<'a>> {
    // A row with no envelope was not written by requeue.
    if text.is_empty() {
        return None;
    }
    let inserted_at = key
        .split('-')
        .next()
        .and_then(|millis| millis.parse().ok())
        .map(Time::from_millis);
    let message = QueueMessage {
        id: key.clone(),
        text,
        dequeue_count: 0,
        inserted_at: inserted_at.unwrap_or_default(),
        expires_at: None,
    };
    Some(Scanned {
        entry: Entry::read(message, Encoding::None, source, store),
        key,
        source: Source::PoisonTable,
    })
}

#[async_trait]
impl<'a, F: Fn(Row) -> Option<Scanned<'a>> + Send + Sync> Scan<'a> for TableScan<'a, F> {
    async fn next(&mut self) -> Result<Option<Vec<Scanned<'a>>>> {
        let Some(from) = &self.next else {
            return Ok(None);
        };
        let select = Select::Rows(Select::MAX_ROWS);
        let page = self.partition.query(select, from).await?;
        self.next = page.next;
        Ok(Some(
            page.rows.into_iter().filter_map(&self.parse).collect(),
        ))
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        self.partition.delete(key).await
    }
}
