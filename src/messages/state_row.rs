//! The row that has the state of a function's flow control. Its names are a stored format.

use std::fmt;
use std::sync::Arc;

use crate::storage::memory::Memory;
use crate::storage::{ETag, Entity, Partition, Result, StorageError, TableStorage, Version, Write};
use crate::system::System;

const KEY: &str = "state";
const PROPERTY: &str = "State";

pub(crate) struct StateRow {
    pub(super) storage: Arc<dyn TableStorage>,
    pub(super) partition: Partition,
}

impl StateRow {
    /// Returns a row that only this process has, for a function without a state table.
    pub(crate) fn in_memory(system: System) -> Self {
        Self {
            storage: Arc::new(Memory::new(system)),
            partition: Partition::default(),
        }
    }

    pub(crate) fn table(&self) -> &str {
        self.partition.table()
    }

    pub(crate) async fn read(&self) -> Result<Option<(String, Version)>> {
        let found = self.storage.get(&self.partition, KEY).await?;
        let text = |it: &Entity| it.get(PROPERTY).unwrap_or_default().to_owned();
        (found.map(|(it, version)| Ok((text(&it), self.with_etag(version)?)))).transpose()
    }

    /// Replaces the version `etag`, or adds the row if there is none. Returns `None` if another write
    /// came first.
    pub(crate) async fn write(&self, text: &str, etag: Option<&ETag>) -> Result<Option<Version>> {
        let entity = &Entity::new(KEY).with(PROPERTY, text);
        let write = etag.map_or(Write::Insert(entity), |etag| Write::Replace(entity, etag));
        let written = self.storage.write(&self.partition, write).await?;
        written.map(|version| self.with_etag(version)).transpose()
    }

    fn with_etag(&self, version: Version) -> Result<Version> {
        let error = || StorageError::new(format!("use {self}"), "the response has no ETag header");
        version.etag.is_some().then_some(version).ok_or_else(error)
    }
}

impl fmt::Display for StateRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the row {} in table {}",
            self.partition.key(),
            self.table()
        )
    }
}
