//! Scans one source queue's partition of a table. Unlike a queue scan, it hides no messages.

use std::collections::VecDeque;

use async_trait::async_trait;

use super::{Scan, Scanned, Source};
use crate::engine::Intake;
use crate::envelope::BEFORE_ID;
use crate::messages::{ENVELOPE_PROPERTIES, MessageStore, PartitionHandle, Row, RowClaims};
use crate::operations::reference::Place;
use crate::operations::{Entry, Selector};
use crate::storage::{Cursor, Encoding, Filter, QueueMessage, QueueName, Result, Select};
use crate::time::Time;

pub(crate) struct TableScan<'a, F> {
    partition: PartitionHandle<'a>,
    /// Returns `None` for a row that is not a message.
    parse: F,
    rest: Rest,
    /// Only rows of the poison table are claimed by the scan.
    claims: Option<RowClaims<'a>>,
}

/// The rows that have not been read yet.
enum Rest {
    /// All those from here on, or `None` at the end.
    From(Option<Cursor>),
    /// Only those with these keys, which are in order.
    Keys(VecDeque<String>),
}

impl<'a, F: Fn(Row) -> Option<Scanned<'a>>> TableScan<'a, F> {
    /// Returns a scan of the rows in `range` that may be selected.
    pub(crate) fn new(
        partition: PartitionHandle<'a>,
        place: Place,
        range: Cursor,
        selector: &Selector,
        parse: F,
    ) -> Self {
        let rest = if let Some(refs) = &selector.refs {
            let keys = refs.iter().filter(|it| it.place == place).map(|it| &it.key);
            let keys = keys.filter(|key| range.contains(key));
            Rest::Keys(keys.cloned().collect())
        } else {
            Rest::From(Some(narrow(range, selector)))
        };
        Self {
            partition,
            parse,
            rest,
            claims: None,
        }
    }

    pub(crate) fn with_claims(self, store: &'a MessageStore) -> Self {
        let claims = Some(RowClaims::new(store, self.partition.clone()));
        Self { claims, ..self }
    }
}

/// If one id is selected, has Storage skip the envelopes that plainly have another.
fn narrow(start: Cursor, selector: &Selector) -> Cursor {
    // Other characters can be escaped in JSON, and the id of a damaged row is its row key.
    let is_literal = |id: &str| {
        let leading_digits = id.bytes().take_while(u8::is_ascii_digit).count();
        let is_plain = |c: char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
        leading_digits != 15 && id.chars().all(is_plain)
    };
    match selector.only_id() {
        Some(id) if is_literal(id) => start.filtered(Filter::Prefix {
            property: ENVELOPE_PROPERTIES[0],
            skipped: BEFORE_ID.to_owned(),
            kept: format!("{BEFORE_ID}{id}\""),
        }),
        _ => start,
    }
}

/// Parses a row of the poison table, which was parked from the queue `source`.
pub(crate) fn parse_parked<'a>(
    mut row: Row,
    source: &QueueName,
    intake: &Intake,
) -> Option<Scanned<'a>> {
    // A row with no envelope was not written by requeue.
    if row.text.is_empty() {
        return None;
    }
    let inserted_at = (row.key.split('-').next())
        .and_then(|millis| millis.parse().ok())
        .map(Time::from_millis);
    let message = QueueMessage {
        id: row.key.clone(),
        text: std::mem::take(&mut row.text),
        dequeue_count: 0,
        inserted_at: inserted_at.unwrap_or_default(),
        expires_at: None,
    };
    Some(Scanned {
        entry: Entry::read(message, Place::Table, Encoding::None, source, intake),
        source: Source::PoisonTable(row.into()),
    })
}

#[async_trait]
impl<'a, F: Fn(Row) -> Option<Scanned<'a>> + Send + Sync> Scan<'a> for TableScan<'a, F> {
    async fn next(&mut self) -> Result<Option<Vec<Scanned<'a>>>> {
        let rows = match &mut self.rest {
            Rest::From(None) => return Ok(None),
            Rest::From(Some(from)) => {
                let select = Select::Rows(Select::MAX_ROWS);
                let (rows, next) = self.partition.query(select, from).await?;
                self.rest = Rest::From(next);
                rows
            }
            // One query reads the next key, and any others that are close behind it.
            Rest::Keys(keys) => {
                let select = Select::Rows(keys.len().min(Select::MAX_ROWS));
                let Some(first) = keys.pop_front() else {
                    return Ok(None);
                };
                let (rows, next) = self.partition.next_rows(select, Cursor::at(&first)).await?;
                let last = next.and(rows.last());
                keys.retain(|key| last.is_some_and(|last| *key > last.key));
                rows
            }
        };
        Ok(Some(rows.into_iter().filter_map(&self.parse).collect()))
    }

    async fn claim(&self, message: &Scanned<'_>) -> Result<bool> {
        match (&self.claims, &message.source) {
            (Some(claims), Source::PoisonTable(row)) => claims.take(row).await,
            _ => Ok(true),
        }
    }

    async fn give_back(&self, message: &Scanned<'_>) {
        if let Some(claims) = &self.claims {
            claims.give_back(message.key()).await;
        }
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        self.partition.delete(key).await
    }
}
