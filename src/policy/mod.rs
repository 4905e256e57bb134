//! A function's rules for running and retrying. [`Retry::delay`] computes the delay before a retry.

mod breaker;
mod limits;
mod number;
mod order;
mod rate;
mod retention;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::breaker::BreakerPolicy;
pub(crate) use self::limits::{Limits, PerKey};
pub(crate) use self::number::Number;
pub(crate) use self::order::{OnPark, Order, Sequence};
pub(crate) use self::rate::{RampUp, Rate};
pub(crate) use self::retention::Retention;
use crate::time::ceil_seconds;

#[derive(Clone, Debug)]
pub(crate) struct Policy {
    /// The time limit for one attempt.
    pub(crate) timeout: Duration,
    pub(crate) retry: Retry,
    pub(crate) max_concurrency: Option<u16>,
    pub(crate) ramp_up: RampUp,
    pub(crate) limits: Limits,
    pub(crate) per_key: Arc<PerKey>,
    /// `None` unless the keys are `ordered`.
    pub(crate) order: Option<Order>,
    pub(crate) retention: Retention,
}

impl Policy {
    /// Returns the rules for probes. A throttled scope needs them even if it has no breaker.
    pub(crate) fn probing(&self) -> BreakerPolicy {
        self.limits.breaker.unwrap_or_default()
    }

    /// Returns the rules for one key, which are the function's with the key's own limits.
    pub(crate) fn of_key(&self, key: &str) -> Self {
        Self {
            limits: self.per_key.of(key),
            per_key: Arc::default(),
            ..self.clone()
        }
    }

    /// Returns whether the function or the key learns a rate from a message's throttled calls.
    pub(crate) fn learns_rate(&self, key: Option<&str>) -> bool {
        self.limits.adaptive_rate || key.is_some_and(|key| self.per_key.of(key).adaptive_rate)
    }

    /// Returns the function's limits, and those that any key can have.
    pub(crate) fn all_limits(&self) -> impl Iterator<Item = &Limits> {
        self.per_key.all().chain([&self.limits])
    }

    pub(crate) fn sequence(&self) -> Option<Sequence> {
        self.order?.sequence
    }

    /// Returns whether a key is paused when its first message is parked.
    pub(crate) fn pauses_on_park(&self) -> bool {
        self.order.is_some_and(|it| it.on_park == OnPark::Pause)
    }

    pub(crate) fn has_concurrency_limit(&self) -> bool {
        self.all_limits().any(|it| it.concurrency_limit.is_some())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Retry {
    /// The number of attempts, including the first.
    pub(crate) max_attempts: u32,
    pub(crate) backoff: Backoff,
    /// The largest random reduction of a delay, from 0 to 1.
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
    /// The delays in `schedule`. The last one repeats.
    Listed(Vec<Duration>),
}

impl Retry {
    /// Returns the delay after the `n`th failure, rounded up to whole seconds.
    ///
    /// `random` is between 0 and 1. At 0, jitter takes nothing off the delay. If the failure
    /// asks for a longer wait, as `Retry-After` does, `engine/decide.rs` uses that instead.
    pub(crate) fn delay(&self, n: u32, random: f64) -> Duration {
        let reduction = self.jitter * random;
        ceil_seconds(scale(self.backoff.delay(n), 1.0 - reduction))
    }

    /// Returns the longest delay between any two attempts.
    pub(crate) fn longest_delay(&self) -> Duration {
        let retries = self.max_attempts.saturating_sub(1).max(1);
        match &self.backoff {
            Backoff::Exponential { .. } => self.backoff.delay(retries),
            Backoff::Listed(delays) => {
                let used = delays.iter().take(retries as usize);
                used.max().copied().unwrap_or_default()
            }
        }
    }

    /// Returns the last attempt that starts within `giveUpAfter`, and how long after the first it
    /// starts. It assumes that every delay uses `random`, and that attempts take no time.
    pub(crate) fn last_attempt(&self, random: f64) -> (u32, Duration) {
        let mut attempt = 1;
        let mut elapsed = Duration::ZERO;
        while attempt < self.max_attempts {
            let delay = self.delay(attempt, random);
            // `maxAttempts` may be in the billions, so equal delays are added in one go.
            let equal_delays = if self.backoff.is_constant_from(attempt) {
                self.max_attempts - attempt
            } else {
                1
            };
            let time_left = self.give_up_after.saturating_sub(elapsed);
            let delays_that_fit = match time_left.as_secs().checked_div(delay.as_secs()) {
                Some(count) => u32::try_from(count).unwrap_or(u32::MAX),
                None => u32::MAX,
            };
            let retries = equal_delays.min(delays_that_fit);
            if retries == 0 {
                break;
            }
            attempt += retries;
            elapsed += delay * retries;
        }
        (attempt, elapsed)
    }
}

impl Backoff {
    /// Returns the delay after the `n`th failure, before jitter.
    fn delay(&self, n: u32) -> Duration {
        let earlier_failures = n.saturating_sub(1);
        match self {
            Self::Exponential { first, .. } if first.is_zero() => Duration::ZERO,
            Self::Exponential { first, factor, max } => {
                scale(*first, factor.powf(earlier_failures.into())).min(*max)
            }
            Self::Listed(delays) => {
                let listed = delays.get(earlier_failures as usize);
                listed.or(delays.last()).copied().unwrap_or_default()
            }
        }
    }

    /// Returns whether every delay from the `n`th on is the same.
    fn is_constant_from(&self, n: u32) -> bool {
        match self {
            Self::Exponential { .. } => self.delay(n) == self.delay(u32::MAX),
            Self::Listed(delays) => n as usize >= delays.len(),
        }
    }
}

/// Multiplies a duration, and rounds to the nearest millisecond. Otherwise, floating-point error
/// would make 10 s × 1.1 slightly more than 11 s, which would then be rounded up to 12 s.
fn scale(duration: Duration, by: f64) -> Duration {
    let millis = (duration.as_secs_f64() * by * 1000.0).round();
    Duration::try_from_secs_f64(millis / 1000.0).unwrap_or(Duration::MAX)
}
