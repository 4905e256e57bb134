//! The period over which an API seems to count calls, and what follows from it.
//!
//! The longer it is, the later a rate that is too high is refused, so the slower the rate must rise.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Window {
    Second,
    TenSeconds,
    Minute,
}

/// How much is known of the limit, which decides how fast the rate rises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Rise {
    /// The rate is a first guess.
    Search,
    /// The rate is far below the one that was refused.
    Climb,
    /// The rate is just under the one that was refused.
    Creep,
}

impl Window {
    pub(super) const ALL: [Self; 3] = [Self::Second, Self::TenSeconds, Self::Minute];

    /// Returns the window of an API that has refused every call for this many seconds. That includes
    /// the few seconds that a probe takes.
    pub(super) fn after_stop(seconds: f64) -> Self {
        match seconds {
            16.0.. => Self::Minute,
            6.0.. => Self::TenSeconds,
            _ => Self::Second,
        }
    }

    pub(super) fn seconds(self) -> f64 {
        match self {
            Self::Second => 1.0,
            Self::TenSeconds => 10.0,
            Self::Minute => 60.0,
        }
    }

    /// Returns the part of the rate in the last window that is kept after a cut. A short window has
    /// had to refuse calls for several of its lengths, so its last one was well over the limit.
    pub(super) fn margin(self) -> f64 {
        match self {
            Self::Second => 0.92,
            Self::TenSeconds => 0.94,
            Self::Minute => 0.96,
        }
    }

    /// Returns the seconds from a cut until the rate has doubled.
    pub(super) fn doubling_time(self, rise: Rise) -> f64 {
        let [search, climb, creep] = match self {
            Self::Second => [8.0, 40.0, 100.0],
            Self::TenSeconds => [30.0, 50.0, 100.0],
            Self::Minute => [30.0, 150.0, 250.0],
        };
        match rise {
            Rise::Search => search,
            Rise::Climb => climb,
            Rise::Creep => creep,
        }
    }
}
