//! One process's view of the state row: a cache, and updates with optimistic concurrency.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use uuid::Uuid;

use super::clock::StorageClock;
use super::health::{Access, Health};
use super::latency::Latency;
use super::{Pause, State, Unreadable};
use crate::flow::timer::Timer;
use crate::logging::{self, LogValue};
use crate::messages::StateRow;
use crate::storage::{ETag, Result, StorageError, Version};
use crate::system::System;
use crate::time::{HumanDuration, Time};

/// How long a state is cached, in addition to the time that a read and a write take.
const MAX_AGE: Duration = Duration::from_secs(5);

/// How many of the table's calls a recent state can be old, so that reads leave time for writes.
const AGE_IN_LATENCIES: u32 = 4;

/// How long a table that is usually fast can be silent before a message carries on without it.
pub(in crate::flow) const TABLE_TIMEOUT: Duration = Duration::from_secs(5);

/// How long an update keeps trying while other instances win the race for the row.
const PATIENCE: Duration = Duration::from_secs(3);
const STRICT_PATIENCE: Duration = Duration::from_secs(10);

/// The longest pause after a lost race. A strict update pauses less, so that reservations under the
/// rate limit cannot crowd out a wake-up or an operator.
const MAX_BACKOFF: Duration = Duration::from_millis(400);
const STRICT_MAX_BACKOFF: Duration = Duration::from_millis(10);

/// How long a message waits for another one's call, while the table is presumed to be down.
const OUTAGE_WAIT: Duration = Duration::from_secs(1);

pub(in crate::flow) struct SharedState {
    function: Arc<str>,
    row: StateRow,
    system: System,
    clock: StorageClock,
    cache: Mutex<Cache>,
    health: Health,
    latency: Mutex<Latency>,
    /// Held during each read and write, so that a process never races with itself.
    calls: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Cache {
    state: Arc<State>,
    /// `None` if the row does not exist, or has not been read.
    etag: Option<ETag>,
    /// When the call that last confirmed the state started and ended.
    confirmed: Option<(Instant, Instant)>,
    fresh: Option<Timer>,
}

/// Whether an update has to be based on the table, or may start from the cache.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Strict,
    Cached { extra_patience: Duration },
}

impl SharedState {
    pub(in crate::flow) fn new(function: Arc<str>, row: StateRow, system: &System) -> Self {
        Self {
            health: Health::new(Arc::clone(&function), system.clone()),
            function,
            clock: StorageClock::new(system.clone()),
            row,
            system: system.clone(),
            cache: Mutex::default(),
            latency: Mutex::default(),
            calls: tokio::sync::Mutex::default(),
        }
    }

    pub(in crate::flow) fn function(&self) -> &str {
        &self.function
    }

    pub(in crate::flow) fn system(&self) -> &System {
        &self.system
    }

    /// Returns the time on Storage's clock.
    pub(in crate::flow) fn now(&self) -> Time {
        self.clock.now()
    }

    /// Returns the last state that this process saw, however old it is.
    pub(in crate::flow) fn cached(&self) -> Arc<State> {
        Arc::clone(&self.cache.lock().state)
    }

    /// Returns how long a call to the table takes.
    pub(in crate::flow) fn latency(&self) -> Duration {
        self.latency.lock().estimate()
    }

    /// Returns a state that is about [`MAX_AGE`] old at most, or the last one if the table is down.
    ///
    /// Just before the cache expires, one caller renews it, so that the others need not wait.
    pub(in crate::flow) async fn current(&self) -> Arc<State> {
        let fresh = self.cache.lock().fresh;
        let lasts = |time| fresh.is_some_and(|it| it.outlasts(Timer::start(&self.system, time)));
        let is_due = !lasts(2 * self.latency()) && self.calls.try_lock().is_ok();
        if is_due || !lasts(Duration::ZERO) {
            let now = Instant::now();
            self.refresh_unless(|(_, ended)| ended >= now).await;
        }
        self.cached()
    }

    /// Like [`Self::current`], for a state that is `max_age` old at most if the table is fast.
    pub(in crate::flow) async fn recent(&self, max_age: Duration) -> Arc<State> {
        let max_age = max_age + AGE_IN_LATENCIES * self.latency();
        let is_recent = |(started, _): (Instant, Instant)| started.elapsed() <= max_age;
        if !self.cache.lock().confirmed.is_some_and(is_recent) {
            self.refresh_unless(is_recent).await;
        }
        self.current().await
    }

    /// Returns the state as it is now, or the last one if the table is unreachable.
    pub(in crate::flow) async fn latest(&self) -> Arc<State> {
        let now = Instant::now();
        self.refresh_unless(|(started, _)| started >= now).await;
        self.cached()
    }

    /// Reads the state from the table.
    pub(in crate::flow) async fn read_strictly(&self) -> Result<Arc<State>> {
        let _calls = self.calls.lock().await;
        self.read().await?;
        Ok(self.cached())
    }

