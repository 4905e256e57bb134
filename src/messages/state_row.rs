//! A row with one text that changes only with its `ETag`, such as the state of a function's flow
//! control. Its names are a stored format.

use std::fmt;
use std::sync::Arc;

use super::records::expiring;
use crate::envelope::Key;
use crate::storage::memory::Memory;
use crate::storage::{ETag, Entity, Partition, Result, TableStorage, Version, Write};
use crate::system::System;
use crate::text::ascii_json;
use crate::time::Time;

pub(super) const FUNCTION_ROW: &str = "state";
const PROPERTY: &str = "State";

/// The property with a key's JSON, because not every character survives as plain text.
const KEY_PROPERTY: &str = "Key";

pub(crate) struct StateRow {
    pub(super) storage: Arc<dyn TableStorage>,
    pub(super) partition: Partition,
    pub(super) row_key: String,
    pub(super) key: Option<Key>,
}

/// A key's row, as a query has found it.
pub(crate) struct KeyRow {
    pub(crate) key: Key,
    pub(crate) text: String,
    pub(crate) etag: ETag,
}

impl KeyRow {
    /// Returns `None` for a row that requeue has not written.
    pub(super) fn parse(entity: Entity) -> Option<Self> {
        let key: Key = serde_json::from_str(entity.get(KEY_PROPERTY)?).ok()?;
        (key.hash().to_string() == entity.key).then_some(Self {
            key,
            text: entity.get(PROPERTY).unwrap_or_default().to_owned(),
            etag: entity.etag?,
        })
    }
}

impl StateRow {
    /// Returns a row that only this process has, for a function without a state table.
    pub(crate) fn in_memory(system: System) -> Self {
        Self {
            storage: Arc::new(Memory::new(system)),
            partition: Partition::default(),
            row_key: FUNCTION_ROW.to_owned(),
            key: None,
        }
    }

    pub(crate) fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    pub(crate) fn table(&self) -> &str {
        self.partition.table()
    }

    pub(crate) async fn read(&self) -> Result<Option<(String, Version)>> {
        let found = self.storage.get(&self.partition, &self.row_key).await?;
        let text = |it: &Entity| it.get(PROPERTY).unwrap_or_default().to_owned();
        (found.map(|(it, version)| Ok((text(&it), self.with_etag(version)?)))).transpose()
    }

    /// Replaces the version `etag`, or adds the row if there is none. Returns `None` if another write
    /// came first.
    pub(crate) async fn write(&self, text: &str, etag: Option<&ETag>) -> Result<Option<Version>> {
        self.write_entity(Entity::new(&self.row_key), text, etag)
            .await
    }

    /// Like [`Self::write`], for a row that the sweep deletes at `time`.
    pub(crate) async fn write_until(
        &self,
        text: &str,
        etag: Option<&ETag>,
        time: Time,
    ) -> Result<Option<Version>> {
        self.write_entity(expiring(&self.row_key, time), text, etag)
            .await
    }

    async fn write_entity(
        &self,
        entity: Entity,
        text: &str,
        etag: Option<&ETag>,
    ) -> Result<Option<Version>> {
        let mut entity = entity.with(PROPERTY, text);
        if let Some(key) = &self.key {
            entity = entity.with(KEY_PROPERTY, &ascii_json(key));
        }
        let write = etag.map_or(Write::Insert(&entity), |etag| Write::Replace(&entity, etag));
        let written = self.storage.write(&self.partition, write).await?;
        written.map(|version| self.with_etag(version)).transpose()
    }

    /// Deletes the version `etag`. Returns `false` if another write came first.
    pub(crate) async fn delete(&self, etag: &ETag) -> Result<bool> {
        let deletion = Write::Delete(&self.row_key, Some(etag));
        Ok((self.storage.write(&self.partition, deletion).await?).is_some())
    }

    fn with_etag(&self, version: Version) -> Result<Version> {
        self.partition.require(version.etag.as_ref())?;
        Ok(version)
    }
}

impl fmt::Display for StateRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the row {}", self.partition.key())?;
        if self.key.is_some() {
            write!(f, "/{}", self.row_key)?;
        }
        write!(f, " in table {}", self.table())
    }
}
