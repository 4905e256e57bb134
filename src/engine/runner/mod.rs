//! A wake-up that runs the function's held messages itself, so that neither a free slot nor a key's
//! turn has to wait for a trip through the queue.
//!
//! It goes round the [`lanes`] again and again, and puts the oldest messages of each in the gate's
//! line. Each [`message`] that gets through is run. It stops when its [`watch`] sees its successor
//! take over, and returns once the steps that it started have ended.

mod lanes;
mod message;
mod watch;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use futures::future::{BoxFuture, join};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::{Engine, Report, with_storage_timeout};
use crate::envelope::WakeUp;
use crate::flow::{Backlog, Line, Pace, Patience, RUN_PERIOD};
use crate::messages::Lane;
use crate::policy::{RampUp, Rate};
use crate::storage::{Result, StorageError};

/// The longest that a wake-up starts steps for, if its successor is late.
pub(super) const MAX_RUN_TIME: Duration = RUN_PERIOD.saturating_mul(2);

/// How often it looks for new lanes and for its successor, and about how much of the function's
/// capacity one lane can have in the line.
const TICK: Duration = Duration::from_millis(250);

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
    /// The number of starts since the watch last counted them.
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

    fn ramp_rate(&self) -> Rate {
        let ramp_up = &self.engine.options.policy.ramp_up;
        (self.pace.ramp).map_or(RampUp::MAX, |at| {
            ramp_up.rate(at + self.started_at.elapsed())
        })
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
