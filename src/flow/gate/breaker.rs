//! The circuit breaker. It stops calls to an API that is down, so that an outage does not use up
//! every message's attempts. [`probe`](super::probe) closes it again.
//!
//! Each process counts its own failures, and only opening, probing and closing write to the state.

use parking_lot::Mutex;

use super::Scope;
use super::streak::Streak;
use crate::envelope::Header;
use crate::flow::state::{OpenBreaker, State};
use crate::policy::BreakerPolicy;
use crate::step::Failure;
use crate::time::Time;

pub(super) struct Breaker {
    policy: BreakerPolicy,
    streak: Mutex<Streak>,
}

impl Breaker {
    pub(super) fn new(policy: BreakerPolicy) -> Self {
        Self {
            policy,
            streak: Mutex::new(Streak::new(policy)),
        }
    }

    /// Counts the result of a call that began in this `generation` of the state.
    pub(super) async fn record(
        &self,
        scope: &Scope,
        header: &Header,
        failure: Option<&Failure>,
        generation: u64,
    ) {
        let shared = &scope.state;
        let cached = shared.cached();
        if generation != cached.generation || failure.is_some_and(|it| it.cause().is_inconclusive())
        {
            return;
        }
        let failure = failure.filter(|it| it.cause().suggests_outage());
        let trip = (self.streak.lock()).record(&cached, header, failure.is_some(), shared.now());
        let Some(failure) = failure else { return };
        let requested = scope.requested_delay(failure);
        let opened_by = trip.map(|_| shared.system().uuid());
        // If this invocation has opened the breaker, returns it and whether it is worth an alert.
        let open = |state: &mut State, now: Time| {
            match (&mut state.breaker, trip.zip(opened_by)) {
                _ if state.generation != generation => {}
                (Some(open), _) => open.postpone(requested, now),
                (None, Some((trip, opened_by))) => {
                    let mut open = OpenBreaker::new(opened_by, failure.kind(), now);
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
        if let Some(Some((open, is_alert))) = shared.update(open).await {
            scope.log_opening(&open, is_alert);
        }
    }
}
