//! Spreads the messages of a replay or a retry over time. The operation itself does not wait.

use std::time::Duration;

use parking_lot::Mutex;

use crate::policy::Rate;
use crate::time::Time;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pace {
    pub(crate) rate: Option<Rate>,
    /// The time at which the first message becomes visible, from the `nextAt` of an earlier call.
    pub(crate) start_at: Option<Time>,
}

/// The times at which one operation's messages become visible.
pub(super) struct Slots {
    interval: Option<Duration>,
    first: Time,
    /// The next slot's offset from `first`. It is more precise than a [`Time`], so that high rates
    /// are accurate too.
    next: Mutex<Duration>,
}

impl Slots {
    pub(super) fn new(pace: Pace, now: Time) -> Self {
        Self {
            interval: pace.rate.map(Rate::interval),
            first: pace.start_at.unwrap_or(now),
            next: Mutex::default(),
        }
    }

    /// Reserves the next slot that the rate allows, and returns the delay until that slot. If that
    /// would be longer than `max_delay`, the slot stays free.
    pub(super) fn reserve(&self, now: Time, max_delay: Duration) -> Option<Duration> {
        let mut next = self.next.lock();
        // Slots in the past are skipped, because catching up on them would cause a burst.
        let slot = now.since(self.first).max(*next);
        let delay = Some(self.first.plus(slot).since(now)).filter(|&delay| delay <= max_delay)?;
        *next = slot + self.interval.unwrap_or_default();
        Some(delay)
    }

    /// Returns the first free slot, if there is a rate.
    pub(super) fn next_at(&self) -> Option<Time> {
        self.interval.map(|_| self.first.plus(*self.next.lock()))
    }
}
