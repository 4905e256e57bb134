//! A walk through a queue. Peek stops at 32 messages, so the only way to see further is to hide
//! those in front, and to show them again at the end.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::walk::{AT_ONCE, Action, Found, Walk};
use super::{Entry, Run};
use crate::depot::Depot;
use crate::storage::{Lease, MAX_BATCH, Message, QueueName, Result};
use crate::support::time::{Time, ceil_seconds};

/// The least time for which messages are hidden. If the walk is killed, they return after it.
const SHORTEST_LEASE: Duration = Duration::from_secs(30);
const LONGEST_LEASE: Duration = Duration::from_secs(4 * 3600);

/// What each message on the queue adds to the lease.
const LEASE_EACH: Duration = Duration::from_millis(20);

/// The time allowed for showing one message again, and the most for all of them.
const SHOW_EACH: Duration = Duration::from_millis(20);
const SHOW_ALL: Duration = Duration::from_secs(30);

pub(super) struct QueueWalk<'a> {
    depot: &'a Depot,
    queue: QueueName,
    action: &'a dyn Action,
    run: &'a Run,
    stage: Stage,
    /// What this walk has hidden and not removed, by message id, with the time that it was put.
    held: Mutex<BTreeMap<String, (Time, Lease)>>,
}

#[derive(Clone, Copy)]
enum Stage {
    Start,
    Hiding { lease: Duration },
    End { saw_all: bool },
}

impl<'a> QueueWalk<'a> {
    pub(super) fn new(depot: &'a Depot, queue: QueueName, action: &'a dyn Action, run: &'a Run) -> Self {
        Self { depot, queue, action, run, stage: Stage::Start, held: Mutex::default() }
    }

    fn found(&self, message: Message) -> Found {
        Found {
            key: message.id.clone(),
            entry: Entry::read(message, self.depot.encoding, &self.depot.queues.source),
        }
    }

    /// Gives the whole queue if one Peek covers it and nothing on it is to be removed.
    async fn start(&mut self) -> Result<Vec<Found>> {
        let count = self.depot.storage.count(&self.queue).await?;
        if count <= MAX_BATCH.into() {
            let peeked = self.depot.storage.peek(&self.queue).await?;
            let peeked: Vec<Found> = peeked.into_iter().map(|message| self.found(message)).collect();
            if peeked.len() == count && !peeked.iter().any(|found| self.action.may_remove(&found.entry)) {
                self.stage = Stage::End { saw_all: true };
                return Ok(peeked);
            }
        }
        let for_each = LEASE_EACH.saturating_mul(count.try_into().unwrap_or(u32::MAX));
        self.stage = Stage::Hiding { lease: SHORTEST_LEASE.saturating_add(for_each) };
        Ok(Vec::new())
    }

    async fn hide_more(&mut self, lease: Duration) -> Result<Vec<Found>> {
        let storage = &self.depot.storage;
        let seconds = ceil_seconds(
            lease.min(self.run.time_left().unwrap_or(LONGEST_LEASE)).max(Duration::from_secs(1)),
        );
        let mut batch = storage.get(&self.queue, MAX_BATCH, seconds).await?;
        if batch.is_empty() {
            // The count takes in hidden messages, so any surplus is another reader's, or just came.
            let held = self.held.lock().len();
            let saw_all = storage.count(&self.queue).await? <= held;
            if !saw_all {
                batch = storage.get(&self.queue, MAX_BATCH, seconds).await?;
            }
            if batch.is_empty() {
                self.stage = Stage::End { saw_all };
            }
        }
        let size = batch.len();
        let is_new = |(message, lease): (Message, Lease)| {
            self.held
                .lock()
                .insert(message.id.clone(), (message.inserted_at, lease))
                .is_none()
                .then_some(message)
        };
        let new: Vec<Found> =
            batch.into_iter().filter_map(is_new).map(|message| self.found(message)).collect();
        if new.len() < size {
            // Leases are running out before the walk does. Longer ones let it reach the end.
            self.stage = Stage::Hiding { lease: lease.saturating_add(SHORTEST_LEASE) };
        }
        Ok(new)
    }
}

#[async_trait]
impl Walk for QueueWalk<'_> {
    async fn next(&mut self) -> Result<Option<Vec<Found>>> {
        match self.stage {
            Stage::Start => self.start().await.map(Some),
            Stage::Hiding { lease } => self.hide_more(lease).await.map(Some),
            Stage::End { .. } => Ok(None),
        }
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        let Some((_, lease)) = self.held.lock().get(key).cloned() else { return Ok(false) };
        let removed = self.depot.storage.delete(&self.queue, &lease).await?;
        self.held.lock().remove(key);
        Ok(removed)
    }

    fn tidying(&self) -> Duration {
        SHOW_EACH.saturating_mul(self.held.lock().len().try_into().unwrap_or(u32::MAX)).min(SHOW_ALL)
    }

    async fn finish(&mut self) -> Result<bool> {
        // Oldest first, since a queue tends to give messages in the order that they showed.
        let mut held: Vec<_> = std::mem::take(self.held.get_mut()).into_values().collect();
        held.sort_by_key(|&(inserted_at, _)| inserted_at);
        let (storage, queue) = (&self.depot.storage, &self.queue);
        let show = |(_, lease): (Time, Lease)| async move {
            storage.hide(queue, &lease, Duration::ZERO).await.map(drop)
        };
        stream::iter(held).map(show).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        Ok(matches!(self.stage, Stage::End { saw_all: true }))
    }
}
