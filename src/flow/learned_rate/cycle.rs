//! The rate from one cut to the next, and the estimate of the limit that the next one starts from.
//!
//! Rates are in calls a second, and durations in seconds.

use serde::{Deserialize, Serialize};

use super::pace::Pace;
use super::window::{Rise, Window};
use crate::time::Time;

/// A lower limit is kept by stops and probes, from which it is quicker to recover.
pub(super) const MIN_RATE: f64 = 0.1;
const MAX_RATE: f64 = 1e6;

/// The first guess allows at least this many calls in a window, and one a second. An API that has
/// accepted fewer in a minute has shown no window.
const MIN_FIRST_CALLS: f64 = 4.0;

/// The rate limits the calls, and so can rise, while they use this part of it.
const IN_USE: f64 = 0.5;

/// How far the calls can have been ahead of their pace, which lags behind a rising rate.
const MAX_LEAD: f64 = 1.3;

/// The seconds of a stop that say nothing about the limit, because every cut has them.
const USUAL_STOP: f64 = 1.0;

/// A cycle is measured as a whole if it outlasts its window by no more than these seconds.
const WHOLE_CYCLE: f64 = 6.0;

/// A rate that is too high takes a few seconds to show, so its mean is taken over at least these.
const MIN_SPAN: f64 = 4.0;

/// The least that a cut leaves of the rate that its cycle began with, and of the rate that was
/// refused if the result is to count as just under it.
const DEEPEST_CUT: f64 = 0.25;
const JUST_UNDER: f64 = 0.78;

/// The least growth that counts as a rise.
const RISEN: f64 = 1.05;

/// A cut that leaves less than this may have been for messages with reasons of their own.
const DOUBTFUL_CUT: f64 = 0.35;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Cycle {
    /// When calls start again.
    since: Time,
    /// The rate at that time.
    base: f64,
    window: Window,
    rise: Rise,
    /// The time for which the rate has limited the calls, up to the latest turn that is reserved.
    busy: f64,
    /// The turns, without those that are known to have been refused.
    calls: f64,
    pace: Pace,
}

impl Cycle {
    /// Returns the first cycle, from the successes before the stop that has lasted from `refused_at`.
    pub(super) fn first(successes: Pace, refused_at: Time, ceiling: f64, now: Time) -> Self {
        let accepted = |window| successes.per_second(window, refused_at);
        let window = if accepted(Window::Minute) * Window::Minute.seconds() < MIN_FIRST_CALLS {
            Window::Second
        } else {
            Window::after_stop(now.since(refused_at).as_secs_f64())
        };
        let least = (MIN_FIRST_CALLS / window.seconds()).max(1.0);
        let base = accepted(window).max(least).min(ceiling);
        Self::new(base * window.margin(), window, Rise::Search, now)
    }

    fn new(base: f64, window: Window, rise: Rise, now: Time) -> Self {
        let base = bounded(base);
        Self {
            since: now,
            base,
            window,
            rise,
            busy: 0.0,
            calls: 0.0,
            pace: Pace::steady(base, now),
        }
    }

    /// Returns the cycle that follows this one, after a stop that has lasted from `refused_at`.
    pub(super) fn next(self, refused_at: Time, ceiling: f64, now: Time) -> Self {
        let ended = self.until(refused_at);
        let stop = now.since(refused_at).as_secs_f64();
        let window = self.window.max(Window::after_stop(stop));
        let used = MAX_LEAD * self.pace.per_second(Window::Second, refused_at);
        let refused = ended.rate().min(used).min(ceiling);
        // A window of a second has ended halfway through the stop, however long a probe has taken.
        let stop = if window == Window::Second {
            USUAL_STOP / 2.0
        } else {
            stop
        };
        let accepted = ended.accepted_rate(window, refused, refused_at, stop);
        let base = accepted.min(refused).max(DEEPEST_CUT * self.base) * window.margin();
        // A search overshoots too far to show the limit, and a climb shows it only by rising to it.
        let has_met_limit = match self.rise {
            Rise::Search => false,
            Rise::Climb => refused >= RISEN * self.base,
            Rise::Creep => true,
        };
        let rise = if has_met_limit && base >= JUST_UNDER * refused {
            Rise::Creep
        } else if base < DOUBTFUL_CUT * self.base {
            Rise::Search
        } else {
            Rise::Climb
        };
        Self::new(base, window, rise, now)
    }

    /// Estimates the rate of the calls in the window that ended with the stop.
    fn accepted_rate(self, window: Window, refused: f64, refused_at: Time, stop: f64) -> f64 {
        let idle = (stop - USUAL_STOP).max(0.0);
        let span = window.seconds().max(idle + 1.0);
        let length = refused_at.since(self.since).as_secs_f64() + stop;
        if length <= span + WHOLE_CYCLE {
            // The part of the window before this cycle had the rate that the cycle began with.
            return (self.calls + self.base * (span - length).max(0.0)) / span.max(length);
        }
        let span = span.max(MIN_SPAN);
        let running = span - idle;
        let samples = [0.1, 0.3, 0.5, 0.7, 0.9].map(|it| self.rate_after(self.busy - it * running));
        let mean = samples.iter().sum::<f64>() / 5.0;
        mean.min(refused) * running / span
    }

    pub(super) fn since(self) -> Time {
        self.since
    }

    pub(super) fn rate(self) -> f64 {
        self.rate_after(self.busy)
    }

    /// The curve is almost flat for a third of the doubling time, and then rises ever faster.
    fn rate_after(self, busy: f64) -> f64 {
        let progress = busy.max(0.0) / self.window.doubling_time(self.rise);
        bounded(self.base * progress.powi(3).exp2())
    }

    /// Counts a turn, and returns whether the rate is what limits the calls.
    pub(super) fn take_turn(&mut self, at: Time, ceiling: f64) -> bool {
        self.calls += 1.0;
        self.pace.add_call(at);
        let rate = self.rate();
        let is_limiting =
            rate < ceiling && self.pace.per_second(Window::Second, at) >= IN_USE * rate;
        if is_limiting {
            self.busy += rate.recip();
        }
        is_limiting
    }

    pub(super) fn count_refusal(&mut self) {
        self.calls -= 1.0;
    }

    /// Returns whether hardly any call came before one at this time. A process can take a quarter of
    /// a second to report a refusal.
    pub(super) fn was_starting(self, at: Time) -> bool {
        self.until(at).calls <= 1.0 + 0.25 * self.base
    }

    /// Starts the cycle again, after a stop in which it has shown nothing.
    pub(super) fn restart(self, now: Time) -> Self {
        Self::new(self.base, self.window, self.rise, now)
    }

    /// Takes the rate of `other`, which is a later guess for the same cycle, if that is higher.
    pub(super) fn at_least(self, other: Self) -> Self {
        let base = self.base.max(other.base);
        Self { base, ..self }
    }

    /// Returns the cycle without the turns that were reserved for after `time`.
    fn until(self, time: Time) -> Self {
        let ahead = self.pace.latest().since(time).as_secs_f64();
        let unused = ahead * self.rate_after(self.busy - ahead / 2.0);
        Self {
            busy: (self.busy - ahead).max(0.0),
            calls: (self.calls - unused).max(0.0),
            ..self
        }
    }
}

/// Unlike `clamp`, this also replaces NaN, which a damaged row could lead to.
fn bounded(rate: f64) -> f64 {
    MAX_RATE.min(rate.max(MIN_RATE))
}
