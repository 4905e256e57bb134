//! Takes the oldest held messages out of the table, to release or to park them.
//!
//! A kill duplicates each message that is stored elsewhere but still has its row. So only as many
//! are under way at once as it takes to keep pace.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::future::OptionFuture;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until};

use super::Backlog;
use crate::messages::{HeldKey, HeldMessage};
use crate::storage::{Cursor, Result, Select};
use crate::time::Time;

/// The time in which a wake-up aims to take its messages. Azure bills for a second in any case.
const TARGET_TIME: Duration = Duration::from_secs(1);

/// Taking a message is three calls in a row: its claim, its copy and the deletion of its row.
const CALLS_PER_MESSAGE: u32 = 3;

/// The shortest time from one message to the next. Each is read, claimed and deleted, and a table
/// partition takes 2,000 entities a second.
const MIN_INTERVAL: Duration = Duration::from_micros(1600);

/// The most messages under way, however slow the table is.
const MAX_AT_ONCE: u32 = 256;

/// What a wake-up does with the oldest messages.
pub(crate) trait Take: Sync {
    /// Returns whether to take this message. The first one that is not wanted ends the work.
    fn wants(&self, _: &HeldKey) -> bool {
        true
    }

    /// Takes the message that has this position among the oldest.
    fn take(&self, index: usize, message: HeldMessage) -> impl Future<Output = Result<()>> + Send;
}

impl Backlog {
    /// Takes up to `count` messages, and starts on none after `deadline` or after an error. Returns
    /// whether it took all that were wanted.
    pub(crate) async fn take_oldest(
        &self,
        count: usize,
        deadline: Instant,
        action: &impl Take,
    ) -> Result<bool> {
        let at_once = at_once(count, self.state.latency());
        let page_size = at_once.max(Select::MAX_ROWS);
        let query = |left: usize, from| Box::pin(self.table().messages(left.min(page_size), from));
        let mut next_page = Some(query(count, Cursor::FIRST));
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
                            let length = messages.len();
                            page.extend(messages.into_iter().take_while(|it| action.wants(&it.key)));
                            let left = count.saturating_sub(started + length);
                            next_page = next.filter(|_| page.len() == length).map(|it| query(left, it));
                        }
                        Err(error) => result = Err(error),
                    }
                }
            }
        }
    }

    /// Puts the oldest messages back on the queue, one for each of `times`, and adds their number to
    /// `released`.
    pub(crate) async fn release(
        &self,
        times: &[Time],
        deadline: Instant,
        released: &AtomicUsize,
    ) -> Result<()> {
        let release = Release {
            backlog: self,
            times,
            released,
        };
        (self.take_oldest(times.len(), deadline, &release).await).map(drop)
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
    released: &'a AtomicUsize,
}

impl Take for Release<'_> {
    async fn take(&self, index: usize, message: HeldMessage) -> Result<()> {
        let Self { backlog, .. } = self;
        let due_in = self.times[index].since(backlog.state.now());
        let delay = Duration::from_secs(due_in.as_secs());
        let is_released = backlog.table().release(&message, delay).await?;
        self.released
            .fetch_add(is_released.into(), Ordering::Relaxed);
        Ok(())
    }
}
