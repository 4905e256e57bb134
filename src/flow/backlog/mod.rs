//! The held messages of one function or one key, and the wake-ups that bring them back.
//!
//! Nothing is stranded, because of three rules:
//!
//! 1. Whoever holds a message makes sure that a wake-up arrives after that write.
//! 2. A wake-up ends without doing anything only if the state row names another one as active, or
//!    if its scope is paused until `resume`, which sends one.
//! 3. The active wake-up sends a successor. To end instead, it first removes itself from the state
//!    row, and then checks once more that nothing is held.

mod plan;
mod probe;
mod round;
mod take;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use self::plan::Circumstances;
pub(crate) use self::plan::{Pace, RUN_PERIOD, Start, Task, Work};
pub(super) use self::round::Heads;
pub(crate) use self::take::Take;
use super::Rejection;
use super::state::{Access, SharedState, State, TABLE_TIMEOUT};
use super::timer::Timer;
use crate::envelope::{Envelope, Key, WakeUp};
use crate::logging::{self, LogValue};
use crate::messages::{HeldKey, Row, StateTable};
use crate::policy::{Policy, Rate};
use crate::storage::{Result, Select, StorageError};
use crate::system::System;
use crate::time::Time;

/// The delay of a wake-up that is sent only in case no other one sees a held message, and its
/// longest delay while the breaker is open.
const FALLBACK_DELAY: Duration = Duration::from_secs(5);
const OPEN_FALLBACK_DELAY: Duration = Duration::from_secs(30);

/// The delay of a wake-up that starts a release. Within it, a process sends no other.
const MIN_DELAY: Duration = Duration::from_secs(1);

/// The time without a failed wake-up after which the next failure is an alert again.
const QUIET_PERIOD: Duration = Duration::from_secs(600);

pub(crate) struct Backlog {
    table: StateTable,
    state: Arc<SharedState>,
    policy: Policy,
    /// Runs for as long as the last wake-up that this process sent is certainly still invisible.
    pending_wake_up: tokio::sync::Mutex<Option<Timer>>,
    /// A function shares this with its keys, whose wake-ups fail for the same causes.
    quiet: Arc<parking_lot::Mutex<Option<Timer>>>,
}

impl Backlog {
    pub(crate) fn new(
        function: Arc<str>,
        table: StateTable,
        policy: Policy,
        system: &System,
    ) -> Self {
        Self {
            state: Arc::new(SharedState::new(function, table.state_row(), system)),
            table,
            policy,
            pending_wake_up: tokio::sync::Mutex::default(),
            quiet: Arc::default(),
        }
    }

    /// Returns the backlog that one of this function's keys has for itself.
    pub(crate) fn of_key(&self, key: &Key) -> Self {
        Self {
            state: Arc::new(self.state.of_key(&self.table, key)),
            table: self.table.of_key(key.clone()),
            policy: self.policy.of_key(key.as_str()),
            pending_wake_up: tokio::sync::Mutex::default(),
            quiet: Arc::clone(&self.quiet),
        }
    }

    pub(super) fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Returns the time on Storage's clock.
    pub(crate) fn now(&self) -> Time {
        self.state.now()
    }

    pub(crate) fn table(&self) -> &StateTable {
        &self.table
    }

    /// Returns whether the table has failed so recently that it should not be called.
    pub(crate) fn is_unreachable(&self) -> bool {
        self.state.link().is_backing_off()
    }

