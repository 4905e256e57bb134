//! Scans one source queue's partition of a table. Unlike a queue scan, it hides no messages.

use async_trait::async_trait;

use super::scan::{Scan, Scanned};
use super::{Entry, Position};
use crate::storage::{Cursor, Encoding, QueueMessage, Result, Row};
use crate::store::PartitionHandle;
use crate::util::time::Time;

pub(super) struct TableScan<'a> {
    partition: PartitionHandle<'a>,
    cursor: Option<Cursor>,
    at_end: bool,
}

impl<'a> TableScan<'a> {
    pub(super) fn new(partition: PartitionHandle<'a>, after: Option<&Position>) -> Self {
        Self {
            partition,
            cursor: after.map(|position| Cursor::after(&position.0)),
            at_end: false,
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
            entry: Entry::read(message, Encoding::None, self.partition.key()),
            key,
            queued: None,
        }
    }
}

#[async_trait]
impl<'a> Scan<'a> for TableScan<'a> {
    async fn next(&mut self) -> Result<Option<Vec<Scanned<'a>>>> {
        if self.at_end {
            return Ok(None);
        }
        let page = self.partition.query(self.cursor.as_ref()).await?;
        self.at_end = page.next.is_none();
        self.cursor = page.next;
        // A row with no envelope was not written by requeue.
        let rows = page.rows.into_iter().filter(|row| !row.text.is_empty());
        Ok(Some(rows.map(|row| self.to_scanned(row)).collect()))
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        self.partition.delete(key).await
    }
}
