//! Deletes the state rows of the keys that are healthy and idle, so that those cost nothing at rest.
//!
//! A wake-up does this a minute after a key's row was written, and so does the sweep. The sweep also
//! deletes the records that have expired, and leaves to wake-ups what it has no time for.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::Backlog;
use super::state::{State, Survivors};
use crate::envelope::{KeyHash, WakeUp};
use crate::messages::{KeyRow, Swept};
use crate::storage::{Cursor, Result};
use crate::time::Time;

/// The time after which a pruning leaves the rest to another wake-up.
const WORK_TIME: Duration = Duration::from_secs(5);

/// Another pruning follows if a row will be idle within this time. Later ones are left to the sweep.
const FOLLOW_UP: Duration = Duration::from_mins(15);

const DELETIONS_AT_ONCE: usize = 8;

/// A row that stays.
struct Kept {
    /// Its key, if that needs a mark.
    mark: Option<KeyHash>,
    idle_at: Option<Time>,
}

impl Backlog {
    /// Prunes the rows after the row key `after`, and sends the wake-up for any that remain.
    pub(crate) async fn prune_keys(&self, after: &str) -> Result<()> {
        let (shared, table) = (self.state(), self.table());
        let (id, deadline) = (shared.system().uuid(), Instant::now() + WORK_TIME);
        (shared.update_strictly(|state, _| state.keys.begin_pruning(id))).await?;
        let mut survivors = Survivors::default();
        let (mut last, mut needs_follow_up) = (None, false);
        let mut next = Some(Cursor::after(after));
        while let Some(from) = next.take_if(|_| last.is_none() || Instant::now() < deadline) {
            let rows;
            (rows, next) = table.key_rows(&from).await?;
            last = rows.last().map(|it| it.key.hash()).or(last);
            let prunings = stream::iter(rows).map(|row| self.prune_key(row));
            let kept: Vec<_> = (prunings.buffer_unordered(DELETIONS_AT_ONCE).try_collect()).await?;
            for Kept { mark, idle_at } in kept.into_iter().flatten() {
                if let Some(hash) = mark {
                    survivors.add(hash);
                }
                needs_follow_up |= idle_at.is_some_and(|at| at.since(shared.now()) < FOLLOW_UP);
            }
        }
        let stopped_at = next.and(last);
        let seen = [after.parse().ok(), stopped_at];
        (shared.update_strictly(|state, _| state.keys.end_pruning(id, seen, &survivors))).await?;
        if let Some(last) = stopped_at {
            table.send_pruning(last.to_string(), Duration::ZERO).await?;
        }
        if needs_follow_up {
            shared.request_pruning(table).await?;
        }
        Ok(())
    }

    /// Deletes expired records until `deadline`, and sends the wake-up for any that remain.
    pub(crate) async fn sweep_records(&self, deadline: Option<Instant>) -> Result<Swept> {
        // This sets the clock, if any instance has had a lease by it.
        self.state().read_strictly().await?;
        let swept = self.table().records().sweep(self.now(), deadline).await?;
        self.follow_up(swept).await
    }

    /// Does the same for a wake-up, which only goes on where the sweep has stopped.
    pub(crate) async fn finish_sweep(&self) -> Result<Swept> {
        self.state().read_strictly().await?;
        let (records, deadline) = (self.table().records(), Instant::now() + WORK_TIME / 2);
        self.follow_up(records.finish_sweep(self.now(), deadline).await?)
            .await
    }

    async fn follow_up(&self, swept: Swept) -> Result<Swept> {
        if swept == Swept::Part {
            let wake_up = WakeUp {
                sweeps: true,
                ..self.table().new_wake_up()
            };
            (self.table().store().send_wake_up(&wake_up, Duration::ZERO)).await?;
        }
        Ok(swept)
    }

    /// Returns `None` if the row is gone.
    async fn prune_key(&self, row: KeyRow) -> Result<Option<Kept>> {
        let (now, hash) = (self.state().now(), row.key.hash());
        let policy = self.policy().of_key(row.key.as_str());
        let table = self.table().of_key(row.key);
        let Ok(state) = State::parse_for_key(&row.text) else {
            let (mark, idle_at) = (Some(hash), None);
            return Ok(Some(Kept { mark, idle_at }));
        };
        let idle_at = state.idle_at(&policy);
        if idle_at.is_some_and(|at| at < now) && table.state_row().delete(&row.etag).await? {
            return Ok(None);
        }
        // A wake-up that was lost is otherwise replaced only by the key's next message, or the sweep.
        if state.wake_up.is_some() && state.is_wake_up_overdue(now) {
            table.send_wake_up(Duration::ZERO).await?;
        }
        let mark = state.needs_mark().then_some(hash);
        Ok(Some(Kept { mark, idle_at }))
    }
}
