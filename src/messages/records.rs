//! The rows that outlive their messages: the history of each id, and the state of each ordered key.
//! Their names are a stored format.
//!
//! Every message can write one, so they are spread over partitions by their digests. The sweep
//! deletes them once they have expired.

use std::sync::Arc;

use futures::future::try_join_all;
use tokio::time::Instant;

use super::{MessageStore, StateRow, key_prefix};
use crate::envelope::{Digest, Key};
use crate::storage::{
    Cursor, Entity, Filter, Partition, QueueName, Result, Select, TableName, TableStorage, Write,
};
use crate::time::Time;

/// Sixteen partitions take more entities a second than a storage account does.
const PARTITION_BITS: u32 = 4;

const EXPIRES_AT: &str = "ExpiresAt";

/// Each partition's row with the key at which the sweep goes on.
const CURSOR_ROW: &str = "sweep";

#[derive(Clone)]
pub(crate) struct Records {
    pub(super) storage: Arc<dyn TableStorage>,
    table: TableName,
    queue: QueueName,
}

/// How far a sweep has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Swept {
    All,
    Part,
}

/// Returns a row that the sweep deletes at `time`.
pub(super) fn expiring(key: &str, time: Time) -> Entity {
    Entity::new(key).with(EXPIRES_AT, &key_prefix(time))
}

pub(super) fn expires_at(entity: &Entity) -> Time {
    let millis = entity.get(EXPIRES_AT).and_then(|it| it.parse().ok());
    Time::from_millis(millis.unwrap_or(0))
}

impl Records {
    pub(super) fn new(store: &MessageStore, table: &TableName) -> Self {
        Self {
            storage: Arc::clone(&store.storage.tables),
            table: table.clone(),
            queue: store.queues.source.clone(),
        }
    }

    pub(super) fn partition_of(&self, digest: Digest) -> Partition {
        self.partition(digest.leading_bits(PARTITION_BITS))
    }

    /// Returns the row with the state of an ordered key.
    pub(crate) fn order_row(&self, key: &Key) -> StateRow {
        let hash = key.hash();
        StateRow {
            key: Some(key.clone()),
            ..self.row(self.partition_of(hash), format!("order-{hash}"))
        }
    }

    /// Returns the row that counts arrivals, which a key shares with the others in its partition.
    pub(super) fn arrivals_row(&self, key: &Key) -> StateRow {
        self.row(self.partition_of(key.hash()), "arrivals".to_owned())
    }

    /// Deletes the rows that expired before `now`, and starts on no page after `deadline`. Each
    /// partition goes on where it was left, so this can be interrupted at any point.
    pub(crate) async fn sweep(&self, now: Time, deadline: Option<Instant>) -> Result<Swept> {
        self.sweep_all(now, deadline, true).await
    }

    /// Like [`Self::sweep`], but only for the partitions that a sweep has left unfinished.
    pub(crate) async fn finish_sweep(&self, now: Time, deadline: Instant) -> Result<Swept> {
        self.sweep_all(now, Some(deadline), false).await
    }

    async fn sweep_all(&self, now: Time, deadline: Option<Instant>, starts: bool) -> Result<Swept> {
        let sweeps = (0..1 << PARTITION_BITS).map(|number| async move {
            let partition = self.partition(number);
            let cursor = self.storage.get(&partition, CURSOR_ROW).await?;
            if cursor.is_none() && !starts {
                return Ok(Swept::All);
            }
            let after = cursor.as_ref().and_then(|(row, _)| row.get("After"));
            self.sweep_partition(&partition, after, now, deadline).await
        });
        let results = try_join_all(sweeps).await?;
        Ok(results.into_iter().max().unwrap_or(Swept::All))
    }

    async fn sweep_partition(
        &self,
        partition: &Partition,
        after: Option<&str>,
        now: Time,
        deadline: Option<Instant>,
    ) -> Result<Swept> {
        let expired = Filter::Below {
            property: EXPIRES_AT,
            limit: key_prefix(now),
        };
        let mut from = after.map_or(Cursor::FIRST, Cursor::after).filtered(expired);
        let mut has_cursor = after.is_some();
        loop {
            let select = Select::Rows(Select::MAX_KEYS);
            let (rows, next) = self.storage.query(partition, select, &from).await?;
            for rows in rows.chunks(Write::MAX_BATCH) {
                self.delete(partition, rows).await?;
            }
            let Some(next) = next else { break };
            if let Some(last) = rows.last() {
                let cursor = Entity::new(CURSOR_ROW).with("After", &last.key);
                self.storage
                    .write(partition, Write::Upsert(&cursor))
                    .await?;
                has_cursor = true;
                if deadline.is_some_and(|it| Instant::now() >= it) {
                    return Ok(Swept::Part);
                }
            }
            from = next;
        }
        if has_cursor {
            let deletion = Write::Delete(CURSOR_ROW, None);
            self.storage.write(partition, deletion).await?;
        }
        Ok(Swept::All)
    }

    /// Deletes the rows, except one that has been written again since it was read.
    async fn delete(&self, partition: &Partition, rows: &[Entity]) -> Result<()> {
        let deletions = rows.iter().map(|row| {
            let etag = partition.require(row.etag.as_ref())?;
            Ok(Write::Delete(&row.key, Some(etag)))
        });
        let deletions = deletions.collect::<Result<Vec<_>>>()?;
        if !self.storage.batch(partition, &deletions).await? {
            for deletion in deletions {
                self.storage.write(partition, deletion).await?;
            }
        }
        Ok(())
    }

    fn partition(&self, number: usize) -> Partition {
        Partition::new(
            &self.table,
            &self.queue,
            Some(&format!("records-{number:x}")),
        )
    }

    fn row(&self, partition: Partition, row_key: String) -> StateRow {
        StateRow {
            storage: Arc::clone(&self.storage),
            partition,
            row_key,
            key: None,
        }
    }
}
