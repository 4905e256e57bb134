//! Reads and writes a key's state, with optimistic concurrency.

use std::time::Duration;

use super::state::{Next, OrderState};
use super::{Visit, Visitor};
use crate::flow::state::Unreadable;
use crate::storage::{ETag, Result, StorageError};
use crate::text::ascii_json;

/// How long an idle key's last sequence number is kept.
const MEMORY: Duration = Duration::from_hours(30 * 24);

/// How often in a row a visit can find that someone else has changed the state.
const MAX_RACES: u32 = 16;

impl Visit {
    /// Reads the state, unless this visit knows it.
    pub(super) async fn read(&mut self) -> Result<()> {
        if self.stored.is_some() {
            return Ok(());
        }
        if self.lost_races > MAX_RACES {
            return Err(self.error("other instances kept changing it"));
        }
        let no_clock = || self.error("the table could not be reached");
        self.function
            .state()
            .set_clock()
            .await
            .ok_or_else(no_clock)?;
        let stored = self.fetch().await?;
        (self.state, self.stored) = (stored.0.clone(), Some(stored));
        self.knows_pause = false;
        self.state.remember_done(self.receipt);
        let own = match &self.visitor {
            Visitor::WakeUp { id, .. } => *id,
            Visitor::Runner(row) => {
                // A visit deletes a held wake-up that it has replaced, unless it is interrupted.
                self.has_doubts |= self.state.held_wake_up() != Some(row);
                return Ok(());
            }
            _ => return Ok(()),
        };
        let is_own = |next: &mut Next| match next {
            Next::Queued { id, .. } => *id == own,
            Next::Held(_) => true,
        };
        // On a queue that lags, the named wake-up is replaced before it arrives.
        let is_step_over = (self.state.gap.zip(self.sequence()))
            .is_some_and(|(gap, sequence)| gap.next_count_at(sequence) <= self.now());
        if self.state.next.take_if(is_own).is_some() || self.has_doubts || is_step_over {
            self.count_gap().await?;
        }
        Ok(())
    }

    async fn count_gap(&mut self) -> Result<()> {
        let Some((mut gap, sequence)) = self.state.gap.zip(self.sequence()) else {
            return Ok(());
        };
        self.key.state().read_strictly().await?;
        let excused = if self.has_doubts {
            Duration::MAX
        } else {
            self.key.paused_since(gap.counted_at).await
        };
        gap.count(sequence, excused, self.now());
        self.state.gap = Some(gap);
        Ok(())
    }

    pub(super) async fn fetch(&self) -> Result<(OrderState, Option<ETag>)> {
        let Some((text, version)) = self.row.read().await? else {
            return Ok(Default::default());
        };
        let state = match OrderState::parse(&text) {
            Ok(state) => state,
            // The rows still have their order, so this can only cost a wait for a gap.
            Err(Unreadable::Malformed(_)) => OrderState::default(),
            Err(later) => return Err(self.error(&later.to_string())),
        };
        Ok((state, version.etag))
    }

    /// Stores the state. Returns `false` if someone else has changed it, and it has to be read again.
    pub(super) async fn save(&mut self) -> Result<bool> {
        let Some((before, etag)) = self.stored.take() else {
            return Ok(false);
        };
        let written = match (self.state.is_empty(), &etag) {
            (true, Some(etag)) => self.row.delete(etag).await?.then_some(None),
            (true, None) => Some(None),
            (false, _) => {
                let (text, expires_at) = (ascii_json(&self.state), self.now().plus(MEMORY));
                let written = self
                    .row
                    .write_until(&text, etag.as_ref(), expires_at)
                    .await?;
                written.map(|version| version.etag)
            }
        };
        let etag = match written {
            Some(etag) => etag,
            // A write whose response was lost is repeated, and loses the race to itself.
            None => match self.fetch().await? {
                (state, etag) if state == self.state && state != before => etag,
                _ => {
                    self.lost_races += 1;
                    return Ok(false);
                }
            },
        };
        (self.stored, self.receipt) = (Some((self.state.clone(), etag)), None);
        if let Some(row) = before
            .held_wake_up()
            .filter(|&it| Some(it) != self.state.held_wake_up())
        {
            self.obsolete.insert(row.clone());
        }
        Ok(true)
    }

    pub(super) fn error(&self, cause: &str) -> StorageError {
        StorageError::new(format!("use {}", self.row), cause)
    }
}
