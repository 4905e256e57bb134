//! What the calls of a finished run show.

use std::ops::Range;
use std::time::Duration;

use super::scenario::period;
use super::world::Run;

impl Run {
    /// Returns the attempts used, the messages parked and the breakers opened, together.
    pub(super) fn harm(&self) -> u64 {
        let events = [
            "retries",
            "parks",
            "held messages that expired",
            "openings of the breaker",
        ];
        events.iter().map(|event| self.stats.get(event)).sum()
    }

    pub(super) fn successes(&self) -> usize {
        self.calls.iter().filter(|it| it.succeeded).count()
    }

    pub(super) fn delivered(&self) -> u64 {
        self.stats.get("messages that ended delivered")
    }

    pub(super) fn calls_in(&self, seconds: Range<u64>) -> usize {
        self.calls_for(0..usize::MAX, seconds)
    }

    pub(super) fn calls_for(&self, serials: Range<usize>, seconds: Range<u64>) -> usize {
        let period = period(seconds);
        let calls = self.calls.iter().filter(|it| period.contains(&it.at));
        calls.filter(|it| serials.contains(&it.serial)).count()
    }

    /// Returns the second in which the message was delivered.
    pub(super) fn delivered_at(&self, serial: usize) -> u64 {
        let mut calls = self.calls.iter();
        let call = calls.find(|it| it.succeeded && it.serial == serial);
        call.unwrap().at.as_secs()
    }

    /// Returns the time from the sending of each of these messages to its first call.
    pub(super) fn waits(&self, serials: Range<usize>, sent: &[Duration]) -> Vec<Duration> {
        let mut waits = vec![Duration::MAX; sent.len()];
        for call in self
            .calls
            .iter()
            .rev()
            .filter(|it| serials.contains(&it.serial))
        {
            let index = call.serial - serials.start;
            waits[index] = call.at.saturating_sub(sent[index]);
        }
        waits
    }

    pub(super) fn last_call_at(&self) -> u64 {
        self.calls.last().unwrap().at.as_secs()
    }

    /// Returns the fewest and the most calls in any 10 s. The fewest leaves out the first 5 s, in
    /// which the idle host is slow to poll, and the time after the last call.
    pub(super) fn calls_per_window(&self) -> (usize, usize) {
        let window = Duration::from_secs(10);
        let last = self.calls.last().unwrap().at;
        let (mut fewest, mut most) = (usize::MAX, 0);
        for (index, call) in self.calls.iter().enumerate() {
            let count = self.calls[index..].partition_point(|it| it.at < call.at + window);
            most = most.max(count);
            if call.at.as_secs() >= 5 && call.at + window <= last {
                // The emptiest window starts just after a call.
                fewest = fewest.min(count - 1);
            }
        }
        (fewest, most)
    }
}