    /// Makes a call that nothing depends on, unless the table has just failed.
    pub(crate) async fn try_call<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        if self.is_unreachable() {
            let action = format!("use table {}", self.table.name());
            return Err(StorageError::new(action, "it has just failed"));
        }
        self.state.link().within_timeout(call).await
    }

    pub(super) fn state(&self) -> &Arc<SharedState> {
        &self.state
    }

    /// Returns how long the scope has been paused for since `time`, as far as is known. For a key,
    /// that includes its function's pauses.
    pub(crate) async fn paused_since(&self, time: Time) -> Duration {
        self.state.current().await;
        self.cached_paused_since(time)
    }

    /// Like [`Self::paused_since`], for a caller that has just read the state.
    pub(crate) fn cached_paused_since(&self, time: Time) -> Duration {
        let scopes = self.state.parent().into_iter().chain([&*self.state]);
        scopes
            .map(|it| it.cached().paused_since(time, self.now()))
            .sum()
    }

    /// Writes a message to the table, and returns whether it is safely held. If not, the caller
    /// must store it elsewhere.
    pub(crate) async fn hold(&self, envelope: Envelope) -> bool {
        let row = timeout(2 * TABLE_TIMEOUT, self.table().new_row(envelope)).await;
        match row {
            Ok(Ok(row)) => self.hold_row(&row).await,
            _ => false,
        }
    }

    pub(super) async fn hold_row(&self, row: &Row) -> bool {
        let writes = async {
            (self
                .state
                .link()
                .call(Access::Write, self.table().hold(row)))
            .await?;
            self.ensure_wake_up().await.ok()
        };
        matches!(timeout(2 * TABLE_TIMEOUT, writes).await, Ok(Some(())))
    }

    /// Estimates the rate at which messages have been held since `start`, from the oldest of them.
    pub(super) async fn pace_since(&self, start: Time) -> Option<Rate> {
        if self.state.link().is_failing() {
            return None;
        }
        let page = self.table.keys(Select::MAX_KEYS, self.table.lanes());
        let (keys, _) = self.state.link().within_timeout(page).await.ok()?;
        let end = match keys.iter().map(HeldKey::first_attempt_at).max() {
            Some(latest) if keys.len() == Select::MAX_KEYS => latest,
            _ => self.state.now(),
        };
        let count = f64::from(u32::try_from(keys.len()).ok()?);
        Some(Rate::of_second(
            count / end.since(start).as_secs_f64().max(1.0),
        ))
    }

    /// Returns the `kind` of a message that expires while the breaker is open.
    pub(crate) fn kind_while_open(&self) -> &'static str {
        let open = self
            .state
            .cached()
            .breaker
            .as_ref()
            .map(Rejection::because_of);
        open.unwrap_or(Rejection::BreakerOpen).kind()
    }

    /// Makes `wake_up` the active one, unless it is surplus. If it `can_run` messages itself, it may
    /// be told to.
    pub(crate) async fn start(&self, wake_up: &WakeUp, can_run: bool) -> Result<Start> {
        if let Some(function) = self.state.parent() {
            function.current().await;
        }
        let start = |state: &mut State, now| {
            let given = Circumstances {
                policy: &self.policy,
                latency: self.latency(),
                has_slots: self.has_slots(),
                can_run,
            };
            plan::start(state, wake_up, given, now)
        };
        self.state.update_strictly(start).await
    }

    /// Returns whether this is a function that holds the messages which wait for a slot.
    pub(crate) fn has_slots(&self) -> bool {
        self.table.key().is_none() && self.policy.has_concurrency_limit()
    }

    pub(crate) fn latency(&self) -> Duration {
        self.state.latency()
    }

    /// Returns whether `wake_up` was still the active one up to `max_age` ago.
    pub(crate) async fn is_active(&self, wake_up: &WakeUp, max_age: Duration) -> bool {
        let state = self.state.recent(max_age).await;
        state.wake_up.is_some_and(|it| it.id == wake_up.id) && !self.is_unreachable()
    }

    /// Ends the active wake-up's responsibility, after it has found nothing held. Returns whether
    /// that is still so. If not, the wake-up must carry on.
    pub(crate) async fn stop(&self, wake_up: &WakeUp) -> Result<bool> {
        let stop = |state: &mut State, now| {
            let active = state.wake_up.take_if(|it| wake_up.is_or_follows(it.id));
            if active.is_some() && state.ramp.take().is_some() {
                state.ramp_ended_at = Some(now);
            }
        };
        self.state.update_strictly(stop).await?;
        Ok(!self.table().holds_any().await?)
    }

    /// Returns the time from now until the task's successor is due.
    pub(crate) fn time_until_next(&self, task: &Task) -> Duration {
        task.next_at.since(self.state.now())
    }

    /// Logs a wake-up's failure. It is an alert, unless there has just been one for the same cause.
    pub(crate) fn report_failure(&self, error: &StorageError) {
        let line = format!(
            "wake-up failed {} error={}",
            self.state,
            LogValue(&error.to_string())
        );
        let system = self.state.system();
        let previous = self
            .quiet
            .lock()
            .replace(Timer::start(system, QUIET_PERIOD));
        if self.state.link().is_failing() || previous.is_some_and(|it| it.is_running(system)) {
            tracing::warn!("{line}");
        } else {
            logging::alert(&line);
        }
    }

    /// Sends a wake-up now, because the planned one would be needlessly late. If this fails, the
    /// planned one still arrives.
    pub(super) async fn wake_up_early(&self) {
        if !self.state.link().is_failing() {
            let _ = timeout(TABLE_TIMEOUT, self.table.send_wake_up(Duration::ZERO)).await;
        }
    }

    /// Sends a wake-up if the state is waiting for one that has not arrived, for example because the
    /// queue was cleared. If this fails, a later message or the sweep tries again.
    pub(super) async fn replace_lost_wake_up(&self, state: &State) {
        let now = self.state.now();
        if (state.is_wake_up_overdue(now) || state.has_former_breaker(&self.policy))
            && state.pause_at(now).is_none()
            && !self.state.link().is_failing()
        {
            let _ = timeout(TABLE_TIMEOUT, self.ensure_wake_up()).await;
        }
    }

    /// Makes sure that a wake-up will arrive after this call has started, and not much too late.
    ///
    /// It does so even if the cached state has a pause that needs none, because `resume` may
    /// already have ended that pause and found nothing held.
    async fn ensure_wake_up(&self) -> Result<()> {
        let system = self.state.system();
        let start = Timer::start(system, Duration::ZERO);
        let mut pending = self.pending_wake_up.lock().await;
        let delay = self.first_delay();
        let too_late = Timer::start(system, delay + FALLBACK_DELAY);
        if !pending.is_some_and(|timer| timer.outlasts(start) && !timer.outlasts(too_late)) {
            let timer = Timer::start(system, delay);
            self.table.send_wake_up(delay).await?;
            *pending = Some(timer);
        }
        Ok(())
    }

    /// Returns the delay for a wake-up that a held message needs.
    fn first_delay(&self) -> Duration {
        let state = self.state.cached();
        let now = self.state.now();
        if let Some(open) = state.breaker.as_ref() {
            let until_probe = plan::wake_up_for(open.next_probe_at, now).since(now);
            // Every process would otherwise send one for each of the first, short gaps.
            let least = match state.live_wake_up(now) {
                Some(_) => self.policy.probing().open_for.min(OPEN_FALLBACK_DELAY),
                None => Duration::ZERO,
            };
            until_probe.max(least).max(MIN_DELAY)
        } else if state.pause_at(now).is_some() || state.live_wake_up(now).is_some() {
            FALLBACK_DELAY
        } else {
            MIN_DELAY
        }
    }
}
