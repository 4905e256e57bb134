//! One process's view of the state row: a cache, and updates with optimistic concurrency.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use super::State;
use super::clock::StorageClock;
use super::health::{Access, Health};
use crate::flow::timer::Timer;
use crate::storage::{ETag, Result, StorageError, Version};
use crate::store::StateTable;
use crate::util::time::{Clock, HumanDuration, Time};

/// How long a state is cached.
const MAX_AGE: Duration = Duration::from_secs(5);

/// How long a message waits for the table before it carries on without it.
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
    table: StateTable,
    clock: StorageClock,
    cache: Mutex<Cache>,
    health: Health,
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
    Cached,
}

impl SharedState {
    pub(in crate::flow) fn new(function: Arc<str>, table: StateTable) -> Self {
        Self {
            health: Health::new(Arc::clone(&function), table.store().clock().clone()),
            function,
            clock: StorageClock::new(table.store().clock().clone()),
            table,
            cache: Mutex::default(),
            calls: tokio::sync::Mutex::default(),
        }
    }

    pub(in crate::flow) fn function(&self) -> &str {
        &self.function
    }

    pub(in crate::flow) fn table(&self) -> &StateTable {
        &self.table
    }

    /// Returns the time on Storage's clock.
    pub(in crate::flow) fn now(&self) -> Time {
        self.clock.now()
    }

    /// Returns the last state that this process saw, however old it is.
    pub(in crate::flow) fn cached(&self) -> Arc<State> {
        Arc::clone(&self.cache.lock().state)
    }

    /// Returns a state that is at most [`MAX_AGE`] old, or the last one if the table is unreachable.
    pub(in crate::flow) async fn current(&self) -> Arc<State> {
        let fresh = self.cache.lock().fresh;
        if !fresh.is_some_and(|it| it.is_running(self.local_clock())) {
            let now = Instant::now();
            self.refresh_unless(|(_, ended)| ended >= now).await;
        }
        self.cached()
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
        mut change: impl FnMut(&mut State, Time) -> T,
    ) -> Option<T> {
        let update = self.update_row(Mode::Cached, &mut change);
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

    /// Runs `call` within [`TABLE_TIMEOUT`], unless the table has just failed. The first failure of
    /// an outage is logged as an alert.
    pub(in crate::flow) async fn unless_unreachable<T>(
        &self,
        access: Access,
        call: impl Future<Output = Result<T>>,
    ) -> Option<T> {
        if self.health.is_backing_off(access) {
            return None;
        }
        let error = match timeout(TABLE_TIMEOUT, call).await {
            Ok(Ok(value)) => return Some(value),
            Ok(Err(error)) => error,
            Err(_) => StorageError::new(
                format!("reach table {}", self.table.name()),
                format!("no response in {}", HumanDuration(TABLE_TIMEOUT)),
            ),
        };
        self.health.record_failure(access, &error);
        None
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
            self.read().await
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
            Mode::Cached => (PATIENCE, MAX_BACKOFF),
        };
        let give_up_at = Instant::now() + patience;
        let random = self.table.store().random();
        let mut backoff = Duration::from_millis(10);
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
            if self.cache.lock().etag.is_none() {
                // No response has had Storage's time yet, so the row is first created without any.
                must_read = !self.write(State::default()).await?;
                continue;
            }
            let write_id = random.uuid();
            if self.write(State { write_id, ..state }).await? {
                return Ok(Some(result));
            }
            drop(calls);
            (must_read, rejected) = (true, Some((write_id, result)));
            backoff = max_backoff.min(2 * backoff);
            sleep(backoff.mul_f64(random.fraction())).await;
        }
    }

    async fn read(&self) -> Result<()> {
        let call = self.start_call();
        let (text, version) = self.table.read_state().await?.unzip();
        // If the row is unchanged, any changes that were made only to this copy are kept.
        let is_unchanged = self.cache.lock().etag.as_ref() == version.as_ref().map(|it| &it.etag);
        let state = match text {
            _ if is_unchanged => None,
            Some(text) => Some(State::parse(&text).map_err(|cause| self.error("read", &cause))?),
            None => Some(State::default()),
        };
        self.confirm(call, Access::Read, state, version);
        Ok(())
    }

    /// Returns `false` if the row has changed since it was cached.
    async fn write(&self, state: State) -> Result<bool> {
        let text = serde_json::to_string(&state)
            .map_err(|error| self.error("write", &error.to_string()))?;
        let etag = self.cache.lock().etag.clone();
        let call = self.start_call();
        let Some(version) = self.table.write_state(&text, etag.as_ref()).await? else {
            return Ok(false);
        };
        self.confirm(call, Access::Write, Some(state), Some(version));
        Ok(true)
    }

    fn start_call(&self) -> Call {
        Call {
            started: Instant::now(),
            sent_at: self.local_clock().now(),
            fresh: Timer::start(self.local_clock(), MAX_AGE),
        }
    }

    /// Caches the result of a successful call.
    fn confirm(&self, call: Call, access: Access, state: Option<State>, version: Option<Version>) {
        if let Some(date) = version.as_ref().and_then(|it| it.date) {
            self.clock.observe(date, call.sent_at);
        }
        let mut cache = self.cache.lock();
        if let Some(state) = state {
            cache.state = Arc::new(state);
        }
        cache.etag = version.map(|it| it.etag);
        cache.confirmed = Some((call.started, Instant::now()));
        cache.fresh = Some(call.fresh);
        self.health.record_success(access);
    }

    fn local_clock(&self) -> &Clock {
        self.table.store().clock()
    }

    fn error(&self, verb: &str, cause: &str) -> StorageError {
        let queue = &self.table.store().queues().source;
        let table = self.table.name();
        StorageError::new(
            format!("{verb} the row {queue}.state in table {table}"),
            cause,
        )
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
