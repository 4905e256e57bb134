//! The row that each id has under `history` or `duplicateDetection`, and the rows that lead to it
//! from the value at `historyIndex`. They are a stored format.
//!
//! An id's row key is its digest. An index row's is the value's digest and then the id's, so one
//! short query finds everything that a text can stand for.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Records;
use super::records::{expires_at, expiring};
use crate::envelope::{Digest, Header, KeyHash};
use crate::storage::{Cursor, ETag, Entity, Result, Select, Write};
use crate::text::ascii_json;
use crate::time::Time;

const DONE: &str = "Done";
const LATEST: &str = "Latest";
const PAYLOADS: &str = "Payloads";
const LEASE: &str = "Lease";
const DUPLICATES: &str = "Duplicates";

/// The most ids that a search returns.
const MAX_FOUND: usize = 100;

const READS_AT_ONCE: usize = 16;

/// One function's history.
pub(crate) struct History {
    records: Records,
    /// How long a row is kept after its latest attempt.
    retention: Duration,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct HistoryRow {
    /// The latest success.
    pub(crate) done: Option<Record>,
    /// Whatever has happened since.
    pub(crate) latest: Option<Record>,
    /// These three are only for `duplicateDetection`.
    pub(crate) payloads: Vec<Seen>,
    pub(crate) lease: Option<IdLease>,
    pub(crate) duplicates: u32,
    expires_at: Time,
    etag: Option<ETag>,
}

/// Where a message stood at one time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) state: RecordedState,
    pub(crate) at: Time,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) payload: Option<Digest>,
    /// A [`Header::summary`].
    pub(crate) header: Header,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RecordedState {
    Done,
    Retrying,
    Held,
    Parked,
    Discarded,
}

/// A message that has run under the id.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub(crate) payload: Digest,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<KeyHash>,
    /// When it was done, or else when it last started.
    pub(crate) at: Time,
    pub(crate) done: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct IdLease {
    pub(crate) holder: Uuid,
    pub(crate) until: Time,
}

impl History {
    pub(crate) fn new(records: Records, retention: Duration) -> Self {
        Self { records, retention }
    }

    /// Returns an empty row if the id has none.
    pub(crate) async fn read(&self, id: &str) -> Result<HistoryRow> {
        self.read_digest(Digest::of(id)).await
    }

    /// Writes the lease and the payloads of a row that was read. Returns `false` if another write
    /// came first.
    pub(crate) async fn lease(&self, id: &str, row: &mut HistoryRow, now: Time) -> Result<bool> {
        let until = row.lease.map_or(now, |lease| lease.until);
        let entity = self
            .entity(&Digest::of(id).to_string(), until)
            .with(PAYLOADS, &ascii_json(&row.payloads))
            .with(LEASE, &ascii_json(&row.lease));
        self.change(id, row, &entity).await
    }

    /// Counts a copy that was dropped. Returns `false` if another write came first.
    pub(crate) async fn count_duplicate(&self, id: &str, row: &mut HistoryRow) -> Result<bool> {
        let count = row.duplicates.saturating_add(1);
        let entity = Entity::new(Digest::of(id).to_string()).with(DUPLICATES, &count);
        self.change(id, row, &entity).await
    }

