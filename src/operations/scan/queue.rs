//! Scans a queue. Peek Messages returns at most 32 messages, so the only way to read further is to
//! receive the messages in front, which hides them, and to make them visible again at the end.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::{MAX_CONCURRENCY, Scan, Scanned, Source};
use crate::messages::QueueHandle;
use crate::operations::reference::Place;
use crate::operations::{Entry, Run};
use crate::storage::{MAX_BATCH, QueueMessage, Receipt, Result};
use crate::time::{Time, ceil_seconds};

/// The base visibility timeout of a scan. If the scan is interrupted, the messages that it hid
/// become visible again after their timeout.
const BASE_VISIBILITY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_SCAN_VISIBILITY_TIMEOUT: Duration = Duration::from_secs(4 * 3600);

/// The time that each message on the queue adds to the visibility timeout.
const VISIBILITY_TIMEOUT_PER_MESSAGE: Duration = Duration::from_millis(20);

/// The time reserved for making one message visible again, and the maximum for all of them.
const CLEANUP_TIME_PER_MESSAGE: Duration = Duration::from_millis(20);
const MAX_CLEANUP_TIME: Duration = Duration::from_secs(30);

pub(crate) struct QueueScan<'a> {
    run: Run<'a>,
    queue: QueueHandle<'a>,
    stage: Stage,
    /// The insertion time and pop receipt of each message that this scan has hidden and not
    /// deleted, by message id.
    hidden: Mutex<BTreeMap<String, (Time, Receipt)>>,
    /// The number of distinct messages that this scan has hidden.
    seen: usize,
}

#[derive(Clone, Copy)]
enum Stage {
    Start,
    /// `initial_count` is the queue's approximate message count at the start of the scan.
    Receiving {
        visibility_timeout: Duration,
        initial_count: usize,
    },
    /// `unseen` is the queue's approximate count, minus the number of messages that could be read.
    End {
        unseen: usize,
    },
}

impl<'a> QueueScan<'a> {
    pub(crate) fn new(run: Run<'a>, queue: QueueHandle<'a>) -> Self {
        Self {
            run,
            queue,
            stage: Stage::Start,
            hidden: Mutex::default(),
            seen: 0,
        }
    }

