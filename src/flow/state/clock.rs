//! An estimate of Storage's clock, so that instances agree on the time even if their clocks do not.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use crate::system::System;
use crate::time::Time;

/// The resolution of the `Date` header, in milliseconds.
const RESOLUTION: i64 = 1000;

pub(super) struct StorageClock {
    local: System,
    /// The milliseconds by which Storage's clock is ahead of the local one.
    offset: AtomicI64,
    is_set: AtomicBool,
}

impl StorageClock {
    pub(super) fn new(local: System) -> Self {
        Self {
            local,
            offset: AtomicI64::new(0),
            is_set: AtomicBool::new(false),
        }
    }

    /// Returns whether a row has been read or written, so that the estimate is as good as it gets.
    pub(super) fn is_set(&self) -> bool {
        self.is_set.load(Ordering::Acquire)
    }

    pub(super) fn now(&self) -> Time {
        let offset = self.offset.load(Ordering::Relaxed);
        Time::from_millis(self.local.now().millis() + offset)
    }

    /// Takes in the `Date` of a response that has just arrived, to a request that was sent at the
    /// local time `sent_at`.
    ///
    /// The offset changes by the least amount that agrees with the response. An accurate clock is
    /// therefore left alone, and any other is within a second after one response.
    pub(super) fn observe(&self, date: Option<Time>, sent_at: Time) {
        if let Some(date) = date {
            let least = date.millis() - self.local.now().millis();
            let most = date.millis() + RESOLUTION - sent_at.millis();
            self.offset.fetch_min(most, Ordering::Relaxed);
            self.offset.fetch_max(least, Ordering::Relaxed);
        }
        self.is_set.store(true, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moves_only_as_far_as_the_date_requires() {
        let date = Time::from_millis(1_000_000);
        for (local, corrected) in [
            (1_000_400, 1_000_400),
            (400_000, 1_000_000),
            (1_600_000, 1_001_010),
        ] {
            let clock =
                StorageClock::new(System::default().with_clock(move || Time::from_millis(local)));
            clock.observe(Some(date), Time::from_millis(local - 10));
            assert_eq!(clock.now().millis(), corrected);
        }
    }
}
