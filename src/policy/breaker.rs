//! When the circuit breaker opens, and how often it then probes.

use std::time::Duration;

/// The time from an opening to the first probe.
const FIRST_GAP: Duration = Duration::from_secs(1);

/// The most that jitter takes off a gap between probes, so that they cannot lock on to an API's own
/// cycle. After [`MANY_PROBES`] have failed, the API is simply down, and less jitter saves calls.
const JITTER: f64 = 0.2;
const LATE_JITTER: f64 = 0.02;
const MANY_PROBES: u32 = 15;

#[derive(Clone, Copy, Debug)]
pub(crate) struct BreakerPolicy {
    /// The number of consecutive retryable failures that open the circuit breaker.
    pub(crate) failures: u32,
    /// The longest time between two probes.
    pub(crate) open_for: Duration,
}

impl Default for BreakerPolicy {
    fn default() -> Self {
        Self {
            failures: 5,
            open_for: Duration::from_secs(30),
        }
    }
}

impl BreakerPolicy {
    /// Returns the time until the next probe. It grows by `factor` with each one that has failed.
    /// `random` is between 0 and 1.
    pub(crate) fn gap(self, failed_probes: u32, factor: f64, random: f64) -> Duration {
        let gap = super::scale(FIRST_GAP, factor.powf(failed_probes.into())).min(self.open_for);
        let jitter = if failed_probes < MANY_PROBES {
            JITTER
        } else {
            LATE_JITTER
        };
        super::scale(gap, 1.0 - jitter * random)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_grow_from_a_second_to_open_for_and_jitter_only_shortens_them() {
        let millis = |random| {
            [0, 1, 4, 5, u32::MAX].map(|n| BreakerPolicy::default().gap(n, 2.0, random).as_millis())
        };
        assert_eq!(millis(0.0), [1000, 2000, 16_000, 30_000, 30_000]);
        assert_eq!(millis(1.0), [800, 1600, 12_800, 24_000, 29_400]);
    }
}
