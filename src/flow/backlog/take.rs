//! Takes the oldest held messages of some lanes out of the table, to release or to park them.
//!
//! A kill duplicates each message that is stored elsewhere but still has its row. So only as many
//! are under way at once as it takes to keep pace.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::future::OptionFuture;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::Backlog;
use super::round::Pages;
use crate::flow::Gate;
use crate::messages::{HeldKey, HeldMessage, Lane};
use crate::storage::{Result, Select};
use crate::time::Time;

/// The time in which a wake-up aims to take its messages. Azure bills for a second in any case.
const TARGET_TIME: Duration = Duration::from_secs(1);

/// The time after which a wake-up starts to release no more messages, and leaves the rest to its
/// successor.
const RELEASE_TIME: Duration = Duration::from_secs(5);

/// Taking a message is three calls in a row: its claim, its copy and the deletion of its row.
const CALLS_PER_MESSAGE: u32 = 3;

/// The shortest time from one message to the next. Each is read, claimed and deleted, and a table
/// partition takes 2,000 entities a second.
const MIN_INTERVAL: Duration = Duration::from_micros(1600);

/// The most messages under way, however slow the table is.
const MAX_AT_ONCE: u32 = 256;

/// What a wake-up does with the oldest messages.
pub(crate) trait Take: Sync {
    /// Returns the most messages to take from the lane that starts with this one.
    fn room(&self, first: &HeldMessage) -> impl Future<Output = usize> + Send;

    /// Returns whether to take this message. The first one that is not wanted ends its lane.
    fn wants(&self, _: &HeldMessage) -> bool {
        true
    }

    /// Takes the message that has this position among the oldest.
    fn take(&self, index: usize, message: HeldMessage) -> impl Future<Output = Result<()>> + Send;
}

impl Backlog {
    /// Takes up to `count` messages from the lanes that start with `heads`, and starts on none after
    /// `deadline` or after an error. Returns whether it took all that were wanted.
    pub(crate) async fn take_oldest(
        &self,
        heads: &[HeldKey],
        count: usize,
        deadline: Instant,
        action: &impl Take,
    ) -> Result<bool> {
        let at_once = at_once(count, self.state.latency());
        let page_size = at_once.max(Select::MAX_ROWS);
        let query = |left: usize, pages| Box::pin(Pages::next(pages, left.min(page_size)));
        let mut next_page = Some(query(count, Pages::new(self.table(), heads, action)));
        let mut page = VecDeque::new();
        let mut running = FuturesUnordered::new();
        let (mut started, mut next_start) = (0, Instant::now());
        let mut result = Ok(());
        loop {
            let is_finished = page.is_empty() && next_page.is_none();
            let may_start = result.is_ok() && started < count && Instant::now() < deadline;
            if running.is_empty() && (is_finished || !may_start) {
                return result.map(|()| is_finished);
            }
            if may_start
                && running.len() < at_once
                && let Some(message) = page.pop_front()
            {
                let (index, start) = (started, next_start.max(Instant::now()));
                (started, next_start) = (started + 1, start + MIN_INTERVAL);
                running.push(async move {
                    sleep_until(start).await;
                    action.take(index, message).await
                });
                continue;
            }
            // Those under way finish even after an error, because stopping one could duplicate it.
            tokio::select! {
                biased;
                Some(taken) = running.next() => result = result.and(taken),
                Some(read) = OptionFuture::from(next_page.as_mut()), if may_start && page.is_empty() => {
                    next_page = None;
                    match read {
                        Ok((messages, next)) => {
                            page.extend(messages);
                            let left = count.saturating_sub(started + page.len());
                            next_page = next.map(|pages| query(left, pages));
                        }
                        Err(error) => result = Err(error),
                    }
                }
            }
        }
    }

    /// Puts the oldest messages back on the queue, one for each of `times`, and adds their number to
    /// `released`. If there is a `gate`, it releases only as many as that has free slots for.
    pub(crate) async fn release(
        &self,
        heads: &[HeldKey],
        times: &[Time],
        gate: Option<&Gate>,
        released: &AtomicUsize,
    ) -> Result<()> {
        let deadline = Instant::now() + RELEASE_TIME;
        let mut count = times.len();
        if let Some(gate) = gate.filter(|_| count > 0) {
            count = count.min(gate.free_slots(None).await);
        }
        let release = Release {
            backlog: self,
            times,
            gate,
            released,
            last: Mutex::default(),
        };
        self.take_oldest(heads, count, deadline, &release).await?;
        if let Some((_, lane)) = release.last.into_inner() {
            self.end_turn(lane).await;
        }
        Ok(())
    }
}

/// Returns how many messages must be under way to take `count` within [`TARGET_TIME`].
fn at_once(count: usize, latency: Duration) -> usize {
    let count = u32::try_from(count).unwrap_or(u32::MAX).max(1);
    let interval = MIN_INTERVAL.max(TARGET_TIME / count);
    let is_enough = |&at_once: &u32| interval * at_once >= CALLS_PER_MESSAGE * latency;
    (2..MAX_AT_ONCE).find(is_enough).unwrap_or(MAX_AT_ONCE) as usize
}

struct Release<'a> {
    backlog: &'a Backlog,
    times: &'a [Time],
    gate: Option<&'a Gate>,
    released: &'a AtomicUsize,
    /// The position and the lane of the last message.
    last: Mutex<Option<(usize, Lane)>>,
}

impl Take for Release<'_> {
    async fn room(&self, first: &HeldMessage) -> usize {
        match self.gate.zip(first.envelope.header.key.as_ref()) {
            Some((gate, key)) => gate.free_slots(Some(key)).await,
            None => usize::MAX,
        }
    }

    async fn take(&self, index: usize, message: HeldMessage) -> Result<()> {
        let Self { backlog, .. } = self;
        let now = backlog.now();
        let delay = Duration::from_secs(self.times[index].since(now).as_secs());
        let is_released = backlog.table().release(&message, delay, now).await?;
        let mut last = self.last.lock();
        *last = (*last).max(Some((index, message.key.lane())));
        self.released
            .fetch_add(is_released.into(), Ordering::Relaxed);
        Ok(())
    }
}
