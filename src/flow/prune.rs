//! Deletes the state rows of the keys that are healthy and idle, so that those cost nothing at rest.
//!
//! A wake-up does this a minute after a key's row was written, and so does the sweep.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::Backlog;
use super::state::{State, Survivors};
use crate::envelope::KeyHash;
use crate::messages::KeyRow;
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
