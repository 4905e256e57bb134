//! The gate, which decides whether a step may run now.
//!
//! The engine calls [`Gate::acquire`] before each step and [`Permit::record`] after it, and knows
//! nothing else about `maxConcurrency`, pauses, the circuit breaker or the rate limit.

mod breaker;
mod rate_limit;
mod streak;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until, timeout};

use self::breaker::{Breaker, BreakerPermit};
pub(super) use self::rate_limit::BACKLOG_SHARE;
use self::rate_limit::RateLimiter;
use super::Backlog;
use super::state::{SharedState, State};
use crate::envelope::Header;
use crate::messages::StateRow;
use crate::policy::Policy;
use crate::step::{Cause, Failure, StepResult};
use crate::system::System;

const PLACES_PER_SLOT: usize = 3;

pub(crate) struct Gate {
    /// One permit for each step that may run at the same time.
    slots: Semaphore,
    /// One permit for each message that runs or has a turn. A message gets its turn before its slot,
    /// so that no slot stands idle meanwhile. Turns that wait for slots could later run in a burst,
    /// which this limits.
    places: Semaphore,
    /// The row in the state table, which all instances share, or else one in this process's memory.
    state: Arc<SharedState>,
    /// `None` without a state table.
    backlog: Option<Arc<Backlog>>,
    breaker: Option<Breaker>,
    rate_limiter: Option<RateLimiter>,
}

/// A permit to run the step once. It must be passed to [`Self::record`] or [`Self::cancel`]. If it
/// is dropped instead, the next probe waits until this one's lease has expired.
#[must_use]
pub(crate) struct Permit<'a> {
    breaker: Option<BreakerPermit<'a>>,
    _slot: SemaphorePermit<'a>,
    _place: SemaphorePermit<'a>,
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
        system: &System,
        backlog: Option<Arc<Backlog>>,
    ) -> Self {
        let slots = policy
            .max_concurrency
            .map_or(Semaphore::MAX_PERMITS, usize::from);
        let own = || SharedState::new(function.into(), StateRow::in_memory(system.clone()), system);
        let state = (backlog.as_ref()).map_or_else(|| own().into(), |it| Arc::clone(it.state()));
        Self {
            slots: Semaphore::new(slots),
            places: Semaphore::new(
                slots
                    .saturating_mul(PLACES_PER_SLOT)
                    .min(Semaphore::MAX_PERMITS),
            ),
            breaker: Breaker::new(Arc::clone(&state), backlog.clone(), policy),
            rate_limiter: policy.rate_limit.map(RateLimiter::new),
            state,
            backlog,
        }
    }

    /// Waits for a turn under the rate limit and for a free slot, and then makes the other checks.
    /// Beyond the usual wait for a turn, it waits for up to `max_wait` in all.
    ///
    /// In this order, a message that had to wait sees the results of the steps that ran before it.
    pub(crate) async fn acquire<'a>(
        &'a self,
        header: &'a Header,
        max_wait: Duration,
    ) -> Result<Permit<'a>, Rejection> {
        let start = Instant::now();
        let time_left = || max_wait.saturating_sub(start.elapsed());
        let place = wait_for(&self.places, time_left()).await?;
        self.wait_for_turn(header, time_left()).await?;
        let slot = wait_for(&self.slots, time_left()).await?;
        let state = self.checked_state(header).await?;
        let breaker = match &self.breaker {
            Some(breaker) => Some(breaker.acquire(&state, header).await?),
            None => None,
        };
        Ok(Permit {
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

    /// A message that may not run anyway takes no turn.
    async fn wait_for_turn(&self, header: &Header, spare_time: Duration) -> Result<(), Rejection> {
        let (Some(rate_limiter), Some(backlog)) = (&self.rate_limiter, &self.backlog) else {
            return Ok(());
        };
        self.checked_state(header).await?;
        let turn = rate_limiter.turn(backlog, header, spare_time).await?;
        // If the cache has to be renewed, that is done in time for the turn.
        sleep_until(turn.checked_sub(2 * self.state.latency()).unwrap_or(turn)).await;
        self.state.current().await;
        sleep_until(turn).await;
        Ok(())
    }

    /// Returns the state, if it lets the message run.
    async fn checked_state(&self, header: &Header) -> Result<Arc<State>, Rejection> {
        let mut state = self.state.current().await;
        // The cache can be older than the change that released this message.
        if header.released_as.is_some() && (state.pause.is_some() || state.breaker.is_some()) {
            state = self.state.latest().await;
        }
        if let Some(backlog) = &self.backlog {
            backlog.replace_lost_wake_up(&state).await;
        }
        let now = self.state.now();
        if state.pause_at(now).is_some() {
            Err(Rejection::Paused)
        } else if self.breaker.is_some() && !breaker::may_pass(&state, header, now) {
            Err(Rejection::BreakerOpen)
        } else {
            Ok(state)
        }
    }
}

async fn wait_for(permits: &Semaphore, limit: Duration) -> Result<SemaphorePermit<'_>, Rejection> {
    timeout(limit, permits.acquire())
        .await
        .map_err(|_elapsed| Rejection::NoSlot)?
        .map_err(|_closed| Rejection::Stopping)
}

impl Permit<'_> {
    /// Returns whether this run tests the API while the breaker is open.
    pub(crate) fn is_probe(&self) -> bool {
        self.breaker.as_ref().is_some_and(BreakerPermit::is_probe)
    }

    /// Records the result of the step, and then releases the slot.
    pub(crate) async fn record(self, result: &StepResult) {
        if let Some(permit) = self.breaker {
            permit.record(result.as_ref().err()).await;
        }
    }

    /// Gives the permit back, because the step could not run.
    pub(crate) async fn cancel(self) {
        let failure = Failure::retry("cancelled", "").with_cause(Cause::NotStarted);
        self.record(&Err(failure)).await;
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
