//! The breaker's part of the state: the current opening, and what is remembered of earlier ones.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Ramp, State, Streak};
use crate::envelope::{MAX_KIND, is_default};
use crate::policy::{BreakerPolicy, Policy};
use crate::text::prefix;
use crate::time::Time;

/// The difference between two instances' estimates of the time that is ignored.
pub(in crate::flow) const CLOCK_TOLERANCE: Duration = Duration::from_secs(1);

/// How long an opening is remembered after it has ended, and the least time between two alerts.
const MEMORY: Duration = Duration::from_secs(600);

/// An opening is short if it lasts less than `openFor`, or less than this many times as long if it
/// follows another.
const SHORT_IF_REPEATED: u32 = 4;

/// Each recent short opening multiplies `failures` by the first number, up to the second in all.
const TOLERANCE: u32 = 4;
const MAX_TOLERANCE: u32 = 256;

/// How the gaps between probes grow. A quota can return at any moment of its window, and the time
/// that it took is part of the learned rate, so those gaps grow more slowly.
const GAP_FACTOR: f64 = 1.6;
const THROTTLED_GAP_FACTOR: f64 = 1.2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::flow) struct OpenBreaker {
    /// Identifies the one invocation that opened it, which writes the alert.
    pub(in crate::flow) opened_by: Uuid,
    pub(in crate::flow) since: Time,
    /// The kind of the latest failure.
    pub(in crate::flow) kind: String,
    pub(in crate::flow) next_probe_at: Time,
    pub(in crate::flow) failed_probes: u32,
    pub(in crate::flow) probe: Option<ProbeLease>,
    /// The API is up, but throttles every call. That is probed like an outage, but is none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(in crate::flow) throttled: bool,
    /// The ramp that this opening has interrupted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::flow) ramp: Option<Ramp>,
}

/// The right to run the only probe. It expires, because its holder can be killed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::flow) struct ProbeLease {
    pub(in crate::flow) id: Uuid,
    pub(in crate::flow) until: Time,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(in crate::flow) struct PastOpenings {
    /// When the latest one ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    closed_at: Option<Time>,
    /// How many in a row were short.
    short: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    alerted_at: Option<Time>,
}

impl OpenBreaker {
    pub(in crate::flow) fn new(opened_by: Uuid, kind: &str, now: Time) -> Self {
        Self {
            opened_by,
            since: now,
            kind: prefix(kind, MAX_KIND).to_owned(),
            next_probe_at: now,
            failed_probes: 0,
            probe: None,
            throttled: false,
            ramp: None,
        }
    }

    pub(in crate::flow) fn is_probing(&self, now: Time) -> bool {
        self.probe.is_some_and(|lease| now < lease.until)
    }

    /// Returns the time from the next probe to the one after it, if it fails. Its jitter is the same
    /// for everyone who asks, so that a wake-up can plan for it.
    pub(in crate::flow) fn next_gap(&self, policy: BreakerPolicy) -> Duration {
        self.gap(self.failed_probes.saturating_add(1), policy)
    }

    fn gap(&self, failed_probes: u32, policy: BreakerPolicy) -> Duration {
        let seed = self.opened_by.as_u64_pair().1 ^ u64::from(failed_probes);
        let factor = if self.throttled {
            THROTTLED_GAP_FACTOR
        } else {
            GAP_FACTOR
        };
        policy.gap(failed_probes, factor, fastrand::Rng::with_seed(seed).f64())
    }

    /// Sets the time of the next probe, after the opening or a failed probe.
    pub(in crate::flow) fn wait(&mut self, policy: BreakerPolicy, requested: Duration, now: Time) {
        self.next_probe_at = now.plus(self.gap(self.failed_probes, policy).max(requested));
    }

    /// A call that began before the breaker opened can bring a longer `Retry-After`.
    pub(in crate::flow) fn postpone(&mut self, requested: Duration, now: Time) {
        if requested > self.next_probe_at.since(now) + CLOCK_TOLERANCE {
            self.next_probe_at = now.plus(requested);
        }
    }
}

impl PastOpenings {
    /// Returns how many times `failures` it takes to open the breaker.
    pub(in crate::flow) fn tolerance(self, now: Time) -> u32 {
        let short = if self.is_recent(now) { self.short } else { 0 };
        TOLERANCE.saturating_pow(short).min(MAX_TOLERANCE)
    }

