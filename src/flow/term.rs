//! How long a lease lasts: a slot's, an id's or an ordered key's.

use std::time::Duration;

use super::state::SharedState;
use super::timer::Timer;
use crate::system::System;
use crate::time::Time;

/// How much longer than the step's timeout a lease lasts. The step starts within the first half of
/// that time, and the second half covers the difference between two estimates of Storage's clock.
const MARGIN: Duration = Duration::from_secs(20);

#[derive(Clone, Copy)]
pub(crate) struct Term {
    /// On Storage's clock.
    pub(crate) until: Time,
    usable: Timer,
}

impl Term {
    /// Returns the term of a lease that is about to be written.
    pub(super) fn new(state: &SharedState, timeout: Duration) -> Self {
        Self {
            usable: Timer::start(state.system(), MARGIN / 2),
            until: state.now().plus(timeout.saturating_add(MARGIN)),
        }
    }

    /// Returns whether a step that starts now ends well before the lease does.
    pub(crate) fn is_usable(self, system: &System) -> bool {
        self.usable.is_running(system)
    }
}