    /// Adds a record with one write, and ends the lease in the row `leased`. A second write indexes it.
    pub(crate) async fn record(
        &self,
        record: &Record,
        index: Option<&str>,
        leased: Option<&HistoryRow>,
    ) -> Result<()> {
        let id = Digest::of(&record.header.id);
        let is_done = record.state == RecordedState::Done;
        let mut entity = self.entity(&id.to_string(), record.at);
        entity = if is_done {
            (entity.with(DONE, &ascii_json(record)))
                .with(LATEST, "null")
                .with(DUPLICATES, "0")
        } else {
            entity.with(LATEST, &ascii_json(record))
        };
        if let Some(row) = leased {
            entity = (entity.with(LEASE, "null")).with(PAYLOADS, &ascii_json(&row.payloads));
        }
        // If the lease has expired, a failure must not undo what its next holder has written.
        let write = match leased.and_then(|row| row.etag.as_ref()) {
            Some(etag) if !is_done => Write::Merge(&entity, etag),
            _ => Write::Upsert(&entity),
        };
        let index = async {
            let Some(value) = index.map(Digest::of) else {
                return Ok(None);
            };
            let entity = self.entity(&format!("{value}-{id}"), record.at);
            self.write(value, Write::Upsert(&entity)).await
        };
        let (recorded, indexed) = tokio::join!(self.write(id, write), index);
        recorded.and(indexed).map(drop)
    }

    /// Returns the rows of the id `text` and of the ids that are indexed under it, and whether those
    /// are all of them.
    pub(crate) async fn find(&self, text: &str, now: Time) -> Result<(Vec<HistoryRow>, bool)> {
        let digest = Digest::of(text);
        let partition = self.records.partition_of(digest);
        let mut next = Some(Cursor::at(&digest.to_string()).before(&format!("{digest}.")));
        let (mut rows, mut indexed) = (Vec::new(), Vec::new());
        while let Some(from) = next.take_if(|_| indexed.len() < MAX_FOUND) {
            let select = Select::Rows(MAX_FOUND - indexed.len());
            let page;
            (page, next) = self
                .records
                .storage
                .query(&partition, select, &from)
                .await?;
            for entity in page.into_iter().filter(|it| now < expires_at(it)) {
                match entity.key.split_once('-') {
                    Some((_, id)) => {
                        indexed.extend(id.parse::<Digest>().ok().filter(|&id| id != digest));
                    }
                    None => rows.push(entity.into()),
                }
            }
        }
        let reads = stream::iter(indexed).map(|id| self.read_digest(id));
        let more: Vec<_> = reads.buffered(READS_AT_ONCE).try_collect().await?;
        rows.extend(more.into_iter().filter(|row| now < row.expires_at));
        Ok((rows, next.is_none()))
    }

    async fn read_digest(&self, id: Digest) -> Result<HistoryRow> {
        let partition = self.records.partition_of(id);
        let Some((entity, _)) = self
            .records
            .storage
            .get(&partition, &id.to_string())
            .await?
        else {
            return Ok(HistoryRow::default());
        };
        partition.require(entity.etag.as_ref())?;
        Ok(entity.into())
    }

    async fn change(&self, id: &str, row: &mut HistoryRow, entity: &Entity) -> Result<bool> {
        let etag = row.etag.as_ref();
        let write = etag.map_or(Write::Insert(entity), |etag| Write::Merge(entity, etag));
        let written = self.write(Digest::of(id), write).await?;
        Ok(written.map(|etag| row.etag = Some(etag)).is_some())
    }

    async fn write(&self, digest: Digest, write: Write<'_>) -> Result<Option<ETag>> {
        let partition = self.records.partition_of(digest);
        let written = self.records.storage.write(&partition, write).await?;
        written.map(|it| partition.require(it.etag)).transpose()
    }

    fn entity(&self, key: &str, from: Time) -> Entity {
        expiring(key, from.plus(self.retention))
    }
}

/// A property that cannot be read counts as missing, so that it never makes a message a duplicate.
impl From<Entity> for HistoryRow {
    fn from(entity: Entity) -> Self {
        fn read<T: DeserializeOwned + Default>(entity: &Entity, name: &str) -> T {
            serde_json::from_str(entity.get(name).unwrap_or_default()).unwrap_or_default()
        }

        Self {
            done: read(&entity, DONE),
            latest: read(&entity, LATEST),
            payloads: read(&entity, PAYLOADS),
            lease: read(&entity, LEASE),
            duplicates: read(&entity, DUPLICATES),
            expires_at: expires_at(&entity),
            etag: entity.etag,
        }
    }
}
