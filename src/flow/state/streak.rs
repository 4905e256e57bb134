//! Counts the failures in a row, and decides when they open the breaker.
//!
//! Held messages are released oldest first. If the oldest ones fail for reasons of their own, they
//! open the breaker again after every successful probe, and only a few of them get through each
//! time. So each time that a ramp fails from its start, the next one releases more messages before
//! the breaker can open.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::State;
use super::shared::MAX_AGE as CACHE_TIME;
use crate::policy::BreakerPolicy;
use crate::time::Time;

/// The number of messages, for the whole app, that a failing ramp releases before the breaker can
/// open, by the number of ramps that have failed before it. The last one repeats.
const ALLOWANCES: [u64; 3] = [0, 100, 500];

/// How long after a ramp has ended the failed ramps before it still count.
const MEMORY: Duration = Duration::from_secs(600);

/// Failures that last this many times `openFor` are an outage, however many blips came before. They
/// then need at most the second number of times `failures`.
const LONG_STREAK: u32 = 2;
const LONG_STREAK_TOLERANCE: u32 = 4;

/// The most failed messages that are recognized if they fail again.
const MAX_IDS: usize = 500;

/// During a ramp, a key's successes are written until they outweigh this many failures.
const MAX_STORED_BALANCE: i64 = 20;

/// This is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(in crate::flow) struct Streak {
    /// The state's generation that the other fields belong to.
    generation: u64,
    /// How many different messages have failed in a row, and the hashes of the latest ones.
    count: u32,
    ids: VecDeque<u32>,
    /// When the first and the latest of them failed.
    since: Time,
    until: Time,
    /// The number of released messages that succeeded, minus the number that failed.
    released_balance: i64,
    has_succeeded: bool,
}

/// One run of the step, as the breaker counts it.
#[derive(Clone, Copy)]
pub(in crate::flow) struct Run {
    /// Failures with the same id count once.
    pub(in crate::flow) id: u32,
    /// Whether this scope has released the message.
    pub(in crate::flow) is_released: bool,
    pub(in crate::flow) is_retry: bool,
    pub(in crate::flow) is_failure: bool,
}

/// The decision to open the breaker.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::flow) struct Trip {
    /// The new value of [`State::failed_ramps`].
    pub(in crate::flow) failed_ramps: u32,
    /// Whether the API seems to accept only the probes, so that a quick one would not help.
    pub(in crate::flow) fails_all_but_probes: bool,
}

impl Streak {
    pub(super) fn latest_failure_at(&self) -> Option<Time> {
        (self.count > 0).then_some(self.until)
    }

    /// Returns whether a success is worth a write to a key's row.
    pub(in crate::flow) fn awaits_success(&self, state: &State, run: Run, now: Time) -> bool {
        let is_weighed = state.is_ramping(now) && self.released_balance < MAX_STORED_BALANCE;
        self.count > 0 || (is_weighed && (run.is_released || !self.has_succeeded))
    }

    /// Takes in a success that was not written when it happened. One from just before the failures
    /// counts too, because other processes have then had more that nobody will report.
    pub(in crate::flow) fn recall_success(&mut self, at: Time) {
        if self.count > 0 && at.plus(CACHE_TIME) > self.since {
            self.end();
        }
    }

    fn end(&mut self) {
        self.ids.clear();
        self.count = 0;
        self.has_succeeded = true;
    }

    /// Counts a run that began in the current generation of `state`.
    pub(in crate::flow) fn record(
        &mut self,
        policy: BreakerPolicy,
        state: &State,
        run: Run,
        now: Time,
    ) -> Option<Trip> {
        if self.generation != state.generation {
            *self = Self {
                generation: state.generation,
                ..Self::default()
            };
        }
        if !run.is_failure {
            self.end();
            self.released_balance += i64::from(run.is_released);
            return None;
        }
        // The released messages show whether the API works. Retries of those that failed for
        // reasons of their own come back in a group, and must not interrupt the rest.
        let is_ramping = state.is_ramping(now);
        if is_ramping && !run.is_released && run.is_retry {
            return None;
        }
        self.released_balance -= i64::from(run.is_released);
        if self.count == 0 {
            self.since = now;
        }
        self.until = now;
        if !self.ids.contains(&run.id) {
            self.ids.truncate(MAX_IDS - 1);
            self.ids.push_front(run.id);
            self.count = self.count.saturating_add(1);
        }
        if self.count < self.threshold(policy, state, now) {
            return None;
        }
        let is_recent = is_ramping
            || state
                .ramp_ended_at
                .is_some_and(|end| now < end.plus(MEMORY));
        let failed_ramps = if is_recent { state.failed_ramps } else { 0 };
        if !is_ramping || self.released_balance >= 0 {
            return Some(Trip {
                failed_ramps,
                fails_all_but_probes: false,
            });
        }
        let allowance = ALLOWANCES[(failed_ramps as usize).min(ALLOWANCES.len() - 1)];
        let released = state.ramp.map_or(0, |ramp| ramp.released);
        (released >= allowance).then_some(Trip {
            failed_ramps: failed_ramps.saturating_add(1),
            fails_all_but_probes: !self.has_succeeded && failed_ramps > 0,
        })
    }

    /// Returns how many messages must fail in a row.
    fn threshold(&self, policy: BreakerPolicy, state: &State, now: Time) -> u32 {
        let most = if state.is_ramping(now) && !self.has_succeeded {
            // An API that accepts only the probes is not half up.
            1
        } else if now.since(self.since) >= policy.open_for.saturating_mul(LONG_STREAK) {
            LONG_STREAK_TOLERANCE
        } else {
            u32::MAX
        };
        let tolerance = state.past_openings.tolerance(now).min(most);
        policy.failures.saturating_mul(tolerance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn released(id: u32, is_failure: bool) -> Run {
        Run {
            id,
            is_released: true,
            is_retry: false,
            is_failure,
        }
    }

    /// Returns how many released messages fail, after `successes`, before the breaker opens.
    fn failures_until_trip(failed_ramps: u32, successes: usize) -> (u32, u32) {
        let mut state = State {
            failed_ramps,
            ..State::default()
        };
        let now = Time::default();
        state.start_ramp(now);
        let (mut streak, policy) = (Streak::default(), BreakerPolicy::default());
        for _ in 0..successes {
            streak.record(policy, &state, released(0, false), now);
        }
        let mut trips = (1..).filter_map(|count| {
            state.ramp.as_mut().unwrap().released += 1;
            let trip = streak.record(policy, &state, released(count, true), now)?;
            Some((count, trip.failed_ramps))
        });
        trips.next().unwrap()
    }

    #[test]
    fn each_failed_ramp_makes_the_next_more_tolerant_up_to_a_limit() {
        let trips = [0, 1, 2, 9].map(|failed_ramps| failures_until_trip(failed_ramps, 0));
        assert_eq!(trips, [(5, 1), (100, 2), (500, 3), (500, 10)]);
    }

    #[test]
    fn a_ramp_that_mostly_succeeded_ends_with_the_usual_failures() {
        assert_eq!(failures_until_trip(2, 50), (5, 2));
    }
}
