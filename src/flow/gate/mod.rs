//! The gate, which decides whether a step may run now.
//!
//! The engine calls [`Gate::acquire`] before each step and [`Permit::record`] after it, and knows
//! nothing else about `maxConcurrency`, pauses, the circuit breaker or the rate limit.

mod local_breaker;
mod rate_limit;
mod shared_breaker;
mod signal;
mod streak;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until, timeout};

use self::local_breaker::{LocalBreaker, LocalPermit};
pub(super) use self::rate_limit::BACKLOG_SHARE;
use self::rate_limit::RateLimiter;
use self::shared_breaker::{SharedBreaker, SharedPermit};
use self::signal::Signal;
use super::Backlog;
use super::state::State;
use crate::envelope::{Header, ReleasedAs};
use crate::policy::Policy;
use crate::step::StepResult;
use crate::util::time::Clock;

const PLACES_PER_SLOT: usize = 3;

pub(crate) struct Gate {
    /// One permit for each step that may run at the same time.
    slots: Semaphore,
    /// One permit for each message that runs or has a turn. A message gets its turn before its slot,
    /// so that no slot stands idle meanwhile. Turns that wait for slots could later run in a burst,
    /// which this limits.
    places: Semaphore,
    /// The longest that a `Retry-After` can keep the breaker open.
    max_open: Duration,
    clock: Clock,
    scope: Scope,
}

/// What the gate's decisions apply to.
enum Scope {
    Process(Option<LocalBreaker>),
    App(AppGate),
}

/// The checks that all instances share through the state table.
struct AppGate {
    backlog: Arc<Backlog>,
    breaker: Option<SharedBreaker>,
    rate_limiter: Option<RateLimiter>,
}

/// A permit to run the step once. It must be passed to [`Self::record`] or [`Self::cancel`]. If it
/// is dropped instead, the next probe waits until this one's lease has expired.
#[must_use]
pub(crate) struct Permit<'a> {
    gate: &'a Gate,
    breaker: Option<BreakerPermit<'a>>,
    _slot: SemaphorePermit<'a>,
    _place: SemaphorePermit<'a>,
}

enum BreakerPermit<'a> {
    Local(LocalPermit<'a>),
    Shared(SharedPermit<'a>),
}

/// Why the gate did not let a step run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    Paused,
    BreakerOpen,
    /// The rate limit had no turn soon enough.
    OverRate,
    /// `maxConcurrency` steps were running, and none finished in time.
    NoSlot,
    /// Other large payloads were in memory, and none was finished in time.
    NoMemory,
    /// The worker is shutting down.
    Stopping,
}

impl Gate {
    pub(crate) fn new(
        function: &str,
        policy: &Policy,
        clock: &Clock,
        backlog: Option<Arc<Backlog>>,
    ) -> Self {
        let slots = policy
            .max_concurrency
            .map_or(Semaphore::MAX_PERMITS, usize::from);
        let scope = match backlog {
            None => {
                let local = |breaker| LocalBreaker::new(function, breaker, clock.clone());
                Scope::Process(policy.breaker.map(local))
            }
            Some(backlog) => {
                let shared = |it| SharedBreaker::new(Arc::clone(&backlog), it, policy.timeout);
                Scope::App(AppGate {
                    breaker: policy.breaker.map(shared),
                    rate_limiter: policy.rate_limit.map(RateLimiter::new),
                    backlog,
                })
            }
        };
        Self {
            slots: Semaphore::new(slots),
            places: Semaphore::new(
                slots
                    .saturating_mul(PLACES_PER_SLOT)
                    .min(Semaphore::MAX_PERMITS),
            ),
            max_open: policy.retry.longest_delay(),
            clock: clock.clone(),
            scope,
        }
    }

    /// Waits for a turn under the rate limit and for a free slot, and then makes the other checks.
    /// Beyond the usual wait for a turn, it waits for up to `max_wait` in all. `released_as` is set if
    /// the message has just been released from the state table.
    ///
    /// In this order, a message that had to wait sees the results of the steps that ran before it.
    pub(crate) async fn acquire(
        &self,
        released_as: Option<ReleasedAs>,
        max_wait: Duration,
    ) -> Result<Permit<'_>, Rejection> {
        let start = Instant::now();
        let time_left = || max_wait.saturating_sub(start.elapsed());
        let place = wait_for(&self.places, time_left()).await?;
        if let Scope::App(gate) = &self.scope {
            gate.wait_for_turn(released_as, time_left()).await?;
        }
        let slot = wait_for(&self.slots, time_left()).await?;
        let breaker = match &self.scope {
            Scope::Process(None) => None,
            Scope::Process(Some(breaker)) => {
                let permit = breaker.try_acquire().ok_or(Rejection::BreakerOpen)?;
                Some(BreakerPermit::Local(permit))
            }
            Scope::App(gate) => gate.acquire(released_as).await?.map(BreakerPermit::Shared),
        };
        Ok(Permit {
            gate: self,
            breaker,
            _slot: slot,
            _place: place,
        })
    }

    /// Rejects all waiting and future calls to [`Self::acquire`].
    pub(crate) fn close(&self) {
        self.places.close();
        self.slots.close();
    }
}

