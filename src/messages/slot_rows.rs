//! The slots that are taken under a `concurrencyLimit`, one row each. They are a stored format.
//!
//! Instances that take different slots then never race, as they would for a list in one row.

use std::sync::Arc;

use uuid::Uuid;

use crate::envelope::KeyHash;
use crate::storage::{Cursor, ETag, Entity, Page, Partition, Result, Select, TableStorage, Write};
use crate::time::Time;

/// The slots of a function, or of one of its keys.
pub(crate) struct SlotRows {
    pub(super) storage: Arc<dyn TableStorage>,
    pub(super) partition: Partition,
    pub(super) key: Option<KeyHash>,
}

/// One version of a slot's row.
#[derive(Clone, Debug)]
pub(crate) struct SlotRow {
    row_key: String,
    pub(crate) holder: Uuid,
    /// The end of the lease, on Storage's clock.
    pub(crate) until: Time,
    etag: Option<ETag>,
}

impl SlotRows {
    /// Returns the slot with this number as it is while it has no row.
    pub(crate) fn vacant(&self, number: u16) -> SlotRow {
        SlotRow {
            row_key: format!("{}-{number:04}", self.scope()),
            holder: Uuid::nil(),
            until: Time::from_millis(0),
            etag: None,
        }
    }

    /// Returns the first `count` slots, whether or not they have a row.
    pub(crate) async fn read(&self, count: u16) -> Result<Vec<SlotRow>> {
        let mut slots: Vec<_> = (0..count).map(|number| self.vacant(number)).collect();
        let range = Cursor::at(&self.vacant(0).row_key).before(&self.vacant(count).row_key);
        let mut next = Some(range);
        while let Some(from) = next {
            let rows;
            (rows, next) = self.page(count.into(), &from).await?;
            for row in rows {
                if let Ok(index) = slots.binary_search_by(|it| it.row_key.cmp(&row.row_key)) {
                    slots[index] = row;
                }
            }
        }
        Ok(slots)
    }

    /// Replaces `slot` with a lease for `holder`. Returns `None` if another write came first.
    pub(crate) async fn lease(
        &self,
        slot: &SlotRow,
        holder: Uuid,
        until: Time,
    ) -> Result<Option<SlotRow>> {
        let entity = &(Entity::new(&slot.row_key).with("Holder", &holder)).with("Until", &until);
        let write =
            (slot.etag.as_ref()).map_or(Write::Insert(entity), |it| Write::Replace(entity, it));
        let Some(version) = self.storage.write(&self.partition, write).await? else {
            return Ok(None);
        };
        Ok(Some(SlotRow {
            row_key: slot.row_key.clone(),
            holder,
            until,
            etag: Some(self.partition.require(version.etag)?),
        }))
    }

    /// Deletes this version of the row, and so never a later holder's.
    pub(crate) async fn free(&self, slot: &SlotRow) -> Result<()> {
        let Some(etag) = &slot.etag else {
            return Ok(());
        };
        let deletion = Write::Delete(&slot.row_key, Some(etag));
        self.storage
            .write(&self.partition, deletion)
            .await
            .map(drop)
    }

    /// Deletes the rows of the function and of all its keys whose leases ended before `time`.
    pub(crate) async fn prune(&self, time: Time) -> Result<()> {
        let mut next = Some(Cursor::FIRST);
        while let Some(from) = next {
            let rows;
            (rows, next) = self.page(Select::MAX_KEYS, &from).await?;
            for row in rows.iter().filter(|it| it.until < time) {
                self.free(row).await?;
            }
        }
        Ok(())
    }

    async fn page(&self, size: usize, from: &Cursor) -> Result<Page<SlotRow>> {
        let query = self
            .storage
            .query(&self.partition, Select::Rows(size), from);
        let (entities, next) = query.await?;
        Ok((entities.into_iter().map(SlotRow::from).collect(), next))
    }

    fn scope(&self) -> String {
        (self.key).map_or_else(|| "function".to_owned(), |hash| hash.to_string())
    }
}

impl From<Entity> for SlotRow {
    fn from(entity: Entity) -> Self {
        let holder = entity.get("Holder").and_then(|it| it.parse().ok());
        let until = entity.get("Until").and_then(|it| it.parse().ok());
        Self {
            holder: holder.unwrap_or_default(),
            until: until.unwrap_or(Time::from_millis(0)),
            row_key: entity.key,
            etag: entity.etag,
        }
    }
}
