//! A wake-up that runs the function's held messages itself, so that neither a free slot nor a key's
//! turn has to wait for a trip through the queue.
//!
//! It goes round the lanes again and again, and puts the oldest messages of each in the gate's line.
//! It stops when its successor takes over, and returns once the steps that it started have ended.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::future::{BoxFuture, join};
use futures::stream::{self, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Engine, Report, with_storage_timeout};
use crate::envelope::WakeUp;
use crate::flow::{Backlog, Line, Pace, Patience, RUN_PERIOD, Rejection};
use crate::messages::{HeldKey, HeldMessage, Lane};
use crate::policy::{RampUp, Rate};
use crate::storage::{Result, Select, StorageError};

/// The longest that a wake-up starts steps for, if its successor is late.
pub(super) const MAX_RUN_TIME: Duration = RUN_PERIOD.saturating_mul(2);

/// How often it looks for new lanes and for its successor, and about how much of the function's
/// capacity one lane can have in the line.
const TICK: Duration = Duration::from_millis(250);

/// How often it records whose turn it is, and releases what it has no room to run.
const SLOW_TICK: Duration = Duration::from_secs(1);

/// How long it goes on looking when nothing is held.
const IDLE_TIME: Duration = Duration::from_secs(2);

/// The first lanes start one after another, this many calls to the table apart, so that one whose key
/// needs more calls keeps its turn. Meanwhile, the previous wake-up is still running messages.
const HEAD_START: u32 = 6;
const STAGGERED_FOR: Duration = Duration::from_millis(400);

const MAX_RUNNING: usize = 128;

/// The most lanes that it serves at once. If more have messages, each gets one turn in a round.
const MAX_LANES: usize = 128;

/// The number of messages that the lanes share for reading ahead.
const READ_AHEAD: usize = 64;

pub(super) struct Runner<'a> {
    engine: &'a Engine,
    backlog: &'a Backlog,
    wake_up: &'a WakeUp,
    pace: Pace,
    started_at: Instant,
    line: Line,
    /// The most messages that one lane has in the line.
    width: usize,
    /// Whether the function has a limit of its own, which the lanes compete for.
    is_limited: bool,
    /// When the ramp lets the next message start.
    next_start: tokio::sync::Mutex<Instant>,
    lane_places: Semaphore,
    /// Whether a lane is waiting for a place.
    is_crowded: AtomicBool,
    running: AtomicUsize,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The lanes that are being served.
    lanes: BTreeSet<Lane>,
    /// The lane of the latest start, until that is recorded.
    latest: Option<Lane>,
    /// The number of starts in this slow tick.
    starts: u32,
    /// Whether the planned successor would be needlessly late.
    resigns: bool,
    ended: Ended,
}

#[derive(Default)]
pub(super) struct Ended {
    pub(super) reports: Vec<Report>,
    /// The number of messages that went back on the queue.
    pub(super) released: usize,
    pub(super) error: Option<StorageError>,
}

