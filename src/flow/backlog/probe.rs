//! Chooses the held message that probes the API.
//!
//! The probe runs as an ordinary delivery, and not inside the wake-up. A crash then counts as an
//! attempt, and the host redelivers the right message if it fails to write an output.

use std::time::Duration;

use tokio::time::Instant;

use super::Backlog;
use crate::envelope::ReleasedAs;
use crate::messages::{HeldKey, Lane};
use crate::storage::{Cursor, Result, Select};
use crate::system::System;
use crate::time::{Time, ceil_seconds};

/// The most pages of keys that one wake-up reads in search of the newest messages. The next search
/// continues where it stopped.
const MAX_PAGES: usize = 10;

/// How long one wake-up reads the states of keys, in search of one that can probe.
const MAX_SEARCH_TIME: Duration = Duration::from_secs(2);

/// How to choose among the messages that have been probed least.
///
/// Any single order could be defeated by a run of messages that fail for reasons of their own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Order {
    Newest,
    Oldest,
    Random,
}

impl Order {
    pub(super) fn after(failed_probes: u32) -> Self {
        match failed_probes % 3 {
            0 => Self::Newest,
            1 => Self::Oldest,
            _ => Self::Random,
        }
    }

    fn choose(self, keys: Vec<HeldKey>, system: &System) -> Option<HeldKey> {
        let least = keys.iter().map(HeldKey::probes).min()?;
        let mut candidates = keys.into_iter().filter(|key| key.probes() == least);
        match self {
            Self::Newest => candidates.next_back(),
            Self::Oldest => candidates.next(),
            Self::Random => candidates.min_by_key(|_| system.uuid()),
        }
    }
}

impl Backlog {
    /// Puts the probe on the queue, due at `at`. Returns whether there was a message to release.
    ///
    /// `newest_from` carries the position of the newest messages from one wake-up to the next,
    /// because a table can be read only in ascending order.
    pub(crate) async fn release_probe(
        &self,
        heads: &[HeldKey],
        at: Time,
        order: Order,
        newest_from: &mut Option<Time>,
    ) -> Result<bool> {
        let table = self.table();
        let Some(lane) = self.choose_lane(heads).await? else {
            return Ok(false);
        };
        self.end_turn(lane).await;
        let mut keys = Vec::new();
        if order == Order::Newest {
            keys = self.newest_keys(lane, *newest_from).await?;
            *newest_from = keys.first().map(HeldKey::first_attempt_at);
        }
        if keys.is_empty() {
            (keys, _) = table.keys(Select::MAX_KEYS, lane.rows()).await?;
        }
        let Some(key) = order.choose(keys, self.state.system()) else {
            return Ok(false);
        };
        let from = Cursor::at(key.as_str()).before(&lane.end());
        let (mut page, _) = table.messages(1, from).await?;
        let Some(mut message) = page.pop() else {
            return Ok(false);
        };
        let probes = table.probes();
        let released_as = (table.key()).map_or(ReleasedAs::Probe, |_| ReleasedAs::KeyProbe);
        let delay = |now| ceil_seconds(at.since(now));
        // An ordered key's message stays in its row, where operators can find it.
        if let Some(wake_up) = &mut message.wake_up {
            wake_up.released_as = Some(released_as);
            return table.release(&message, delay(self.now()), self.now()).await;
        }
        let key = probes
            .insert(&mut message.envelope, released_as, at)
            .await?;
        let released = table.release(&message, delay(self.now()), self.now()).await;
        if !matches!(released, Ok(true)) {
            // The message is still listed as held, or belongs to whoever claimed it.
            let _ = probes.remove(&key).await;
        }
        released
    }

    /// Returns the next of the lanes whose oldest message has been probed least. A key that is stopped
    /// itself would only hold the probe, so it comes last.
    async fn choose_lane(&self, heads: &[HeldKey]) -> Result<Option<Lane>> {
        let mut heads: Vec<_> = heads.iter().collect();
        heads.sort_by_key(|head| head.probes());
        let (state, start) = (self.state.cached(), Instant::now());
        for lane in heads.iter().map(|head| head.lane()) {
            if !matches!(lane, Lane::Function(key) if state.keys.has(key)) {
                return Ok(Some(lane));
            }
            if start.elapsed() < MAX_SEARCH_TIME && !self.is_key_stopped(lane).await? {
                return Ok(Some(lane));
            }
        }
        Ok(heads.first().map(|head| head.lane()))
    }

    async fn is_key_stopped(&self, lane: Lane) -> Result<bool> {
        let Some(key) = self.table().key_of(lane).await? else {
            return Ok(false);
        };
        let state = self.of_key(&key).state.read_strictly().await?;
        Ok(state.pause_at(self.now()).is_some() || state.breaker.is_some())
    }

    /// Returns up to a page of the last keys, reading on from the time `from`.
    async fn newest_keys(&self, lane: Lane, from: Option<Time>) -> Result<Vec<HeldKey>> {
        let mut keys = Vec::new();
        let mut next = Some(from.map_or_else(|| lane.rows(), |time| lane.rows_since(time)));
        for _ in 0..MAX_PAGES {
            let Some(cursor) = next else { break };
            let page;
            (page, next) = self.table().keys(Select::MAX_KEYS, cursor).await?;
            keys.extend(page);
            keys.drain(..keys.len().saturating_sub(Select::MAX_KEYS));
        }
        Ok(keys)
    }
}
