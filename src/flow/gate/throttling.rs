//! Tells the learned rate what this process has seen of the API's limit.
//!
//! A success is only counted in memory, unless it is the first after a throttled call.

use parking_lot::Mutex;

use super::Scope;
use super::breaker::short_hash;
use crate::envelope::Header;
use crate::flow::learned_rate::{Call, Observation, Refusal, Successes, Verdict};
use crate::flow::state::{OpenBreaker, State};
use crate::step::Failure;
use crate::time::Time;

/// Whose limit a throttled message has met, as far as is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blame {
    /// Many are throttled, so it is the API's limit.
    Api,
    /// The message is one of the first few, so it is watched.
    Unknown,
    /// The message has been throttled before, and no other has been since the latest success.
    Message,
}

#[derive(Default)]
pub(super) struct Throttling {
    /// Those since this process last reported a refusal.
    successes: Mutex<Successes>,
}

impl Throttling {
    pub(super) async fn record_success(&self, scope: &Scope, call: Call) {
        let Scope { state, policy, .. } = scope;
        self.successes.lock().add(state.now());
        if state.cached().learning.awaits_success(call, state.now()) {
            let success = Observation::Accepted(call);
            state.update(|it, now| it.learn(success, policy, now)).await;
        }
    }

    pub(super) async fn record_refusal(
        &self,
        scope: &Scope,
        header: &Header,
        failure: &Failure,
        call: Call,
    ) -> Blame {
        let (shared, policy) = (&scope.state, &scope.policy);
        let is_repeat = header.throttles > 0;
        let delay = scope.requested_delay(failure);
        let refusal = Observation::Refused(Refusal {
            call,
            message: short_hash(&header.id),
            is_repeat,
            delay,
            successes: std::mem::take(&mut *self.successes.lock()),
        });
        let opened_by = shared.system().uuid();
        let record = |state: &mut State, now: Time| {
            let verdict = state.learn(refusal, policy, now);
            match (verdict, &mut state.breaker) {
                (Verdict::Stop(delay), Some(open)) => open.postpone(delay, now),
                (Verdict::Stop(delay), None) => {
                    let mut open = OpenBreaker::new(opened_by, failure.kind(), now);
                    open.throttled = true;
                    open.wait(policy.probing(), delay, now);
                    state.open_breaker(open);
                }
                _ => {}
            }
            let own = state.breaker.clone().filter(|it| it.opened_by == opened_by);
            (verdict, own, state.learned_rate(policy, now))
        };
        let Some((verdict, stop, rate)) = shared.update(record).await else {
            return Blame::Api;
        };
        if let Some(open) = stop {
            scope.log_opening(&open, false);
        } else if let (Verdict::Cut(_), Some(rate)) = (verdict, rate) {
            tracing::info!("rate cut {shared} rate={}", rate.rounded());
        }
        match verdict {
            Verdict::Ignored => Blame::Message,
            _ if shared.cached().learning.has_many_refusals() => Blame::Api,
            _ => Blame::Unknown,
        }
    }
}