/// A lane's place. It is free again once none of the lane's messages is between the table and its step.
struct Serving<'a> {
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
    pub(super) fn new(
        engine: &'a Engine,
        backlog: &'a Backlog,
        wake_up: &'a WakeUp,
        pace: Pace,
    ) -> Self {
        let policy = &engine.options.policy;
        let slots = policy
            .all_limits()
            .filter_map(|it| it.concurrency_limit)
            .max();
        let ahead = TICK + 4 * backlog.latency();
        let turns = (pace.limit).map(|it| ahead.as_nanos() / it.interval().as_nanos().max(1));
        let width = turns.or(slots.map(|it| u128::from(it) / 4)).unwrap_or(0);
        let width = usize::try_from(width)
            .unwrap_or(READ_AHEAD)
            .clamp(1, READ_AHEAD);
        let is_limited = pace.limit.is_some() || policy.limits.concurrency_limit.is_some();
        Self {
            engine,
            backlog,
            wake_up,
            pace,
            started_at: Instant::now(),
            line: Line::new(if is_limited { width } else { MAX_RUNNING }),
            width,
            is_limited,
            next_start: Instant::now().into(),
            lane_places: Semaphore::new(MAX_LANES),
            is_crowded: AtomicBool::new(false),
            running: AtomicUsize::new(0),
            progress: Mutex::default(),
        }
    }

    pub(super) fn run(&'a self) -> BoxFuture<'a, Ended> {
        let (found, mut lanes) = tokio::sync::mpsc::unbounded_channel();
        let serving = stream::poll_fn(move |context| lanes.poll_recv(context));
        let serving = serving
            .for_each_concurrent(None, |it| self.serve(it))
            .boxed();
        let directing = async move {
            let work = async {
                // If rows cannot be deleted, their messages would run again and again.
                with_storage_timeout(self.backlog.table().test_removal()).await?;
                self.find_lanes(|lane| drop(found.send(lane))).await
            };
            let work = async {
                self.note(self.patience().wait_for(work).await.transpose());
                self.line.closed.cancel();
            };
            tokio::join!(work, self.watch());
            drop(found);
            self.note(self.hand_over().await);
        };
        let ended = |_| std::mem::take(&mut self.progress.lock().ended);
        join(serving, directing.boxed()).map(ended).boxed()
    }

    /// Finds each lane that is not being served, until none has been for a while.
    async fn find_lanes(&'a self, serve: impl Fn(Serving<'a>)) -> Result<()> {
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
    async fn serve(&self, serving: Serving<'_>) {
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
        let next = match self
            .engine
            .admit_held(&message.envelope, self.patience())
            .await
        {
            Ok(next) => next,
            Err(why) => return self.stays_held(why, &serving),
        };
        drop(place);
        self.running.fetch_add(1, Relaxed);
        {
            let mut progress = self.progress.lock();
            (progress.latest, progress.starts) = (Some(serving.lane), progress.starts + 1);
        }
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

    /// Ends a lane until the next round, or else ends the whole run.
    fn stays_held(&self, why: Option<Rejection>, serving: &Serving<'_>) {
        use Rejection::{BehindOthers, BreakerOpen, ConcurrencyLimit, NoMemory, NoSlot, OverRate};
        serving.is_ended.store(true, Relaxed);
        match why {
            Some(ConcurrencyLimit | OverRate | NoSlot | NoMemory | BehindOthers) => return,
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
        let interval = self.ramp_rate().interval().min(MAX_RUN_TIME);
        *next_start = (*next_start + interval).max(Instant::now() + interval / 2);
    }

    fn ramp_rate(&self) -> Rate {
        let ramp_up = &self.engine.options.policy.ramp_up;
        (self.pace.ramp).map_or(RampUp::MAX, |at| {
            ramp_up.rate(at + self.started_at.elapsed())
        })
    }

    /// Records whose turn it is, and closes the line once the successor has taken over, or the process is stopping.
    async fn watch(&self) {
        let (mut next_record, mut next_release) = (Instant::now(), Instant::now() + SLOW_TICK);
        while self.patience().wait_for(sleep(TICK)).await.is_some()
            && self.backlog.is_active(self.wake_up, TICK / 2).await
            && !self.engine.gate.is_closed()
        {
            let now = Instant::now();
            let latest = self.progress.lock().latest.take_if(|_| now >= next_record);
            if let Some(lane) = latest {
                next_record = now + SLOW_TICK;
                self.backlog.end_turn(lane).await;
            }
            if now >= next_release {
                next_release = now + SLOW_TICK;
                self.note(with_storage_timeout(self.release_overflow()).await);
            }
        }
        self.line.closed.cancel();
    }

    /// If this process is full, puts what else could run now on the queue, for other processes.
    async fn release_overflow(&self) -> Result<()> {
        let starts = std::mem::take(&mut self.progress.lock().starts);
        let gate = &self.engine.gate;
        if !gate.is_full() && self.running.load(Relaxed) < MAX_RUNNING {
            return Ok(());
        }
        let rate = (self.pace.limit).map_or(self.ramp_rate(), |it| it.min(self.ramp_rate()));
        let times = (starts + 1..).take_while(|&count| rate.interval() * count <= SLOW_TICK);
        let times: Vec<_> = times.map(|_| self.backlog.now()).collect();
        let (heads, released) = (self.backlog.heads(true).await?, AtomicUsize::new(0));
        let result = self
            .backlog
            .release(&heads, &times, Some(gate), &released)
            .await;
        self.progress.lock().ended.released += released.into_inner();
        result
    }

    /// Gives up the wake-up's place if it has no more to do, so that the next one is not surplus.
    async fn hand_over(&self) -> Result<()> {
        let resigns = self.progress.lock().resigns;
        if resigns && !with_storage_timeout(self.backlog.stop(self.wake_up)).await? {
            with_storage_timeout(self.backlog.table().send_wake_up(Duration::ZERO)).await?;
        }
        Ok(())
    }

    fn patience(&self) -> Patience<'_> {
        Patience::in_line(
            &self.line,
            MAX_RUN_TIME.saturating_sub(self.started_at.elapsed()),
        )
    }

    /// After an error, no more messages are started.
    fn note<T>(&self, result: Result<T>) -> Option<T> {
        let stop = |error| {
            self.progress.lock().ended.error.get_or_insert(error);
            self.line.closed.cancel();
        };
        result.map_err(stop).ok()
    }
}