async fn wait_for(permits: &Semaphore, limit: Duration) -> Result<SemaphorePermit<'_>, Rejection> {
    timeout(limit, permits.acquire())
        .await
        .map_err(|_elapsed| Rejection::NoSlot)?
        .map_err(|_closed| Rejection::Stopping)
}

impl AppGate {
    /// A message that may not run anyway takes no turn.
    async fn wait_for_turn(
        &self,
        released_as: Option<ReleasedAs>,
        spare_time: Duration,
    ) -> Result<(), Rejection> {
        let Some(rate_limiter) = &self.rate_limiter else {
            return Ok(());
        };
        let shared = self.backlog.state();
        self.checked_state(released_as).await?;
        let turn = rate_limiter
            .turn(&self.backlog, released_as, spare_time)
            .await?;
        // If the cache has to be renewed, that is done in time for the turn.
        sleep_until(turn.checked_sub(2 * shared.latency()).unwrap_or(turn)).await;
        shared.current().await;
        sleep_until(turn).await;
        Ok(())
    }

    async fn acquire(
        &self,
        released_as: Option<ReleasedAs>,
    ) -> Result<Option<SharedPermit<'_>>, Rejection> {
        let state = self.checked_state(released_as).await?;
        match &self.breaker {
            Some(breaker) => breaker.acquire(&state, released_as).await.map(Some),
            None => Ok(None),
        }
    }

    /// Returns the state, if it lets the message run.
    async fn checked_state(
        &self,
        released_as: Option<ReleasedAs>,
    ) -> Result<Arc<State>, Rejection> {
        let shared = self.backlog.state();
        let mut state = shared.current().await;
        // The cache can be older than the change that released this message.
        if released_as.is_some() && (state.pause.is_some() || state.breaker.is_some()) {
            state = shared.latest().await;
        }
        self.backlog.replace_lost_wake_up(&state).await;
        self.check(&state, released_as).map(|()| state)
    }

    fn check(&self, state: &State, released_as: Option<ReleasedAs>) -> Result<(), Rejection> {
        let now = self.backlog.state().now();
        if state.pause_at(now).is_some() {
            Err(Rejection::Paused)
        } else if self.breaker.is_some() && !shared_breaker::may_pass(state, released_as, now) {
            Err(Rejection::BreakerOpen)
        } else {
            Ok(())
        }
    }
}

impl Permit<'_> {
    /// Returns whether this run tests the API while the breaker is open.
    pub(crate) fn is_probe(&self) -> bool {
        match &self.breaker {
            Some(BreakerPermit::Local(permit)) => permit.is_probe(),
            Some(BreakerPermit::Shared(permit)) => permit.is_probe(),
            None => false,
        }
    }

    /// Records the result of the step for the message with this header, and then releases the slot.
    pub(crate) async fn record(self, header: &Header, result: &StepResult) {
        let Some(breaker) = self.breaker else {
            return;
        };
        let signal = Signal::new(result, self.gate.clock.now(), self.gate.max_open);
        match breaker {
            BreakerPermit::Local(permit) => permit.record(signal),
            BreakerPermit::Shared(permit) => permit.record(header, signal).await,
        }
    }

    /// Gives the permit back, because the step could not run.
    pub(crate) async fn cancel(self) {
        if let Some(BreakerPermit::Shared(permit)) = self.breaker {
            permit.cancel().await;
        }
    }
}

impl Rejection {
    /// Returns the `kind` that is logged, and that the message is parked with at `giveUpAfter`.
    pub(crate) fn kind(self) -> &'static str {
        match self {
            Self::Paused => "paused",
            Self::BreakerOpen => "breaker_open",
            Self::OverRate => "rate_limit",
            Self::NoSlot => "max_concurrency",
            Self::NoMemory => "memory",
            Self::Stopping => "stopping",
        }
    }

    /// Returns whether the cause applies to the whole app, if the app has a state table. Otherwise,
    /// another instance may be able to run the message.
    pub(crate) fn is_app_wide(self) -> bool {
        matches!(self, Self::Paused | Self::BreakerOpen | Self::OverRate)
    }
}
