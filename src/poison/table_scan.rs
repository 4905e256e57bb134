//! Scans one source queue's partition of a table. Unlike a queue scan, it hides no messages.

use async_trait::async_trait;

use super::scan::{Scan, Scanned};
use super::{Entry, Position};
use crate::storage::{Cursor, Encoding, QueueMessage, Result, Row, Select};
use crate::store::PartitionHandle;
use crate::util::time::Time;

pub(super) struct TableScan<'a> {
    partition: PartitionHandle<'a>,
    /// Where the next page starts, or `None` at the end.
    next: Option<Cursor>,
}

impl<'a> TableScan<'a> {
    pub(super) fn new(partition: PartitionHandle<'a>, after: Option<&Position>) -> Self {
        Self {
            partition,
            next: Some(after.map_or(Cursor::FIRST, |position| Cursor::after(&position.0))),
        }
    }

    fn to_scanned(&self, Row { key, text }: Row) -> Scanned<'a> {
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
        Scanned {
            entry: Entry::read(message, Encoding::None, self.partition.queue()),
            key,
            queued: None,
        }
    }
}

#[async_trait]
impl<'a> Scan<'a> for TableScan<'a> {
    async fn next(&mut self) -> Result<Option<Vec<Scanned<'a>>>> {
        let Some(from) = &self.next else {
            return Ok(None);
        };
        let select = Select::Rows(Select::MAX_ROWS);
        let page = self.partition.query(select, from).await?;
        self.next = page.next;
        // A row with no envelope was not written by requeue.
        let rows = page.rows.into_iter().filter(|row| !row.text.is_empty());
        Ok(Some(rows.map(|row| self.to_scanned(row)).collect()))
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        self.partition.delete(key).await
    }
}
