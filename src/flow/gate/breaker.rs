//! The circuit breaker. It stops calls to an API that is down, so that an outage does not use up
//! every message's attempts. [`probe`](super::probe) closes it again.
//!
//! Each process counts a function's failures for itself. A key's are counted in its row, because no
//! one process may see enough of them.

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::{Level, Scope};
use crate::envelope::Header;
use crate::flow::state::{OpenBreaker, Run, State, Streak, Trip};
use crate::policy::BreakerPolicy;
use crate::step::{Cause, Failure};
use crate::time::Time;

pub(super) struct Breaker {
    policy: BreakerPolicy,
    /// For a function.
    streak: Mutex<Streak>,
    /// For a key, the latest success that the row does not have. A process can see one before it
    /// knows of the failures there.
    unreported_success: Mutex<Option<Time>>,
}

impl Breaker {
    pub(super) fn new(policy: BreakerPolicy) -> Self {
        Self {
            policy,
            streak: Mutex::default(),
            unreported_success: Mutex::default(),
        }
    }

    /// Counts the result of a call that began in this `generation` of the state.
    pub(super) async fn record(
        &self,
        scope: &Scope,
        header: &Header,
        id: &str,
        failure: Option<&Failure>,
        generation: u64,
    ) {
        let shared = &scope.state;
        let (cached, now) = (shared.cached(), shared.now());
        let says_nothing = |cause: Cause| cause.is_inconclusive() || cause == Cause::NotSent;
        if generation != cached.generation || failure.map(Failure::cause).is_some_and(says_nothing)
        {
            return;
        }
        let failure = failure.filter(|it| it.cause().suggests_outage());
        let run = Run {
            id: short_hash(id),
            is_released: scope.has_released(header),
            is_retry: header.attempt > 1,
            is_failure: failure.is_some(),
        };
        let in_process = (scope.level() == Level::Function)
            .then(|| (self.streak.lock()).record(self.policy, &cached, run, now));
        let count = |state: &mut State, now| {
            in_process.unwrap_or_else(|| self.count_in_row(state, run, now))
        };
        match failure {
            Some(failure) => {
                let may_open = in_process.is_none_or(|trip| trip.is_some());
                let opened_by = may_open.then(|| shared.system().uuid());
                Box::pin(self.open(scope, failure, generation, opened_by, count)).await;
                self.unreported_success.lock().take_if(|at| *at < now);
            }
            None if in_process.is_some() => {}
            None if cached.streak.awaits_success(&cached, run, now) => {
                shared.update(count).await;
            }
            None => *self.unreported_success.lock() = Some(now),
        }
    }

    fn count_in_row(&self, state: &mut State, run: Run, now: Time) -> Option<Trip> {
        if state.breaker.is_some() {
            return None;
        }
        let mut streak = std::mem::take(&mut state.streak);
        if let Some(at) = *self.unreported_success.lock() {
            streak.recall_success(at);
        }
        let trip = streak.record(self.policy, state, run, now);
        state.streak = streak;
        trip
    }

    /// Opens the breaker if `count` decides so. If it is open, the failure can postpone the probe.
    async fn open(
        &self,
        scope: &Scope,
        failure: &Failure,
        generation: u64,
        opened_by: Option<Uuid>,
        count: impl Fn(&mut State, Time) -> Option<Trip>,
    ) {
        let requested = scope.requested_delay(failure);
        // If this invocation has opened the breaker, returns it and whether it is worth an alert.
        let open = |state: &mut State, now: Time| {
            if state.generation != generation {
                return None;
            }
            match (count(state, now).zip(opened_by), &mut state.breaker) {
                (_, Some(open)) => open.postpone(requested, now),
                (Some((trip, id)), None) => {
                    let mut open = OpenBreaker::new(id, failure.kind(), now);
                    let mut least = requested;
                    if trip.fails_all_but_probes {
                        least = least.max(self.policy.open_for);
                        state.past_openings.forget_blips();
                    }
                    open.wait(self.policy, least, now);
                    state.failed_ramps = trip.failed_ramps;
                    state.past_openings.take_alert(&open, now);
                    state.open_breaker(open);
                }
                (None, None) => {}
            }
            let own = (state.breaker.as_ref()).filter(|it| Some(it.opened_by) == opened_by)?;
            Some((own.clone(), state.past_openings.has_alerted_for(own)))
        };
        if let Some(Some((open, is_alert))) = scope.state.update(open).await {
            scope.log_opening(&open, is_alert);
        }
    }
}

/// Stands for a message or a key in the state.
pub(super) fn short_hash(id: &str) -> u32 {
    let first_bytes = Sha256::digest(id).first_chunk().copied();
    u32::from_be_bytes(first_bytes.unwrap_or_default())
}
