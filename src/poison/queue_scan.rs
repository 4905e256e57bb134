//! A walk through a queue. Peek stops at 32 messages, so the only way to see further is to hide
//! those in front, and to show them again at the end.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::scan::{AT_ONCE, Action, Scan, Scanned};
use super::{Entry, ScanContext};
use crate::storage::{MAX_BATCH, QueueMessage, Receipt, Result};
use crate::store::{MessageStore, QueueHandle};
use crate::util::time::{Time, ceil_seconds};

/// The least time for which messages are hidden. If the walk is killed, they return after it.
const SHORTEST_LEASE: Duration = Duration::from_secs(30);
const LONGEST_LEASE: Duration = Duration::from_secs(4 * 3600);

/// What each message on the queue adds to the lease.
const LEASE_EACH: Duration = Duration::from_millis(20);

/// The time allowed for showing one message again, and the most for all of them.
const SHOW_EACH: Duration = Duration::from_millis(20);
const SHOW_ALL: Duration = Duration::from_secs(30);

pub(super) struct QueueScan<'a> {
    store: &'a MessageStore,
    queue: QueueHandle<'a>,
    action: &'a dyn Action,
    context: &'a ScanContext,
    stage: Stage,
    /// What this walk has hidden and not removed, by message id, with the time that it was put.
    held: Mutex<BTreeMap<String, (Time, Receipt)>>,
    /// How many different messages it has hidden.
    seen: usize,
}

#[derive(Clone, Copy)]
enum Stage {
    Start,
    /// `counted` is the queue's count at the start.
    Hiding {
        lease: Duration,
        counted: usize,
    },
    /// `unseen` is how far the queue's count is above what the walk could read.
    End {
        unseen: usize,
    },
}

impl<'a> QueueScan<'a> {
    pub(super) fn new(
        store: &'a MessageStore,
        queue: QueueHandle<'a>,
        action: &'a dyn Action,
        context: &'a ScanContext,
    ) -> Self {
        Self {
            store,
            queue,
            action,
            context,
            stage: Stage::Start,
            held: Mutex::default(),
            seen: 0,
        }
    }

    fn found(&self, message: QueueMessage) -> Scanned<'a> {
        // The host poisons into `<queue>-poison`, so that name says where a plain message came from.
        // `work` can put one in any poison queue, if the source's name is too long for the suffix.
        let source = &self.store.queues().source;
        let origin = source.poison().and(self.queue.name().poisoned_from());
        Scanned {
            key: message.id.clone(),
            queued: Some((self.queue.clone(), message.text.clone())),
            entry: Entry::read(
                message,
                self.store.encoding(),
                origin.as_ref().unwrap_or(source),
            ),
        }
    }

    /// Gives the whole queue if one Peek covers it and nothing on it is to be removed.
    async fn start(&mut self) -> Result<Vec<Scanned<'a>>> {
        let count = self.queue.count().await?;
        if count < MAX_BATCH.into() {
            let peeked = self.queue.peek().await?;
            let peeked: Vec<Scanned<'a>> = peeked
                .into_iter()
                .map(|message| self.found(message))
                .collect();
            if peeked.len() < MAX_BATCH.into()
                && !peeked
                    .iter()
                    .any(|found| self.action.may_remove(&found.entry))
            {
                self.stage = Stage::End {
                    unseen: count.saturating_sub(peeked.len()),
                };
                return Ok(peeked);
            }
        }
        let for_each = LEASE_EACH.saturating_mul(count.try_into().unwrap_or(u32::MAX));
        self.stage = Stage::Hiding {
            lease: SHORTEST_LEASE.saturating_add(for_each),
            counted: count,
        };
        Ok(Vec::new())
    }

    async fn hide_more(&mut self, lease: Duration, counted: usize) -> Result<Vec<Scanned<'a>>> {
        let seconds = ceil_seconds(
            lease
                .min(self.context.time_left().unwrap_or(LONGEST_LEASE))
                .max(Duration::from_secs(1)),
        );
        let mut batch = self.queue.receive(MAX_BATCH, seconds).await?;
        if batch.is_empty() {
            // Either count can be too high, so the lesser surplus is the better evidence.
            let held = self.held.lock().len();
            let surplus = self.queue.count().await?.saturating_sub(held);
            if surplus > 0 {
                batch = self.queue.receive(MAX_BATCH, seconds).await?;
            }
            if batch.is_empty() {
                self.stage = Stage::End {
                    unseen: surplus.min(counted.saturating_sub(self.seen)),
                };
            }
        }
        let size = batch.len();
        let is_new = |(message, lease): (QueueMessage, Receipt)| {
            self.held
                .lock()
                .insert(message.id.clone(), (message.inserted_at, lease))
                .is_none()
                .then_some(message)
        };
        let new: Vec<Scanned<'a>> = batch
            .into_iter()
            .filter_map(is_new)
            .map(|message| self.found(message))
            .collect();
        self.seen += new.len();
        if new.len() < size {
            // Leases are running out before the walk does. Longer ones let it reach the end.
            self.stage = Stage::Hiding {
                lease: lease.saturating_add(SHORTEST_LEASE),
                counted,
            };
        }
        Ok(new)
    }
}

#[async_trait]
impl<'a> Scan<'a> for QueueScan<'a> {
    async fn next(&mut self) -> Result<Option<Vec<Scanned<'a>>>> {
        match self.stage {
            Stage::Start => self.start().await.map(Some),
            Stage::Hiding { lease, counted } => self.hide_more(lease, counted).await.map(Some),
            Stage::End { .. } => Ok(None),
        }
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        let Some((_, lease)) = self.held.lock().get(key).cloned() else {
            return Ok(false);
        };
        let removed = self.queue.delete(&lease).await?;
        self.held.lock().remove(key);
        Ok(removed)
    }

    fn cleanup_time(&self) -> Duration {
        SHOW_EACH
            .saturating_mul(self.held.lock().len().try_into().unwrap_or(u32::MAX))
            .min(SHOW_ALL)
    }

    fn unseen(&self) -> usize {
        if let Stage::End { unseen } = self.stage {
            unseen
        } else {
            0
        }
    }

    async fn finish(&mut self) -> Result<()> {
        // Oldest first, since a queue tends to give messages in the order that they showed.
        let mut held: Vec<_> = std::mem::take(self.held.get_mut()).into_values().collect();
        held.sort_by_key(|&(inserted_at, _)| inserted_at);
        let queue = &self.queue;
        let show = |(_, lease): (Time, Receipt)| async move {
            queue.set_visibility(&lease, Duration::ZERO).await.map(drop)
        };
        stream::iter(held)
            .map(show)
            .buffer_unordered(AT_ONCE)
            .try_collect()
            .await
    }
}
