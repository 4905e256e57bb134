//! Counts of recent calls, in which a call's weight fades with its age.

use serde::{Deserialize, Serialize};

use super::window::Window;
use crate::time::Time;

/// A host delivers messages in bursts, which a shorter time would not even out.
const MIN_SECONDS: f64 = 2.0;

/// The calls in about the last window, for each length of window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Pace {
    calls: [f64; 3],
    /// The time of the latest call.
    at: Time,
}

impl Pace {
    /// Returns the pace of calls that have been made at this rate for a long time.
    pub(super) fn steady(per_second: f64, at: Time) -> Self {
        let calls = Window::ALL.map(|window| per_second * seconds(window));
        Self { calls, at }
    }

    pub(super) fn add_call(&mut self, at: Time) {
        self.add(Self {
            calls: [1.0; 3],
            at,
        });
    }

    pub(super) fn add(&mut self, other: Self) {
        let at = self.at.max(other.at);
        let calls = Window::ALL.map(|window| self.calls(window, at) + other.calls(window, at));
        *self = Self { calls, at };
    }

    pub(super) fn per_second(self, window: Window, now: Time) -> f64 {
        self.calls(window, now) / seconds(window)
    }

    pub(super) fn latest(self) -> Time {
        self.at
    }

    fn calls(self, window: Window, now: Time) -> f64 {
        self.calls[window as usize] * (-now.since(self.at).as_secs_f64() / seconds(window)).exp()
    }
}

fn seconds(window: Window) -> f64 {
    window.seconds().max(MIN_SECONDS)
}

/// The calls of one process that the API has accepted.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::flow) struct Successes {
    pub(super) count: u32,
    pub(super) pace: Pace,
}

impl Successes {
    pub(in crate::flow) fn add(&mut self, now: Time) {
        self.count = self.count.saturating_add(1);
        self.pace.add_call(now);
    }
}
