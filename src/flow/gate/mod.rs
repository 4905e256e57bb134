//! The gate, which decides whether a step may run now.
//!
//! The engine calls [`Gate::acquire`] before each step and [`Permit::record`] after it, and knows
//! nothing else about `maxConcurrency`, pauses, the circuit breaker or the rate.

mod breaker;
mod permit;
mod probe;
mod rate_limit;
mod rejection;
mod scope;
mod streak;
#[cfg(test)]
mod tests;
mod throttling;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until, timeout};

use self::breaker::Breaker;
pub(crate) use self::permit::{Permit, Recorded};
pub(super) use self::rate_limit::BACKLOG_SHARE;
use self::rate_limit::RateLimiter;
pub(crate) use self::rejection::Rejection;
use self::scope::Scope;
pub(crate) use self::throttling::Blame;
use self::throttling::Throttling;
use super::Backlog;
use super::learned_rate::Call;
use super::state::{SharedState, State};
use crate::envelope::Header;
use crate::messages::StateRow;
use crate::policy::{Policy, Rate};
use crate::system::System;

const PLACES_PER_SLOT: usize = 3;

/// A cut of the learned rate makes a message's turn void. It can then ask for one more.
const MAX_TURNS: usize = 2;

/// The oldest state that a call relies on under a learned rate, so that a cut takes effect at once.
const MAX_AGE_OF_RATE: Duration = Duration::from_millis(100);

/// The oldest state that a message is held for, if the breaker can close at any moment.
const MAX_AGE_OF_PROBE: Duration = Duration::from_millis(500);

pub(crate) struct Gate {
    /// One permit for each step that may run at the same time.
    slots: Semaphore,
    /// One permit for each message that runs or has a turn. A message gets its turn before its slot,
    /// so that no slot stands idle meanwhile. Turns that wait for slots could later run in a burst,
    /// which this limits.
    places: Semaphore,
    scope: Scope,
    breaker: Option<Breaker>,
    rate_limiter: RateLimiter,
    /// `None` without `adaptiveRate`.
    throttling: Option<Throttling>,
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
            breaker: policy.breaker.map(Breaker::new),
            rate_limiter: RateLimiter::default(),
            throttling: policy.adaptive_rate.then(Throttling::default),
            scope: Scope {
                policy: policy.clone(),
                state,
                backlog,
            },
        }
    }

    /// Returns the learned rate, as this process last saw it.
    pub(crate) fn learned_rate(&self) -> Option<Rate> {
        let Scope { policy, state, .. } = &self.scope;
        self.throttling.as_ref()?;
        state.cached().learned_rate(policy, state.now())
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
        let (policy, shared) = (&self.scope.policy, &self.scope.state);
        for _ in 0..MAX_TURNS {
            let turn = self.wait_for_turn(header, time_left()).await?;
            let slot = wait_for(&self.slots, time_left()).await?;
            let state = self.checked_state(header).await?;
            let call = state.learning.call(shared.now());
            if turn.is_some_and(|turn| call.has_cut_since(turn)) {
                continue;
            }
            let (generation, probe) = match &state.breaker {
                Some(open) if !state.has_former_breaker(policy) => {
                    Box::pin(self.scope.lease_probe(open)).await?
                }
                _ => (state.generation, None),
            };
            return Ok(Permit {
                gate: self,
                header,
                generation,
                call,
                probe,
                _slot: slot,
                _place: place,
            });
        }
        Err(Rejection::OverRate)
    }

    /// Rejects all waiting and future calls to [`Self::acquire`].
    pub(crate) fn close(&self) {
        self.places.close();
        self.slots.close();
    }

    /// Returns when the turn was given, if a cut can make it void. A message that may not run anyway
    /// takes no turn.
    async fn wait_for_turn(
        &self,
        header: &Header,
        spare_time: Duration,
    ) -> Result<Option<Call>, Rejection> {
        let (policy, shared) = (&self.scope.policy, &self.scope.state);
        if policy.rate_limit.is_none() && !policy.adaptive_rate {
            return Ok(None);
        }
        let state = self.checked_state(header).await?;
        if state.rate_limit(policy, shared.now()).is_none() {
            return Ok(Some(state.learning.call(shared.now())));
        }
        let turn = (self.rate_limiter.turn(&self.scope, header, spare_time)).await?;
        // If the cache has to be renewed, that is done in time for the turn.
        sleep_until(turn.at.checked_sub(2 * shared.latency()).unwrap_or(turn.at)).await;
        match self.learned_rate() {
            Some(_) => shared.recent(MAX_AGE_OF_RATE).await,
            None => shared.current().await,
        };
        sleep_until(turn.at).await;
        Ok(Some(turn.call))
    }

    /// Returns the state, if it lets the message run.
    async fn checked_state(&self, header: &Header) -> Result<Arc<State>, Rejection> {
        let Scope {
            policy,
            state: shared,
            backlog,
        } = &self.scope;
        let mut state = shared.current().await;
        // The cache can be older than the change that released this message.
        if header.released_as.is_some() && (state.pause.is_some() || state.breaker.is_some()) {
            state = shared.latest().await;
        } else if probe::can_close_soon(&state, shared.now()) {
            state = shared.recent(MAX_AGE_OF_PROBE).await;
        }
        if let Some(backlog) = backlog {
            backlog.replace_lost_wake_up(&state).await;
        }
        let now = shared.now();
        match &state.breaker {
            _ if state.pause_at(now).is_some() => Err(Rejection::Paused),
            Some(open)
                if !state.has_former_breaker(policy)
                    && !probe::may_try(&state, open, header, now) =>
            {
                Err(Rejection::because_of(open))
            }
            _ => Ok(state),
        }
    }
}

async fn wait_for(permits: &Semaphore, limit: Duration) -> Result<SemaphorePermit<'_>, Rejection> {
    timeout(limit, permits.acquire())
        .await
        .map_err(|_elapsed| Rejection::NoSlot)?
        .map_err(|_closed| Rejection::Stopping)
}
