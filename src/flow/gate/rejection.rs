//! Why the gate did not let a step run.

use crate::flow::state::OpenBreaker;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    Paused,
    BreakerOpen,
    /// The API throttles every call, or has asked for a delay.
    Throttled,
    /// The rate limit had no turn soon enough.
    OverRate,
    /// `maxConcurrency` steps were running, and none finished in time.
    NoSlot,
    /// Other large payloads were in memory, and none was finished in time.
    NoMemory,
    /// The worker is shutting down.
    Stopping,
}

impl Rejection {
    pub(in crate::flow) fn because_of(open: &OpenBreaker) -> Self {
        if open.throttled {
            Self::Throttled
        } else {
            Self::BreakerOpen
        }
    }

    /// Returns the `kind` that is logged, and that the message is parked with at `giveUpAfter`.
    pub(crate) fn kind(self) -> &'static str {
        match self {
            Self::Paused => "paused",
            Self::BreakerOpen => "breaker_open",
            Self::Throttled => "throttled",
            Self::OverRate => "rate_limit",
            Self::NoSlot => "max_concurrency",
            Self::NoMemory => "memory",
            Self::Stopping => "stopping",
        }
    }

    /// Returns whether the cause applies to the whole app, if the app has a state table. Otherwise,
    /// another instance may be able to run the message.
    pub(crate) fn is_app_wide(self) -> bool {
        matches!(
            self,
            Self::Paused | Self::BreakerOpen | Self::Throttled | Self::OverRate
        )
    }
}