    /// Applies `change` to the state, and returns its result. `change` runs again after each lost
    /// race, and nothing is written if it changes nothing. `None` means that it lost every race.
    ///
    /// If the table is unreachable, only this process's copy changes. The process then has a breaker
    /// and a rate limit of its own, until another instance changes the row.
    pub(in crate::flow) async fn update<T>(
        &self,
        change: impl FnMut(&mut State, Time) -> T,
    ) -> Option<T> {
        self.update_patiently(2 * self.latency(), change).await
    }

    /// Like [`Self::update`], but keeps trying for `extra_patience` more than [`PATIENCE`].
    pub(in crate::flow) async fn update_patiently<T>(
        &self,
        extra_patience: Duration,
        mut change: impl FnMut(&mut State, Time) -> T,
    ) -> Option<T> {
        // This future is large, and most deliveries do not need it.
        let update = Box::pin(self.update_row(Mode::Cached { extra_patience }, &mut change));
        if let Some(result) = self.unless_unreachable(Access::Write, update).await {
            return result;
        }
        let mut cache = self.cache.lock();
        Some(change(Arc::make_mut(&mut cache.state), self.now()))
    }

    /// Like [`Self::update`], but starts from the table, and fails unless the change is stored.
    pub(in crate::flow) async fn update_strictly<T>(
        &self,
        mut change: impl FnMut(&mut State, Time) -> T,
    ) -> Result<T> {
        let result = self.update_row(Mode::Strict, &mut change).await?;
        result.ok_or_else(|| self.error("update", "other instances kept changing it; try again"))
    }

    /// Replaces a malformed row with one that is paused, because it may have had a pause.
    pub(in crate::flow) async fn repair(&self) -> Result<()> {
        let _calls = self.calls.lock().await;
        let call = self.start_call();
        if let Some((text, version)) = self.row.read().await?
            && let Err(Unreadable::Malformed(_)) = State::parse(&text)
        {
            self.observe_date(call, &version);
            let pause = Some(Pause {
                since: self.now(),
                until: None,
            });
            let state = State {
                pause,
                ..self.new_state()
            };
            self.write(state, version.etag).await?;
        }
        Ok(())
    }

    /// Runs `calls`, unless the table has just failed, for as long as the table keeps answering.
    /// The first failure of an outage is logged as an alert.
    pub(in crate::flow) async fn unless_unreachable<T>(
        &self,
        access: Access,
        calls: impl Future<Output = Result<T>>,
    ) -> Option<T> {
        if self.health.is_backing_off(access) {
            return None;
        }
        let mut calls = pin!(calls);
        let mut silent_since = Instant::now();
        let error = loop {
            match timeout_at(silent_since + self.timeout(), &mut calls).await {
                Ok(Ok(value)) => return Some(value),
                Ok(Err(error)) => break error,
                Err(_) => {}
            }
            let answered_at = self.latency.lock().answered_at();
            let Some(later) = answered_at.filter(|&at| at > silent_since) else {
                break self.no_response();
            };
            silent_since = later;
        };
        self.health.record_failure(access, &error);
        None
    }

    /// Limits a call that is not for the state row, whose answers say nothing about it.
    pub(in crate::flow) async fn within_timeout<T>(
        &self,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = timeout(self.timeout(), call).await;
        result.unwrap_or_else(|_| Err(self.no_response()))
    }

    /// The first write to a table takes three calls, because it creates the table.
    fn timeout(&self) -> Duration {
        TABLE_TIMEOUT + 2 * self.latency()
    }

    fn no_response(&self) -> StorageError {
        let waited = HumanDuration(Duration::from_secs(self.timeout().as_secs()));
        StorageError::new(
            format!("reach table {}", self.row.table()),
            format!("no response in {waited}"),
        )
    }

    /// Returns whether the table has failed, and has not worked since.
    pub(in crate::flow) fn is_failing(&self) -> bool {
        self.health.is_failing()
    }

    pub(in crate::flow) fn is_backing_off(&self) -> bool {
        self.health.is_backing_off(Access::Write)
    }

    /// Reads the state, unless another task's call, whose start and end are passed to `suffices`,
    /// has done so in the meantime.
    async fn refresh_unless(&self, suffices: impl Fn((Instant, Instant)) -> bool) {
        let max_wait = if self.is_failing() {
            OUTAGE_WAIT
        } else {
            TABLE_TIMEOUT
        };
        let refresh = async {
            let Ok(_calls) = timeout(max_wait, self.calls.lock()).await else {
                return Ok(());
            };
            if self.health.is_backing_off(Access::Read)
                || self.cache.lock().confirmed.is_some_and(&suffices)
            {
                return Ok(());
            }
            Box::pin(self.read()).await
        };
        self.unless_unreachable(Access::Read, refresh).await;
    }

