//! The ways in which an API enforces a limit that it does not publish.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

/// A limit on the simulated API.
#[derive(Clone)]
pub(super) struct HiddenLimit {
    pub(super) algorithm: Algorithm,
    pub(super) sends_retry_after: bool,
    /// The calls a second that are allowed from each second on. The first entry is for 0.
    pub(super) rates: Vec<(u32, f64)>,
}

/// Each has a window in seconds. A token bucket holds the calls of one window.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Algorithm {
    TokenBucket(u32),
    FixedWindow(u32),
    SlidingWindow(u32),
    /// A sliding window in which refused calls count too.
    CountsRefusals(u32),
}

/// What the API remembers of earlier calls.
#[derive(Default)]
pub(super) struct Limiter {
    /// The times of the calls that count, in a window.
    calls: VecDeque<f64>,
    /// The tokens that are missing from the bucket, and when that was so.
    missing: (f64, f64),
}

impl HiddenLimit {
    pub(super) fn rate_at(&self, second: f64) -> f64 {
        let mut rates = self.rates.iter();
        let current = rates.rfind(|&&(from, _)| f64::from(from) <= second);
        current.unwrap().1
    }
}

impl Algorithm {
    pub(super) fn window(self) -> u32 {
        let (Self::TokenBucket(window)
        | Self::FixedWindow(window)
        | Self::SlidingWindow(window)
        | Self::CountsRefusals(window)) = self;
        window
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self {
            Self::TokenBucket(_) => "Token bucket",
            Self::FixedWindow(_) => "Fixed window",
            Self::SlidingWindow(_) => "Sliding window",
            Self::CountsRefusals(_) => "Counts refusals",
        };
        write!(f, "{name}, {} s", self.window())
    }
}

impl Limiter {
    /// Returns the `Retry-After` if the call is refused. It is zero if the API sends none.
    pub(super) fn refuse(&mut self, limit: &HiddenLimit, at: Duration) -> Option<Duration> {
        let (now, window) = (at.as_secs_f64(), f64::from(limit.algorithm.window()));
        let rate = limit.rate_at(now);
        let wait = match limit.algorithm {
            Algorithm::TokenBucket(_) => self.take_token(rate, window, now),
            Algorithm::FixedWindow(_) => {
                // The windows do not start with the run, or with a change of the limit.
                let start = now - (now + 0.37 * window) % window;
                let oldest = self.enter_window(start, rate * window, now);
                oldest.map(|_| start + window - now)
            }
            Algorithm::SlidingWindow(_) | Algorithm::CountsRefusals(_) => {
                let oldest = self.enter_window(now - window, rate * window, now);
                oldest.map(|at| at + window - now)
            }
        }?;
        if matches!(limit.algorithm, Algorithm::CountsRefusals(_)) {
            self.calls.push_back(now);
        }
        let seconds = if limit.sends_retry_after { wait } else { 0.0 };
        Some(Duration::from_secs_f64(seconds.ceil().clamp(0.0, 3600.0)))
    }

    /// Returns the seconds until the next token, if there is none.
    fn take_token(&mut self, rate: f64, window: f64, now: f64) -> Option<f64> {
        let (missing, at) = self.missing;
        let missing = (missing - rate * (now - at)).clamp(0.0, rate * window);
        let shortage = missing + 1.0 - rate * window;
        self.missing = (missing + f64::from(shortage <= 0.0), now);
        (shortage > 0.0).then(|| shortage / rate)
    }

    /// Returns the time of the call that has to leave the window first, if it is full.
    fn enter_window(&mut self, start: f64, capacity: f64, now: f64) -> Option<f64> {
        let passed = self.calls.partition_point(|&at| at < start - 1e-9);
        self.calls.drain(..passed);
        let capacity = usize::try_from(Duration::from_secs_f64(capacity).as_secs()).unwrap();
        let Some(surplus) = self.calls.len().checked_sub(capacity) else {
            self.calls.push_back(now);
            return None;
        };
        Some(self.calls.get(surplus).copied().unwrap_or(now))
    }
}

#[test]
fn each_algorithm_keeps_its_limit() {
    for (algorithm, expected) in [
        (Algorithm::TokenBucket(1), 10 + 1199),
        (Algorithm::FixedWindow(60), 3 * 600),
        (Algorithm::SlidingWindow(10), 1200),
        (Algorithm::CountsRefusals(10), 100),
    ] {
        let limit = HiddenLimit {
            algorithm,
            sends_retry_after: true,
            rates: vec![(0, 10.0)],
        };
        let mut limiter = Limiter::default();
        let calls = (0..12_000).map(|n| limiter.refuse(&limit, Duration::from_millis(10 * n)));
        assert_eq!(
            calls.filter(Option::is_none).count(),
            expected,
            "{algorithm}"
        );
    }
}