    pub(super) fn latest_at(self) -> Option<Time> {
        self.closed_at.max(self.alerted_at)
    }

    fn is_recent(self, now: Time) -> bool {
        self.closed_at.is_some_and(|at| now < at.plus(MEMORY))
    }

    pub(in crate::flow) fn is_short(
        self,
        open: &OpenBreaker,
        policy: BreakerPolicy,
        now: Time,
    ) -> bool {
        let gaps = if self.is_recent(open.since) {
            SHORT_IF_REPEATED
        } else {
            1
        };
        now.since(open.since) < policy.open_for.saturating_mul(gaps)
    }

    pub(in crate::flow) fn record(&mut self, open: &OpenBreaker, is_short: bool, now: Time) {
        let earlier = if self.is_recent(open.since) {
            self.short
        } else {
            0
        };
        self.short = if is_short {
            earlier.saturating_add(1)
        } else {
            0
        };
        self.closed_at = Some(now);
    }

    pub(in crate::flow) fn forget_blips(&mut self) {
        (self.closed_at, self.short) = (None, 0);
    }

    pub(in crate::flow) fn has_alerted_for(self, open: &OpenBreaker) -> bool {
        self.alerted_at.is_some_and(|at| at >= open.since)
    }

    /// Returns whether the caller is to write the opening's one alert now. It is put off until
    /// [`MEMORY`] has passed since the last alert, or since the API began to throttle.
    pub(in crate::flow) fn take_alert(&mut self, open: &OpenBreaker, now: Time) -> bool {
        let quiet_since = (open.throttled.then_some(open.since)).max(self.alerted_at);
        let is_due =
            !self.has_alerted_for(open) && quiet_since.is_none_or(|at| now >= at.plus(MEMORY));
        if is_due {
            self.alerted_at = Some(now.max(open.since));
        }
        is_due
    }
}

impl State {
    /// Returns whether the breaker is open for a reason that the configuration no longer has.
    pub(in crate::flow) fn has_former_breaker(&self, policy: &Policy) -> bool {
        self.breaker.as_ref().is_some_and(|open| {
            if open.throttled {
                !policy.limits.adaptive_rate
            } else {
                policy.limits.breaker.is_none()
            }
        })
    }

    /// Returns the opening, if it stops messages under this policy.
    pub(in crate::flow) fn opening(&self, policy: &Policy) -> Option<&OpenBreaker> {
        (self.breaker.as_ref()).filter(|_| !self.has_former_breaker(policy))
    }

    pub(in crate::flow) fn open_breaker(&mut self, open: OpenBreaker) {
        self.streak = Streak::default();
        let ramp = self.ramp.take();
        self.breaker = Some(OpenBreaker { ramp, ..open });
    }

    pub(in crate::flow) fn close_breaker(&mut self) {
        self.breaker = None;
        self.generation = self.generation.wrapping_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Time {
        Time::from_millis(1000 * second)
    }

    fn opened_at(second: i64) -> OpenBreaker {
        OpenBreaker::new(Uuid::nil(), "down", at(second))
    }

    #[test]
    fn short_openings_raise_the_tolerance_until_a_long_one_or_a_calm() {
        let mut past = PastOpenings::default();
        let periods = [(0, 29), (100, 219), (300, 420), (500, 501), (1101, 1131)];
        let tolerances = periods.map(|(since, until)| {
            let open = opened_at(since);
            let is_short = past.is_short(&open, BreakerPolicy::default(), at(until));
            past.record(&open, is_short, at(until));
            [0, 600].map(|later| past.tolerance(at(until + later)))
        });
        assert_eq!(tolerances, [[4, 1], [16, 1], [1, 1], [4, 1], [1, 1]]);
    }

    #[test]
    fn an_opening_that_outlasts_the_quiet_period_still_gets_its_alert() {
        let mut past = PastOpenings::default();
        let checks = [(0, 0), (0, 1), (60, 60), (60, 599), (60, 600), (60, 9000)];
        let alerts = checks.map(|(since, now)| past.take_alert(&opened_at(since), at(now)));
        assert_eq!(alerts, [true, false, false, false, true, false]);
    }
}
