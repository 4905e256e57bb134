//! What is different about a key's state row: it is [marked](super::Marks) in the function's row, and
//! it is deleted once the key is idle.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;

use super::{Pause, SharedState, State, Unreadable};
use crate::envelope::{KeyHash, is_default};
use crate::messages::StateTable;
use crate::policy::{Policy, Rate};
use crate::storage::Result;
use crate::time::Time;

/// How long after a write to a key's row the idle rows are deleted.
const PRUNING_DELAY: Duration = Duration::from_secs(60);

/// A pruning that is due sooner may already have happened, as far as a cached state shows.
const MIN_NOTICE: Duration = Duration::from_secs(10);

/// How long failures, openings and ramps are remembered.
const MEMORY: Duration = Duration::from_secs(600);

/// How long a breaker stays open, or a wake-up is waited for, without any sign of a message.
const ABANDONED_AFTER: Duration = Duration::from_secs(86_400);

/// Leads from a key's state to its function's.
pub(super) struct Parent {
    pub(super) state: Arc<SharedState>,
    pub(super) table: StateTable,
    pub(super) hash: KeyHash,
}

impl Parent {
    pub(super) fn has_mark(&self) -> bool {
        self.state.cached().keys.has(self.hash)
    }

    pub(super) async fn mark(&self) -> Result<()> {
        (self
            .state
            .update_strictly(|state, _| state.keys.set(self.hash)))
        .await
    }

    /// Follows a write to the key's row. `before` is the state that the write has replaced.
    pub(super) fn announce(&self, before: &State, after: &State) -> BoxFuture<'_, Result<()>> {
        let needs_mark = after.needs_mark() && !(before.needs_mark() && self.has_mark());
        Box::pin(async move {
            if needs_mark {
                self.mark().await?;
            }
            // The sweep prunes too, so a failure only keeps a row for longer.
            let _ = self.state.request_pruning(&self.table).await;
            Ok(())
        })
    }
}

impl SharedState {
    /// Makes sure that the rows of this function's idle keys are soon deleted.
    pub(in crate::flow) async fn request_pruning(&self, table: &StateTable) -> Result<()> {
        let request = |state: &mut State, now: Time| {
            let is_needed = (state.keys.prune_at).is_none_or(|at| at.since(now) < MIN_NOTICE);
            if is_needed {
                state.keys.prune_at = Some(now.plus(PRUNING_DELAY));
            }
            is_needed
        };
        if self.update(request).await == Some(true) {
            table.send_pruning(String::new(), PRUNING_DELAY).await?;
        }
        Ok(())
    }
}

impl State {
    /// Parses a key's row. A malformed one counts as paused, because it may have had a pause, and
    /// because an error would make the table count as unreachable for every other key too.
    pub(in crate::flow) fn parse_for_key(text: &str) -> std::result::Result<Self, Unreadable> {
        match Self::parse(text) {
            Err(Unreadable::Malformed(_)) => Ok(Self {
                pause: Some(Pause {
                    since: Time::from_millis(0),
                    until: None,
                }),
                ..Self::default()
            }),
            parsed => parsed,
        }
    }

    /// Returns whether an instance has to know this state. A key's turns need no mark, because every
    /// message writes them.
    pub(in crate::flow) fn needs_mark(&self) -> bool {
        self.pause.is_some()
            || self.breaker.is_some()
            || self.ramp.is_some()
            || self.generation > 0
            || !self.past_pauses.is_empty()
            || !is_default(&self.streak)
            || !is_default(&self.learning)
    }

    /// Returns when the row stops mattering, if nothing happens until then.
    pub(in crate::flow) fn idle_at(&self, policy: &Policy) -> Option<Time> {
        let last_pause = match self.pause {
            Some(pause) => Some(pause.until?),
            None => self.past_pauses.ended_at(),
        };
        let interval = policy.limits.rate_limit.map(Rate::interval);
        let ends = [
            (last_pause, policy.retry.give_up_after),
            (
                self.breaker.as_ref().map(|it| it.next_probe_at),
                ABANDONED_AFTER,
            ),
            (self.wake_up.map(|it| it.next_at), ABANDONED_AFTER),
            (self.streak.latest_failure_at(), MEMORY),
            (self.past_openings.latest_at(), MEMORY),
            (self.ramp.map(|it| it.since).max(self.ramp_ended_at), MEMORY),
            (Some(self.learning.forget_at()), Duration::ZERO),
            (Some(self.turns.last_at), interval.unwrap_or_default()),
        ];
        (ends
            .into_iter()
            .filter_map(|(at, after)| Some(at?.plus(after))))
        .max()
    }
}
