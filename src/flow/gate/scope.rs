//! What the gate's rules apply to: a function, or one of its keys. Each has the same parts.

use std::sync::Arc;
use std::time::Duration;

use super::breaker::Breaker;
use super::rate_limit::RateLimiter;
use super::slots::Slots;
use super::throttling::Throttling;
use super::{Rejection, probe};
use crate::envelope::Header;
use crate::flow::Backlog;
use crate::flow::state::{SharedState, State};
use crate::policy::{Policy, Rate};
use crate::step::Failure;

/// The oldest state that a message is held for, if the breaker can close at any moment.
const MAX_AGE_OF_PROBE: Duration = Duration::from_millis(500);

/// Which of a message's two scopes is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Function,
    Key,
}

pub(super) struct Scope {
    pub(super) policy: Policy,
    /// The row in the state table, which all instances share, or else one in this process's memory.
    pub(super) state: Arc<SharedState>,
    /// `None` without a state table.
    pub(super) backlog: Option<Arc<Backlog>>,
    pub(super) rate_limiter: RateLimiter,
    /// Each of these is `None` unless the policy has its setting.
    pub(super) slots: Option<Slots>,
    pub(super) breaker: Option<Breaker>,
    pub(super) throttling: Option<Throttling>,
}

impl Scope {
    pub(super) fn new(
        policy: Policy,
        state: Arc<SharedState>,
        backlog: Option<Arc<Backlog>>,
    ) -> Self {
        let limits = policy.limits;
        let slots = limits.concurrency_limit.zip(backlog.as_ref());
        Self {
            slots: slots.map(|(limit, backlog)| {
                let rows = backlog.table().slot_rows();
                Slots::new(limit, policy.timeout, rows, Arc::clone(&state))
            }),
            rate_limiter: RateLimiter::default(),
            breaker: limits.breaker.map(Breaker::new),
            throttling: limits.adaptive_rate.then(Throttling::default),
            policy,
            state,
            backlog,
        }
    }

    pub(super) fn of(backlog: Arc<Backlog>) -> Self {
        let (policy, state) = (backlog.policy().clone(), Arc::clone(backlog.state()));
        Self::new(policy, state, Some(backlog))
    }

    pub(super) fn level(&self) -> Level {
        match self.state.parent() {
            Some(_) => Level::Key,
            None => Level::Function,
        }
    }

    /// Returns whether the message comes from a backlog, as this scope sees it. To the function, a
    /// message that only its key has held is a new one.
    pub(super) fn has_released(&self, header: &Header) -> bool {
        (header.released_as).is_some_and(|it| self.level() == Level::Key || !it.is_by_key())
    }

    /// Returns the learned rate, as this process last saw it.
    pub(super) fn learned_rate(&self) -> Option<Rate> {
        (self.state.cached()).learned_rate(&self.policy, self.state.now())
    }

    /// Returns the state, unless its pause or its breaker stops the message.
    pub(super) async fn checked_state(&self, header: &Header) -> Result<Arc<State>, Rejection> {
        let shared = &self.state;
        let mut state = shared.current().await;
        if shared.is_unknown() {
            return Err(Rejection::NoTable);
        }
        // The cache can be older than the change that released this message.
        if self.has_released(header) && (state.pause.is_some() || state.breaker.is_some()) {
            state = shared.latest().await;
        } else if probe::can_close_soon(&state, shared.now()) {
            state = shared.recent(MAX_AGE_OF_PROBE).await;
        }
        if let Some(backlog) = &self.backlog {
            backlog.replace_lost_wake_up(&state).await;
        }
        let now = shared.now();
        match state.opening(&self.policy) {
            _ if state.pause_at(now).is_some() => Err(Rejection::Paused),
            Some(open) if !self.may_probe(&state, open, header, now) => {
                Err(Rejection::because_of(open))
            }
            _ => Ok(state),
        }
    }

    /// Returns the delay that a failure asks for, as far as it may stop other messages.
    pub(super) fn requested_delay(&self, failure: &Failure) -> Duration {
        (failure.min_delay(self.state.system().now())).min(self.policy.retry.longest_delay())
    }

    /// Returns whether the failure concerns the learned rate, and not the breaker.
    pub(super) fn is_throttling(&self, failure: &Failure) -> bool {
        self.throttling.is_some() && failure.is_throttled()
    }
}
