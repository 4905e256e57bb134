//! A timer that errs on the side of expiring.

use std::time::Duration;

use tokio::time::Instant;

use crate::system::System;
use crate::time::Time;

/// Expires as soon as either the monotonic clock or the system clock says so. The first can stop
/// while a machine is suspended, and the second can be set back.
#[derive(Clone, Copy)]
pub(super) struct Timer {
    monotonic_end: Instant,
    end: Time,
}

impl Timer {
    pub(super) fn start(system: &System, duration: Duration) -> Self {
        Self {
            monotonic_end: Instant::now() + duration,
            end: system.now().plus(duration),
        }
    }

    pub(super) fn is_running(self, system: &System) -> bool {
        self.outlasts(Self::start(system, Duration::ZERO))
    }

    pub(super) fn outlasts(self, other: Self) -> bool {
        other.monotonic_end < self.monotonic_end && other.end < self.end
    }
}
