//! A function's or a key's pauses, whose time does not count toward `giveUpAfter`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::Time;

/// The most periods that are stored.
const MAX_PERIODS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::flow) struct Pause {
    pub(in crate::flow) since: Time,
    /// `None` lasts until `resume`.
    pub(in crate::flow) until: Option<Time>,
}

/// The pauses that have ended, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct PastPauses(Vec<Period>);

/// One or more pauses, which took `millis` of the time from `since` to `until`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Period {
    since: Time,
    until: Time,
    millis: u64,
}

impl Pause {
    /// Returns the part of the pause that has passed.
    pub(super) fn up_to(self, now: Time) -> Period {
        let until = self.until.map_or(now, |until| until.min(now));
        Period {
            since: self.since,
            until,
            millis: (until.since(self.since).as_millis().try_into()).unwrap_or(u64::MAX),
        }
    }
}

impl Period {
    /// Returns the most of the paused time that can have come after `time`.
    pub(super) fn paused_since(self, time: Time) -> Duration {
        Duration::from_millis(self.millis).min(self.until.since(time))
    }
}

impl PastPauses {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn ended_at(&self) -> Option<Time> {
        self.0.last().map(|period| period.until)
    }

    /// Adds a pause. If there are too many, the two neighbors that span the least time are joined,
    /// which can only postpone a deadline.
    pub(super) fn push(&mut self, period: Period) {
        let Self(periods) = self;
        periods.push(period);
        let span = |&later: &usize| periods[later].until.since(periods[later - 1].since);
        if periods.len() > MAX_PERIODS
            && let Some(index) = (1..periods.len()).min_by_key(span)
        {
            let later = periods.remove(index);
            let earlier = &mut periods[index - 1];
            earlier.until = later.until;
            earlier.millis = earlier.millis.saturating_add(later.millis);
        }
    }

    pub(super) fn paused_since(&self, time: Time) -> Duration {
        let parts = self.0.iter().map(|period| period.paused_since(time));
        parts.fold(Duration::ZERO, Duration::saturating_add)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joining_pauses_keeps_their_total_and_never_undercounts() {
        let at = |second: u32| Time::from_millis(i64::from(second) * 1000);
        let mut past = PastPauses::default();
        for start in (0..1000).map(|n| 100 * n) {
            let pause = Pause {
                since: at(start),
                until: None,
            };
            past.push(pause.up_to(at(start + 10)));
        }
        assert_eq!(past.0.len(), MAX_PERIODS);
        assert_eq!(past.paused_since(at(0)).as_secs(), 10_000);
        for later in 1..1000 {
            let counted = past.paused_since(at(100_000 - 100 * later)).as_secs();
            let exact = u64::from(10 * later);
            assert!(
                (exact..exact + 700).contains(&counted),
                "{later}: {counted}"
            );
        }
    }
}
