//! Why the gate did not let a step run.

use super::Level;
use crate::flow::state::OpenBreaker;

/// A rejection, and the scope that is to hold the message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stop {
    pub(crate) why: Rejection,
    pub(crate) by: Level,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    Paused,
    BreakerOpen,
    /// The API throttles every call, or has asked for a delay.
    Throttled,
    /// The rate limit had no turn soon enough.
    OverRate,
    /// All slots under a `concurrencyLimit` were taken.
    ConcurrencyLimit,
    /// The function holds earlier messages with the same key.
    BehindOthers,
    /// The key is ordered, and it is not yet the message's turn.
    InOrder,
    /// Another copy of the message has the lease on its id.
    CopyRunning,
    /// The state table could not be reached, for a lease or for a key's unknown state.
    NoTable,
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

    /// Names the scope that has stopped the message. If that was a key's slot, the function holds
    /// it, because only the function's wake-ups run messages as soon as a slot is free.
    pub(crate) fn at(self, level: Level) -> Stop {
        let by = match self {
            Self::ConcurrencyLimit | Self::NoTable => Level::Function,
            _ => level,
        };
        Stop { why: self, by }
    }

    /// Returns the `kind` that is logged, and that the message is parked with at `giveUpAfter`.
    pub(crate) fn kind(self) -> &'static str {
        match self {
            Self::Paused => "paused",
            Self::BreakerOpen => "breaker_open",
            Self::Throttled => "throttled",
            Self::OverRate => "rate_limit",
            Self::ConcurrencyLimit => "concurrency_limit",
            Self::BehindOthers => "behind_others",
            Self::InOrder => "in_order",
            Self::CopyRunning => "copy_running",
            Self::NoTable => "state_table",
            Self::NoSlot => "max_concurrency",
            Self::NoMemory => "memory",
            Self::Stopping => "stopping",
        }
    }

    /// Returns whether the cause applies to the whole app, if the app has a state table. Otherwise,
    /// another instance may be able to run the message.
    pub(crate) fn is_app_wide(self) -> bool {
        !matches!(
            self,
            Self::CopyRunning | Self::NoTable | Self::NoSlot | Self::NoMemory | Self::Stopping
        )
    }
}
