//! A function's rules for running and retrying.

use std::time::Duration;

use crate::util::time::ceil_seconds;

#[derive(Clone, Debug)]
pub(crate) struct Policy {
    /// The time for one attempt.
    pub(crate) timeout: Duration,
    pub(crate) retry: Retry,
    pub(crate) breaker: Option<BreakerPolicy>,
    pub(crate) max_concurrency: Option<u16>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct BreakerPolicy {
    pub(crate) failures: u32,
    pub(crate) open_for: Duration,
}

#[derive(Clone, Debug)]
pub(crate) struct Retry {
    /// The first attempt included.
    pub(crate) max_attempts: u32,
    pub(crate) backoff: Backoff,
    /// The share of a delay that chance may take off it, from 0 to 1.
    pub(crate) jitter: f64,
    pub(crate) give_up_after: Duration,
}

#[derive(Clone, Debug)]
pub(crate) enum Backoff {
    Exponential {
        first: Duration,
        factor: f64,
        max: Duration,
    },
    /// The last delay repeats.
    Listed(Vec<Duration>),
}

impl Backoff {
    /// The delay after failure `n`, from 1, before jitter.
    fn after(&self, n: u32) -> Duration {
        let earlier = n.saturating_sub(1);
        match self {
            Self::Exponential { first, .. } if first.is_zero() => Duration::ZERO,
            Self::Exponential { first, factor, max } => {
                scale(*first, factor.powf(earlier.into())).min(*max)
            }
            Self::Listed(delays) => delays
                .get(earlier as usize)
                .or(delays.last())
                .copied()
                .unwrap_or_default(),
        }
    }

    /// Whether the delay after failure `n` is also that of every later one.
    fn has_levelled(&self, n: u32) -> bool {
        match self {
            Self::Exponential { .. } => self.after(n) == self.after(u32::MAX),
            Self::Listed(delays) => n as usize >= delays.len(),
        }
    }
}

/// Multiplies to the millisecond, so that 10 s × 1.1 is not a hair over 11 s and rounded up to 12.
fn scale(duration: Duration, by: f64) -> Duration {
    let millis = (duration.as_secs_f64() * by * 1000.0).round();
    Duration::try_from_secs_f64(millis / 1000.0).unwrap_or(Duration::MAX)
}

impl Retry {
    /// The delay after failure `n`, in whole seconds. `random` runs from 0, the longest, to 1.
    pub(crate) fn delay(&self, n: u32, random: f64) -> Duration {
        ceil_seconds(scale(self.backoff.after(n), 1.0 - self.jitter * random))
    }

    /// The longest delay between any two attempts.
    pub(crate) fn longest_delay(&self) -> Duration {
        let retries = self.max_attempts.saturating_sub(1).max(1);
        match &self.backoff {
            Backoff::Exponential { .. } => self.backoff.after(retries),
            Backoff::Listed(delays) => delays
                .iter()
                .take(retries as usize)
                .max()
                .copied()
                .unwrap_or_default(),
        }
    }

    /// The last attempt that starts within `giveUpAfter`, and its time after the first, if every
    /// delay is drawn with `random` and attempts take no time.
    pub(crate) fn last_attempt(&self, random: f64) -> (u32, Duration) {
        let (mut attempt, mut elapsed) = (1, Duration::ZERO);
        while attempt < self.max_attempts {
            let delay = self.delay(attempt, random);
            let room = self
                .give_up_after
                .saturating_sub(elapsed)
                .as_secs()
                .checked_div(delay.as_secs());
            // `maxAttempts` may be billions, so delays that stay the same are taken all at once.
            let alike = if self.backoff.has_levelled(attempt) {
                self.max_attempts - attempt
            } else {
                1
            };
            let taken = room
                .and_then(|room| u32::try_from(room).ok())
                .map_or(alike, |room| room.min(alike));
            if taken == 0 {
                break;
            }
            attempt += taken;
            elapsed += delay * taken;
        }
        (attempt, elapsed)
    }
}
