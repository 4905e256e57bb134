//! What the gate's rules apply to: a policy, a state and the held messages.

use std::sync::Arc;
use std::time::Duration;

use crate::flow::Backlog;
use crate::flow::state::SharedState;
use crate::policy::Policy;
use crate::step::Failure;

pub(super) struct Scope {
    pub(super) policy: Policy,
    /// The row in the state table, which all instances share, or else one in this process's memory.
    pub(super) state: Arc<SharedState>,
    /// `None` without a state table.
    pub(super) backlog: Option<Arc<Backlog>>,
}

impl Scope {
    /// Returns the delay that a failure asks for, as far as it may stop other messages.
    pub(super) fn requested_delay(&self, failure: &Failure) -> Duration {
        (failure.min_delay(self.state.system().now())).min(self.policy.retry.longest_delay())
    }

    /// Returns whether the failure concerns the learned rate, and not the breaker.
    pub(super) fn is_throttling(&self, failure: &Failure) -> bool {
        self.policy.adaptive_rate && failure.is_throttled()
    }
}
