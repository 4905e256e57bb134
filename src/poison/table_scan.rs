//! A walk through one source queue's partition of a table. It hides nothing.

use async_trait::async_trait;

use super::scan::{Scan, Scanned};
use super::{Entry, Position};
use crate::storage::{Cursor, Encoding, QueueMessage, Result, Row};
use crate::store::PartitionHandle;
use crate::util::time::Time;

pub(super) struct TableScan<'a> {
    partition: PartitionHandle<'a>,
    from: Option<Cursor>,
    at_end: bool,
}

impl<'a> TableScan<'a> {
    pub(super) fn new(partition: PartitionHandle<'a>, after: Option<&Position>) -> Self {
        Self {
            partition,
            from: after.map(|position| Cursor::after(&position.0)),
            at_end: false,
        }
    }

    fn found(&self, Row { key, text }: Row) -> Scanned<'a> {
        let written = key
            .split('-')
            .next()
            .and_then(|millis| millis.parse().ok())
            .map(Time::from_millis);
        let message = QueueMessage {
            id: key.clone(),
            text,
            dequeue_count: 0,
            inserted_at: written.unwrap_or_default(),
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
        let page = self.partition.query(self.from.as_ref()).await?;
        self.at_end = page.next.is_none();
        self.from = page.next;
        // A row with no envelope is someone else's.
        Ok(Some(
            page.rows
                .into_iter()
                .filter(|row| !row.text.is_empty())
                .map(|row| self.found(row))
                .collect(),
        ))
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        self.partition.delete(key).await
    }
}
