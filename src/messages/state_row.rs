//! The row that has the state of a function's flow control. Its names are a stored format.

use std::fmt;
use std::sync::Arc;

use crate::storage::memory::Memory;
use crate::storage::{ETag, Entity, Partition, Result, TableStorage, Version, Write};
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
        Ok(found.map(|(it, version)| (it.get(PROPERTY).unwrap_or_default().to_owned(), version)))
    }

    /// Replaces the version `etag`, or adds the row if there is none. Returns `None` if another write
    /// came first.
    pub(crate) async fn write(&self, text: &str, etag: Option<&ETag>) -> Result<Option<Version>> {
        let entity = &Entity::new(KEY).with(PROPERTY, text);
        let write = etag.map_or(Write::Insert(entity), |etag| Write::Replace(entity, etag));
        self.storage.write(&self.partition, write).await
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
