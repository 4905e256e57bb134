//! Finds the lanes that have messages, and gives each its turns in the gate's line.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep, sleep_until};

use super::{MAX_RUNNING, READ_AHEAD, Runner, TICK};
use crate::engine::order::Shift;
use crate::engine::with_storage_timeout;
use crate::envelope::ReleasedAs;
use crate::flow::{Rejection, Visit, Visitor};
use crate::messages::{HeldKey, HeldMessage, Lane};
use crate::storage::{Result, Select};

/// How long it goes on looking when nothing is held.
const IDLE_TIME: Duration = Duration::from_secs(2);

/// The first lanes start one after another, this many calls to the table apart, so that one whose key
/// needs more calls keeps its turn. Meanwhile, the previous wake-up is still running messages.
const HEAD_START: u32 = 6;
const STAGGERED_FOR: Duration = Duration::from_millis(400);

/// A lane's place. It is free again once none of the lane's messages is between the table and its step.
pub(super) struct Serving<'a> {
    runner: &'a Runner<'a>,
    lane: Lane,
    is_ended: AtomicBool,
    _place: SemaphorePermit<'a>,
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        self.runner.progress.lock().lanes.remove(&self.lane);
    }
}

impl<'a> Runner<'a> {
    /// Finds each lane that is not being served, until none has been for a while.
    pub(super) async fn find_lanes(&'a self, serve: impl Fn(Serving<'a>)) -> Result<()> {
        let mut busy_at = Instant::now();
        while busy_at.elapsed() < IDLE_TIME {
            let mut round = self.backlog.round();
            while let Some(heads) = with_storage_timeout(round.next()).await? {
                for lane in heads.iter().map(HeldKey::lane) {
                    busy_at = Instant::now();
                    if self.progress.lock().lanes.contains(&lane) {
                        continue;
                    }
                    self.is_crowded
                        .store(self.lane_places.available_permits() == 0, Relaxed);
                    let Ok(place) = self.lane_places.acquire().await else {
                        return Ok(());
                    };
                    self.progress.lock().lanes.insert(lane);
                    serve(Serving {
                        runner: self,
                        lane,
                        is_ended: AtomicBool::new(false),
                        _place: place,
                    });
                    if self.is_limited && self.started_at.elapsed() < STAGGERED_FOR {
                        sleep(HEAD_START * self.backlog.latency()).await;
                    }
                }
            }
            if !self.is_crowded.swap(false, Relaxed) {
                sleep(TICK).await;
            }
        }
        self.progress.lock().resigns = true;
        Ok(())
    }

    /// Puts a lane's messages in the line, a few at a time.
    pub(super) async fn serve(&self, serving: Serving<'_>) {
        let serving = Arc::new(serving);
        let share = (READ_AHEAD / self.progress.lock().lanes.len().max(1)).max(1);
        let places = Arc::new(Semaphore::new(1));
        let mut more_places = Some(self.width.min(share) - 1);
        let mut running = FuturesUnordered::new();
        let (mut page, mut size) = (VecDeque::new(), 1);
        let mut rest = Some(serving.lane.rows());
        loop {
            let next = async {
                let place = Arc::clone(&places).acquire_owned().await.ok()?;
                let has_had_turn = size > 1 && self.is_crowded.load(Relaxed);
                if has_had_turn || serving.is_ended.load(Relaxed) {
                    return None;
                }
                while page.is_empty() {
                    let read = self.backlog.table().messages(size, rest.take()?);
                    let messages;
                    (messages, rest) = self.note(with_storage_timeout(read).await)?;
                    let (table, now) = (self.backlog.table(), self.backlog.now());
                    page.extend(messages.into_iter().filter(|it| table.can_take(it, now)));
                    size = (2 * size).min(share.clamp(2, Select::MAX_ROWS));
                }
                self.wait_for_pace().await;
                page.pop_front().zip(Some(place))
            };
            let drive = async {
                while running.next().await.is_some() {}
                std::future::pending().await
            };
            let next = tokio::select! {
                biased;
                next = self.patience().wait_for(next) => next.flatten(),
                never = drive => never,
            };
            let Some((message, place)) = next else { break };
            // Several messages would all wait for the same rare turn.
            let key = message.envelope.header.key.as_ref();
            let per_key = &self.engine.options.policy.per_key;
            if !key.is_some_and(|key| per_key.of(key.as_str()).has_slow_rate()) {
                places.add_permits(more_places.take().unwrap_or(0));
            }
            running.push(self.run_one(message, place, Arc::clone(&serving)).boxed());
        }
        drop(serving);
        running.count().await;
    }

    async fn run_one(
        &self,
        message: HeldMessage,
        place: OwnedSemaphorePermit,
        serving: Arc<Serving<'_>>,
    ) {
        if let Some(visit) = self.visit_for(&message) {
            return self.run_ordered(visit, &serving).await;
        }
        let next = match self.engine.admit_held(&message, self.patience()).await {
            Ok(next) => next,
            Err(why) => return self.stays_held(why, &serving),
        };
        drop(place);
        self.running.fetch_add(1, Relaxed);
        self.count_start(serving.lane);
        let lane = Arc::downgrade(&serving);
        let report = |report| self.progress.lock().ended.reports.push(report);
        let processed =
            (self.engine).process_held(self.backlog, &message, next, || drop(serving), report);
        // If someone else has taken this message, the rest of the page may be gone too.
        if self.note(processed.await) == Some(false)
            && let Some(serving) = lane.upgrade()
        {
            serving.is_ended.store(true, Relaxed);
        }
        self.running.fetch_sub(1, Relaxed);
    }

    /// Returns a visit to an ordered key, if this is that key's wake-up.
    fn visit_for(&self, held: &HeldMessage) -> Option<Visit> {
        let key = self
            .engine
            .options
            .policy
            .order
            .and(held.wake_up.as_ref()?.key.as_ref())?;
        self.engine
            .gate
            .visit(key, Visitor::Runner(held.key.clone()))
    }

    /// Runs an ordered key's messages. Its wake-up stays held for as long as one of them is due.
    async fn run_ordered(&self, visit: Visit, serving: &Serving<'_>) {
        let mut shift = Shift::new(self.patience(), Some(ReleasedAs::Backlog));
        let takes = |_: &_, count| {
            let has_had_turn = count > 0 && self.is_crowded.load(Relaxed);
            let takes = !has_had_turn && !self.line.closed.is_cancelled();
            if takes {
                self.count_start(serving.lane);
            }
            takes
        };
        self.running.fetch_add(1, Relaxed);
        self.note(self.engine.work_through(visit, &mut shift, takes).await);
        self.running.fetch_sub(1, Relaxed);
        self.progress
            .lock()
            .ended
            .reports
            .append(&mut shift.reports);
        if let Some(why) = shift.stopped_by {
            self.stays_held(Some(why), serving);
        }
    }

    fn count_start(&self, lane: Lane) {
        let mut progress = self.progress.lock();
        (progress.latest, progress.starts) = (Some(lane), progress.starts + 1);
    }

    /// Ends a lane until the next round, or else ends the whole run.
    fn stays_held(&self, why: Option<Rejection>, serving: &Serving<'_>) {
        use Rejection::{BehindOthers, BreakerOpen, ConcurrencyLimit, NoMemory, NoSlot, OverRate};
        serving.is_ended.store(true, Relaxed);
        match why {
            Some(
                ConcurrencyLimit
                | OverRate
                | NoSlot
                | NoMemory
                | BehindOthers
                | Rejection::InOrder
                | Rejection::CopyRunning,
            ) => return,
            Some(BreakerOpen | Rejection::Throttled) => self.progress.lock().resigns = true,
            Some(Rejection::Paused | Rejection::NoTable | Rejection::Stopping) | None => {}
        }
        self.line.closed.cancel();
    }

    /// Waits until the ramp allows another message, and this process has room for it.
    async fn wait_for_pace(&self) {
        let mut next_start = self.next_start.lock().await;
        while self.running.load(Relaxed) >= MAX_RUNNING {
            sleep(TICK / 10).await;
        }
        sleep_until(*next_start).await;
        let interval = self.ramp_rate().interval();
        *next_start = (*next_start + interval).max(Instant::now() + interval / 2);
    }
}
