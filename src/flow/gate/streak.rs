//! Counts one process's failures, and decides when they open the breaker.
//!
//! Held messages are released oldest first. If the oldest ones fail for reasons of their own, they
//! open the breaker again after every successful probe, and only a few of them get through each
//! time. So each time that a ramp fails from its start, the next one releases more messages before
//! the breaker can open.

use std::collections::HashSet;
use std::time::Duration;

use crate::envelope::Header;
use crate::flow::state::State;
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

pub(super) struct Streak {
    policy: BreakerPolicy,
    /// The state's generation that the other fields belong to.
    generation: u64,
    /// The messages that have failed in a row.
    ids: HashSet<String>,
    /// When the first of them failed.
    since: Time,
    /// The number of released messages that succeeded, minus the number that failed.
    released_balance: i64,
    has_succeeded: bool,
}

/// The decision to open the breaker.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Trip {
    /// The new value of [`State::failed_ramps`].
    pub(super) failed_ramps: u32,
    /// Whether the API seems to accept only the probes, so that a quick one would not help.
    pub(super) fails_all_but_probes: bool,
}

impl Streak {
    pub(super) fn new(policy: BreakerPolicy) -> Self {
        Self {
            policy,
            since: Time::default(),
            generation: 0,
            ids: HashSet::new(),
            released_balance: 0,
            has_succeeded: false,
        }
    }

    /// Counts the result of a call that began in the current generation of `state`.
    pub(super) fn record(
        &mut self,
        state: &State,
        header: &Header,
        is_failure: bool,
        now: Time,
    ) -> Option<Trip> {
        if self.generation != state.generation {
            self.generation = state.generation;
            self.ids.clear();
            self.released_balance = 0;
            self.has_succeeded = false;
        }
        let is_released = header.released_as.is_some();
        if !is_failure {
            self.ids.clear();
            self.has_succeeded = true;
            self.released_balance += i64::from(is_released);
            return None;
        }
        // The released messages show whether the API works. Retries of those that failed for
        // reasons of their own come back in a group, and must not interrupt the rest.
        let is_ramping = state.is_ramping(now);
        if is_ramping && !is_released && header.attempt > 1 {
            return None;
        }
        self.released_balance -= i64::from(is_released);
        if self.ids.is_empty() {
            self.since = now;
        }
        let threshold = self.threshold(state, now);
        if self.ids.len() < threshold {
            self.ids.insert(header.id.clone());
        }
        if self.ids.len() < threshold {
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
    fn threshold(&self, state: &State, now: Time) -> usize {
        let most = if state.is_ramping(now) && !self.has_succeeded {
            // An API that accepts only the probes is not half up.
            1
        } else if now.since(self.since) >= self.policy.open_for.saturating_mul(LONG_STREAK) {
            LONG_STREAK_TOLERANCE
        } else {
            u32::MAX
        };
        let tolerance = state.past_openings.tolerance(now).min(most);
        self.policy.failures.saturating_mul(tolerance) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::envelope::ReleasedAs;

    fn released(id: &str) -> Header {
        let mut header = Header::new(id);
        header.released_as = Some(ReleasedAs::Backlog);
        header
    }

    /// Returns how many released messages fail, after `successes`, before the breaker opens.
    fn failures_until_trip(failed_ramps: u32, successes: usize) -> (usize, u32) {
        let mut state = State::default();
        state.failed_ramps = failed_ramps;
        let now = Time::default();
        state.start_ramp(now);
        let mut streak = Streak::new(BreakerPolicy::default());
        for _ in 0..successes {
            streak.record(&state, &released("fine"), false, now);
        }
        let mut trips = (1..).filter_map(|count: usize| {
            state.ramp.as_mut().unwrap().released += 1;
            let trip = streak.record(&state, &released(&count.to_string()), true, now)?;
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
