//! Weighs the refusals, so that a few among many successes cut nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::Time;

/// The part of the calls that can be refused without any effect on the rate.
const TOLERATED: f64 = 0.025;

/// How many refusals beyond that part bring the first cut.
const BEFORE_FIRST_CUT: f64 = 10.0;

/// Up to this many calls a second, one refusal brings a later cut. Above it, the number grows with
/// the square root of the rate, up to a limit that keeps the reaction quick.
const SLOW_RATE: f64 = 3.0;
const MOST_BEFORE_CUT: f64 = 6.0;

/// So many messages are not all throttled for reasons of their own.
const MANY: u32 = 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Refusals {
    /// The refusals beyond the tolerated part.
    excess: f64,
    /// Their number since there last was no excess, up to [`MANY`].
    count: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    run: Option<Run>,
}

/// Refusals that no success has followed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Run {
    since: Time,
    /// The hash of the first message's id.
    message: u32,
    has_others: bool,
}

impl Refusals {
    pub(super) fn tolerate(&mut self, calls: u32) {
        self.excess = (self.excess - TOLERATED * f64::from(calls)).max(0.0);
    }

    /// Counts a refusal. One from before the latest cut is no reason for another.
    pub(super) fn count(&mut self, is_current: bool) {
        if is_current && self.excess == 0.0 && !self.is_run() {
            self.count = 0;
        }
        self.excess += f64::from(is_current);
        self.count = MANY.min(self.count.saturating_add(1));
    }

    pub(super) fn are_many(self) -> bool {
        self.count >= MANY
    }

    /// Returns whether there are enough for a cut of `rate`, which is `None` before the first.
    pub(super) fn are_enough(self, rate: Option<f64>) -> bool {
        let needed = |rate: f64| (rate / SLOW_RATE).sqrt().clamp(1.0, MOST_BEFORE_CUT);
        self.excess >= rate.map_or(BEFORE_FIRST_CUT, needed)
    }

    pub(super) fn clear_excess(&mut self) {
        self.excess = 0.0;
    }

    pub(super) fn extend_run(&mut self, message: u32, now: Time) {
        let run = self.run.get_or_insert(Run {
            since: now,
            message,
            has_others: false,
        });
        run.has_others |= run.message != message;
    }

    /// Ends the run, if it began before a success at this time.
    pub(super) fn end_run_before(&mut self, success: Time) {
        self.run.take_if(|run| run.since < success);
    }

    pub(super) fn end_run(&mut self) {
        self.run = None;
    }

    pub(super) fn await_success(self) -> bool {
        self.run.is_some()
    }

    /// Returns whether two different messages have been refused, with no success between or since.
    pub(super) fn is_run(self) -> bool {
        self.run.is_some_and(|run| run.has_others)
    }

    /// Returns the part of a requested delay that applies to every message.
    pub(super) fn delay_for_all(self, requested: Duration) -> Duration {
        requested * u32::from(self.is_run())
    }
}
