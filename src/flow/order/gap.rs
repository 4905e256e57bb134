//! The wait for a missing sequence number.
//!
//! Nothing can record an outage of the table while it lasts, and the missing message may be one that
//! the outage has sent back. So the wait is counted in steps, and a step counts only if the wake-up at
//! its end has reached the table at the first try.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::policy::{Number, Sequence};
use crate::time::Time;

const STEPS: u32 = 8;
const MIN_STEP: Duration = Duration::from_secs(1);
const MAX_STEP: Duration = Duration::from_secs(60);

/// How much of a wake-up's lateness counts. Beyond polling, the missing message may be as late.
const MAX_LATENESS: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Gap {
    /// The first number that is missing.
    pub(super) number: Number,
    /// The lowest number that waited when the gap was found. Only those before it have been missed.
    pub(super) before: Number,
    waited_millis: u64,
    pub(super) counted_at: Time,
}

impl Gap {
    pub(super) fn new(number: Number, before: Number, now: Time) -> Self {
        Self {
            number,
            before,
            waited_millis: 0,
            counted_at: now,
        }
    }

    pub(super) fn remaining(self, sequence: Sequence) -> Duration {
        (sequence.wait_for_gap).saturating_sub(Duration::from_millis(self.waited_millis))
    }

    pub(super) fn next_count_at(self, sequence: Sequence) -> Time {
        (self.counted_at).plus(step(sequence).min(self.remaining(sequence)))
    }

    /// Counts the time since the last count, except for the part that is `excused`.
    pub(super) fn count(&mut self, sequence: Sequence, excused: Duration, now: Time) {
        let waited = now.since(self.counted_at).saturating_sub(excused);
        let millis = waited.min(step(sequence) + MAX_LATENESS).as_millis();
        self.waited_millis = (self.waited_millis).saturating_add(millis.try_into().unwrap_or(0));
        self.counted_at = now;
    }
}

fn step(sequence: Sequence) -> Duration {
    (sequence.wait_for_gap / STEPS).clamp(MIN_STEP, MAX_STEP)
}
