//! One process's view of a state row: a cache, and updates with optimistic concurrency.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use uuid::Uuid;

use super::health::Access;
use super::key::Parent;
use super::link::{Link, TABLE_TIMEOUT};
use super::{Pause, State, Unreadable};
use crate::envelope::{Key, KeyField};
use crate::flow::timer::Timer;
use crate::logging::{self, LogValue};
use crate::messages::{StateRow, StateTable};
use crate::storage::{ETag, Result, StorageError, Version};
use crate::system::System;
use crate::time::Time;

/// How long a state is cached, in addition to the time that a read and a write take.
pub(super) const MAX_AGE: Duration = Duration::from_secs(5);

/// How many of the table's calls a recent state can be old, so that reads leave time for writes.
const AGE_IN_LATENCIES: u32 = 4;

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
    link: Arc<Link>,
    row: StateRow,
    /// `None` for a function.
    parent: Option<Parent>,
    cache: Mutex<Cache>,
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
    /// When the table last answered a call for this row.
    answered_at: Option<Instant>,
}

/// Whether an update has to be based on the table, or may start from the cache.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Strict,
    Cached { extra_patience: Duration },
}

impl SharedState {
    pub(in crate::flow) fn new(function: Arc<str>, row: StateRow, system: &System) -> Self {
        Self::with(Link::new(function, row.table(), system).into(), row, None)
    }

    /// Returns the state of one of this function's keys. `table` is the function's.
    pub(in crate::flow) fn of_key(self: &Arc<Self>, table: &StateTable, key: &Key) -> Self {
        let parent = Parent {
            state: Arc::clone(self),
            table: table.clone(),
            hash: key.hash(),
        };
        let row = table.of_key(key.clone()).state_row();
        Self::with(Arc::clone(&self.link), row, Some(parent))
    }

    fn with(link: Arc<Link>, row: StateRow, parent: Option<Parent>) -> Self {
        Self {
            link,
            row,
            parent,
            cache: Mutex::default(),
            calls: tokio::sync::Mutex::default(),
        }
    }

    pub(in crate::flow) fn link(&self) -> &Link {
        &self.link
    }

    /// Returns the function's state, if this is a key's.
    pub(in crate::flow) fn parent(&self) -> Option<&Self> {
        self.parent.as_ref().map(|parent| &*parent.state)
    }

    pub(in crate::flow) fn system(&self) -> &System {
        &self.link.system
    }

    /// Returns the time on Storage's clock.
    pub(in crate::flow) fn now(&self) -> Time {
        self.link.clock.now()
    }

    /// Makes sure that [`Self::now`] does not depend on this machine's clock. Only a row's responses
    /// show Storage's time, so this can create the function's row.
    pub(in crate::flow) async fn set_clock(&self) -> Option<()> {
        let function = self.parent().unwrap_or(self);
        let calls = async {
            let _calls = function.calls.lock().await;
            if !self.link.clock.is_set() && !function.write(function.new_state(), None).await? {
                function.read().await?;
            }
            Ok(())
        };
        if !self.link.clock.is_set() {
            (function.unless_unreachable(Access::Write, Box::pin(calls))).await?;
        }
        self.link.clock.is_set().then_some(())
    }

    /// Returns the last state that this process saw, however old it is.
    pub(in crate::flow) fn cached(&self) -> Arc<State> {
        Arc::clone(&self.cache.lock().state)
    }

    /// Returns how long a call to the table takes.
    pub(in crate::flow) fn latency(&self) -> Duration {
        self.link.latency.lock().estimate()
    }

    /// Returns a state that is about [`MAX_AGE`] old at most, or the last one if the table is down.
    ///
    /// Just before the cache expires, one caller renews it, so that the others need not wait.
    pub(in crate::flow) async fn current(&self) -> Arc<State> {
        if let Some(parent) = &self.parent {
            parent.state.renew().await;
            if !parent.has_mark() && self.cache.lock().etag.is_none() {
                return self.cached();
            }
        }
        self.renew().await;
        self.cached()
    }