    fn to_scanned(&self, message: QueueMessage) -> Scanned<'a> {
        // The host moves messages to `<queue>-poison`, so that name identifies a plain message's
        // source queue. If the source's name is too long for the suffix, `work` can put a plain
        // message in any poison queue.
        let Run { store, intake, .. } = self.run;
        let source = &store.queues().source;
        let origin = source.poison().and(self.queue.name().poisoned_from());
        Scanned {
            source: Source::Queue(self.queue.clone(), message.text.clone()),
            entry: Entry::read(
                message,
                Place::Queue,
                store.encoding(),
                origin.as_ref().unwrap_or(source),
                intake,
            ),
        }
    }

    /// Returns the result of one peek, if that has every message that is sought and none of them will
    /// be removed. Otherwise, it returns no messages and moves on to the receiving stage.
    async fn start(&mut self) -> Result<Vec<Scanned<'a>>> {
        let count = self.queue.count().await?;
        let Run {
            selector, action, ..
        } = self.run;
        let few_refs = (selector.refs.as_ref()).filter(|refs| refs.len() <= MAX_BATCH.into());
        if count < MAX_BATCH.into() || few_refs.is_some() {
            let peeked = self.queue.peek().await?;
            let peeked: Vec<Scanned<'a>> = peeked
                .into_iter()
                .map(|message| self.to_scanned(message))
                .collect();
            let is_whole_queue = count.max(peeked.len()) < MAX_BATCH.into();
            let is_peeked = |sought: &_| peeked.iter().any(|it| it.entry.reference == *sought);
            let has_every_ref = few_refs.is_some_and(|refs| refs.iter().all(is_peeked));
            let may_remove = |scanned: &Scanned<'_>| action.may_remove(&scanned.entry);
            if (is_whole_queue || has_every_ref) && !peeked.iter().any(may_remove) {
                let unread = count.saturating_sub(peeked.len());
                self.stage = Stage::End {
                    unseen: if has_every_ref { 0 } else { unread },
                };
                return Ok(peeked);
            }
        }
        let extra_time =
            VISIBILITY_TIMEOUT_PER_MESSAGE.saturating_mul(count.try_into().unwrap_or(u32::MAX));
        self.stage = Stage::Receiving {
            visibility_timeout: BASE_VISIBILITY_TIMEOUT.saturating_add(extra_time),
            initial_count: count,
        };
        Ok(Vec::new())
    }

    /// Receives the next batch, and returns the messages that this scan has not seen before.
    async fn receive_batch(
        &mut self,
        visibility_timeout: Duration,
        initial_count: usize,
    ) -> Result<Vec<Scanned<'a>>> {
        let max_timeout = self
            .run
            .context
            .time_left()
            .unwrap_or(MAX_SCAN_VISIBILITY_TIMEOUT);
        let capped_timeout = ceil_seconds(
            visibility_timeout
                .min(max_timeout)
                .max(Duration::from_secs(1)),
        );
        let mut batch = self.queue.receive(MAX_BATCH, capped_timeout).await?;
        if batch.is_empty() {
            // Both the initial and the current count can be too high, so the smaller surplus is the
            // better estimate.
            let hidden = self.hidden.lock().len();
            let surplus = self.queue.count().await?.saturating_sub(hidden);
            if surplus > 0 {
                batch = self.queue.receive(MAX_BATCH, capped_timeout).await?;
            }
            if batch.is_empty() {
                self.stage = Stage::End {
                    unseen: surplus.min(initial_count.saturating_sub(self.seen)),
                };
            }
        }
        let batch_size = batch.len();
        let mut new = Vec::new();
        for (message, receipt) in batch {
            let id = message.id.clone();
            let previous = self
                .hidden
                .lock()
                .insert(id, (message.inserted_at, receipt));
            if previous.is_none() {
                new.push(self.to_scanned(message));
            }
        }
        self.seen += new.len();
        if new.len() < batch_size {
            // Messages are becoming visible again before the scan ends. A longer visibility timeout
            // lets it reach the end.
            self.stage = Stage::Receiving {
                visibility_timeout: visibility_timeout.saturating_add(BASE_VISIBILITY_TIMEOUT),
                initial_count,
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
            Stage::Receiving {
                visibility_timeout,
                initial_count,
            } => self
                .receive_batch(visibility_timeout, initial_count)
                .await
                .map(Some),
            Stage::End { .. } => Ok(None),
        }
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        let Some((_, receipt)) = self.hidden.lock().get(key).cloned() else {
            return Ok(false);
        };
        let removed = self.queue.delete(&receipt).await?;
        self.hidden.lock().remove(key);
        Ok(removed)
    }

    fn cleanup_time(&self) -> Duration {
        let count = self.hidden.lock().len().try_into().unwrap_or(u32::MAX);
        CLEANUP_TIME_PER_MESSAGE
            .saturating_mul(count)
            .min(MAX_CLEANUP_TIME)
    }

    fn unseen(&self) -> usize {
        if let Stage::End { unseen } = self.stage {
            unseen
        } else {
            0
        }
    }

    async fn finish(&mut self) -> Result<()> {
        // Start with the oldest, because a queue usually returns messages in the order in which
        // they became visible.
        let mut hidden: Vec<_> = std::mem::take(self.hidden.get_mut())
            .into_values()
            .collect();
        hidden.sort_by_key(|&(inserted_at, _)| inserted_at);
        let queue = &self.queue;
        let make_visible = |(_, receipt): (Time, Receipt)| async move {
            queue.update(&receipt, None, Duration::ZERO).await.map(drop)
        };
        stream::iter(hidden)
            .map(make_visible)
            .buffer_unordered(MAX_CONCURRENCY)
            .try_collect()
            .await
    }
}