    async fn update_row<T>(
        &self,
        mode: Mode,
        change: &mut impl FnMut(&mut State, Time) -> T,
    ) -> Result<Option<T>> {
        let (patience, max_backoff) = match mode {
            Mode::Strict => (STRICT_PATIENCE, STRICT_MAX_BACKOFF),
            Mode::Cached { extra_patience } => (
                PATIENCE + extra_patience,
                MAX_BACKOFF.max(2 * self.latency()),
            ),
        };
        let give_up_at = Instant::now() + patience;
        let mut backoff = Duration::from_millis(10).max(self.latency() / 8);
        let mut must_read = mode == Mode::Strict;
        let mut rejected: Option<(Uuid, T)> = None;
        loop {
            let calls = self.calls.lock().await;
            if must_read {
                self.read().await?;
            }
            let before = self.cached();
            if let Some((_, result)) = rejected.take().filter(|(id, _)| *id == before.write_id) {
                return Ok(Some(result));
            }
            if Instant::now() > give_up_at {
                return Ok(None);
            }
            let mut state = State::clone(&before);
            let result = change(&mut state, self.now());
            if state == *before {
                return Ok(Some(result));
            }
            let etag = self.cache.lock().etag.clone();
            if etag.is_none() {
                // No response has had Storage's time yet, so the row is first created without any.
                must_read = !self.write(self.new_state(), None).await?;
                continue;
            }
            let write_id = self.system.uuid();
            if self.write(State { write_id, ..state }, etag).await? {
                return Ok(Some(result));
            }
            drop(calls);
            (must_read, rejected) = (true, Some((write_id, result)));
            backoff = max_backoff.min(2 * backoff);
            sleep(backoff.mul_f64(self.system.fraction())).await;
        }
    }

    async fn read(&self) -> Result<()> {
        let call = self.start_call();
        let (text, version) = self.row.read().await?.unzip();
        self.latency.lock().record(call.started);
        let cached_etag = self.cache.lock().etag.clone();
        // If the row is unchanged, any changes that were made only to this copy are kept.
        let is_unchanged = cached_etag.as_ref() == version.as_ref().and_then(|it| it.etag.as_ref());
        let state = match text {
            _ if is_unchanged => None,
            Some(text) => {
                Some(State::parse(&text).map_err(|it| self.error("read", &it.to_string()))?)
            }
            None => Some(State::default()),
        };
        if cached_etag.is_some()
            && let Some(state) = &state
            && (version.is_none() || state.row_id != self.cached().row_id)
        {
            self.alert_row_lost();
        }
        self.confirm(call, Access::Read, state, version);
        Ok(())
    }

    /// Returns `false` if the row does not have the version `etag`.
    async fn write(&self, state: State, etag: Option<ETag>) -> Result<bool> {
        let text = serde_json::to_string(&state)
            .map_err(|error| self.error("write", &error.to_string()))?;
        let call = self.start_call();
        let version = self.row.write(&text, etag.as_ref()).await?;
        self.latency.lock().record(call.started);
        let is_written = version.is_some();
        if is_written {
            self.confirm(call, Access::Write, Some(state), version);
        }
        Ok(is_written)
    }

    fn new_state(&self) -> State {
        State::new(self.system.uuid())
    }

    fn alert_row_lost(&self) {
        logging::alert(&format!(
            "state row lost function={} table={} error={}",
            LogValue(&self.function),
            self.row.table(),
            LogValue(
                "the row was deleted or replaced, which ends any pause and closes the breaker; if \
                 the whole table was deleted, its held messages are gone and must be sent again"
            )
        ));
    }

    fn observe_date(&self, call: Call, version: &Version) {
        if let Some(date) = version.date {
            self.clock.observe(date, call.sent_at);
        }
    }

    fn start_call(&self) -> Call {
        Call {
            started: Instant::now(),
            sent_at: self.system.now(),
            fresh: Timer::start(&self.system, MAX_AGE + 2 * self.latency()),
        }
    }

    /// Caches the result of a successful call.
    fn confirm(&self, call: Call, access: Access, state: Option<State>, version: Option<Version>) {
        if let Some(version) = &version {
            self.observe_date(call, version);
        }
        let mut cache = self.cache.lock();
        if let Some(state) = state {
            cache.state = Arc::new(state);
        }
        cache.etag = version.and_then(|it| it.etag);
        cache.confirmed = Some((call.started, Instant::now()));
        cache.fresh = Some(call.fresh);
        self.health.record_success(access);
    }

    fn error(&self, verb: &str, cause: &str) -> StorageError {
        StorageError::new(format!("{verb} {}", self.row), cause)
    }
}

/// The start of a call to the table.
#[derive(Clone, Copy)]
struct Call {
    started: Instant,
    sent_at: Time,
    /// The age of a state is measured from before it was requested.
    fresh: Timer,
}