    async fn renew(&self) {
        let fresh = self.cache.lock().fresh;
        let lasts = |time| fresh.is_some_and(|it| it.outlasts(Timer::start(self.system(), time)));
        let is_due = !lasts(2 * self.latency()) && self.calls.try_lock().is_ok();
        if is_due || !lasts(Duration::ZERO) {
            let now = Instant::now();
            self.refresh_unless(|(_, ended)| ended >= now).await;
        }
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

    /// Marks a key before its row is written too, so that a kill in between cannot hide the change.
    pub(in crate::flow) async fn mark_in_advance(&self) -> Result<()> {
        match &self.parent {
            Some(parent) => parent.mark().await,
            None => Ok(()),
        }
    }

    /// Returns whether this is a key that may be paused, and whose row could not be read.
    pub(in crate::flow) fn is_unknown(&self) -> bool {
        self.parent.as_ref().is_some_and(Parent::has_mark) && self.cache.lock().confirmed.is_none()
    }

    /// Replaces a function's malformed row with one that is paused, because it may have had a pause.
    pub(in crate::flow) async fn repair(&self) -> Result<()> {
        let _calls = self.calls.lock().await;
        let call = self.start_call();
        if self.parent.is_none()
            && let Some((text, version)) = self.row.read().await?
            && let Err(Unreadable::Malformed(_)) = State::parse(&text)
        {
            self.link.clock.observe(version.date, call.sent_at);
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
    async fn unless_unreachable<T>(
        &self,
        access: Access,
        calls: impl Future<Output = Result<T>>,
    ) -> Option<T> {
        if self.link.health.is_backing_off(access) {
            return None;
        }
        let mut calls = pin!(calls);
        let mut silent_since = Instant::now();
        let error = loop {
            match timeout_at(silent_since + self.link.timeout(), &mut calls).await {
                Ok(Ok(value)) => return Some(value),
                Ok(Err(error)) => break error,
                Err(_) => {}
            }
            let answered_at = self.cache.lock().answered_at;
            let Some(later) = answered_at.filter(|&at| at > silent_since) else {
                break self.link.no_response();
            };
            silent_since = later;
        };
        self.link.health.record_failure(access, &error);
        None
    }

    /// Reads the state, unless another task's call, whose start and end are passed to `suffices`,
    /// has done so in the meantime.
    async fn refresh_unless(&self, suffices: impl Fn((Instant, Instant)) -> bool) {
        let max_wait = if self.link.is_failing() {
            OUTAGE_WAIT
        } else {
            TABLE_TIMEOUT
        };
        let refresh = async {
            let Ok(_calls) = timeout(max_wait, self.calls.lock()).await else {
                return Ok(());
            };
            if self.link.health.is_backing_off(Access::Read)
                || self.cache.lock().confirmed.is_some_and(&suffices)
            {
                return Ok(());
            }
            Box::pin(self.read()).await
        };
        self.unless_unreachable(Access::Read, refresh).await;
    }

    /// Changes the row, and then tells the function's row about a key's.
    async fn update_row<T>(
        &self,
        mode: Mode,
        change: &mut impl FnMut(&mut State, Time) -> T,
    ) -> Result<Option<T>> {
        let Some(parent) = &self.parent else {
            return self.race(mode, change).await;
        };
        let mut states = None;
        let mut change = |state: &mut State, now| {
            let before = state.clone();
            let result = change(state, now);
            // A command that is repeated after an error changes nothing, but still owes the mark.
            let is_owed = mode == Mode::Strict && state.needs_mark() && !parent.has_mark();
            if *state != before || is_owed {
                states = Some((before, state.clone()));
            }
            result
        };
        let result = self.race(mode, &mut change).await?;
        if let Some((before, after)) = &states {
            parent.announce(before, after).await?;
        }
        Ok(result)
    }

    async fn race<T>(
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
            if etag.is_none() && !(self.parent.is_some() && self.link.clock.is_set()) {
                // No response has had Storage's time yet, so the row is first created without any.
                must_read = !self.write(self.new_state(), None).await?;
                continue;
            }
            let write_id = self.system().uuid();
            if self.write(State { write_id, ..state }, etag).await? {
                return Ok(Some(result));
            }
            drop(calls);
            (must_read, rejected) = (true, Some((write_id, result)));
            backoff = max_backoff.min(2 * backoff);
            sleep(backoff.mul_f64(self.system().fraction())).await;
        }
    }

    async fn read(&self) -> Result<()> {
        let call = self.start_call();
        let (text, version) = self.row.read().await?.unzip();
        self.record_answer(call);
        let cached_etag = self.cache.lock().etag.clone();
        // If the row is unchanged, any changes that were made only to this copy are kept.
        let is_unchanged = cached_etag.as_ref() == version.as_ref().and_then(|it| it.etag.as_ref());
        let state = match text {
            _ if is_unchanged => None,
            Some(text) => {
                let parsed = match self.parent {
                    Some(_) => State::parse_for_key(&text),
                    None => State::parse(&text),
                };
                Some(parsed.map_err(|it| self.error("read", &it.to_string()))?)
            }
            None => Some(State::default()),
        };
        if cached_etag.is_some()
            && self.parent.is_none()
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
        self.record_answer(call);
        let is_written = version.is_some();
        if is_written {
            self.confirm(call, Access::Write, Some(state), version);
        }
        Ok(is_written)
    }

    fn new_state(&self) -> State {
        State::new(self.system().uuid())
    }

    fn alert_row_lost(&self) {
        logging::alert(&format!(
            "state row lost {self} table={} error={}",
            self.row.table(),
            LogValue(
                "the row was deleted or replaced, which ends any pause and closes the breaker; if \
                 the whole table was deleted, its held messages are gone and must be sent again"
            )
        ));
    }

    fn record_answer(&self, call: Call) {
        self.link.latency.lock().record(call.started);
        self.cache.lock().answered_at = Some(Instant::now());
    }

    fn start_call(&self) -> Call {
        Call {
            started: Instant::now(),
            sent_at: self.system().now(),
            fresh: Timer::start(self.system(), MAX_AGE + 2 * self.latency()),
        }
    }

    /// Caches the result of a successful call.
    fn confirm(&self, call: Call, access: Access, state: Option<State>, version: Option<Version>) {
        if let Some(version) = &version {
            self.link.clock.observe(version.date, call.sent_at);
        }
        let mut cache = self.cache.lock();
        if let Some(state) = state {
            cache.state = Arc::new(state);
        }
        cache.etag = version.and_then(|it| it.etag);
        cache.confirmed = Some((call.started, Instant::now()));
        cache.fresh = Some(call.fresh);
        self.link.health.record_success(access);
    }

    fn error(&self, verb: &str, cause: &str) -> StorageError {
        StorageError::new(format!("{verb} {}", self.row), cause)
    }
}

/// Writes the fields that name the scope in a log line.
impl fmt::Display for SharedState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (function, key) = (LogValue(&self.link.function), KeyField(self.row.key()));
        write!(f, "function={function}{key}")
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
