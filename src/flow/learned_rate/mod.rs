//! Learns an API's limit from the calls that it throttles.
//!
//! [`Learning::observe`] is a pure function of what was observed and the time. It does no I/O, and
//! does not know whose calls these are.
//!
//! ```text
//!  rate │       ╭╮                ╭╮
//! limit ┤┄┄┄┄┄┄╭╯│┄┄┄┄┄┄┄┄┄┄┄┄┄╭──╯│┄┄┄┄┄┄
//!       │    ╭─╯ │╭────────────╯   │╭─────
//!       │ ───╯   ││                ││
//!       └────────┴┴────────────────┴┴───── time
//!         search cut    creep      cut
//! ```
//!
//! [`refusals`] decides when to cut, and [`cycle`] has the rate from one cut to the next. Each cut
//! also stops all calls for a moment, in which even an API that counts refused calls can recover.

mod cycle;
mod pace;
mod refusals;
#[cfg(test)]
mod tests;
mod window;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::cycle::Cycle;
use self::pace::Pace;
pub(super) use self::pace::Successes;
use self::refusals::Refusals;
use crate::envelope::is_default;
use crate::policy::Rate;
use crate::time::Time;

/// How long a rate is kept while it limits nothing.
const MEMORY: Duration = Duration::from_secs(120);

/// The shortest and the longest time for which a cut stops the calls. A longer stop needs probes.
const MIN_STOP: Duration = Duration::from_secs(1);
const MAX_STOP: Duration = Duration::from_secs(4);

/// What is known of an API's limit. The default is that it has none. This is a stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Learning {
    forget_at: Time,
    /// The number of cuts. It identifies the calls that began before the latest one.
    cuts: u32,
    #[serde(skip_serializing_if = "is_default")]
    refusals: Refusals,
    /// `None` until the first cut.
    #[serde(skip_serializing_if = "Option::is_none")]
    cycle: Option<Cycle>,
    /// Whether no call has succeeded in this cycle.
    #[serde(skip_serializing_if = "is_default")]
    is_untried: bool,
    /// The latest cut, until a call or a probe has succeeded since.
    #[serde(skip_serializing_if = "Option::is_none")]
    cut: Option<Cut>,
    /// Until the first cut there are no turns to count, so each process reports its own successes.
    #[serde(skip_serializing_if = "is_default")]
    successes: Pace,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Cut {
    refused_at: Time,
    /// The cycle that it has ended, unless it was the first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ended: Option<Cycle>,
}

/// When a call was allowed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Call {
    cuts: u32,
    at: Time,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Observation {
    /// A turn has been reserved for this time.
    Turn(Time),
    Accepted(Call),
    Refused(Refusal),
    /// A probe has ended a [`Verdict::Stop`].
    Resumed,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Refusal {
    pub(super) call: Call,
    /// A hash of the message's id.
    pub(super) message: u32,
    /// Whether the message has been throttled before.
    pub(super) is_repeat: bool,
    /// The delay that the API has requested.
    pub(super) delay: Duration,
    /// What the reporting process has seen since its last refusal.
    pub(super) successes: Successes,
}

/// What the caller has to do about an observation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Noted,
    /// The refusal concerns its message, and not the rate.
    Ignored,
    /// The turns that were reserved are void, and new ones follow this time.
    Cut(Time),
    /// No call may run until a probe has succeeded, and the first is after this delay.
    Stop(Duration),
}

impl Call {
    pub(super) fn has_cut_since(self, earlier: Self) -> bool {
        self.cuts != earlier.cuts
    }
}

impl Learning {
    /// Returns the learned rate, which is never above `ceiling`.
    pub(super) fn rate(self, ceiling: Option<Rate>, now: Time) -> Option<Rate> {
        let rate = Rate::of_second(self.at(now).cycle?.rate());
        Some(ceiling.map_or(rate, |ceiling| rate.min(ceiling)))
    }

    pub(super) fn forget_at(self) -> Time {
        self.forget_at
    }

    /// Describes a call that is allowed now.
    pub(super) fn call(self, now: Time) -> Call {
        let cuts = self.at(now).cuts;
        Call { cuts, at: now }
    }

    /// Returns whether it would change anything to observe that this call was accepted.
    pub(super) fn awaits_success(self, call: Call, now: Time) -> bool {
        let known = self.at(now);
        known.cuts == call.cuts && (known.refusals.await_success() || known.is_untried)
    }

    pub(super) fn has_many_refusals(self) -> bool {
        self.refusals.are_many()
    }

    /// Returns what is known after `observation`.
    pub(super) fn observe(
        self,
        observation: Observation,
        ceiling: Option<Rate>,
        now: Time,
    ) -> (Self, Verdict) {
        let mut next = self.at(now);
        let ceiling = ceiling.map_or(f64::INFINITY, Rate::per_second);
        let mut verdict = Verdict::Noted;
        match observation {
            Observation::Turn(at) => next.take_turn(at, ceiling),
            Observation::Accepted(call) if call.cuts == next.cuts => next.accept(),
            Observation::Accepted(_) => {}
            Observation::Refused(refusal) => verdict = next.refuse(refusal, ceiling, now),
            Observation::Resumed => verdict = next.resume(ceiling, now),
        }
        (next, verdict)
    }

    fn at(self, now: Time) -> Self {
        if now < self.forget_at {
            self
        } else {
            Self::default()
        }
    }

    fn take_turn(&mut self, at: Time, ceiling: f64) {
        let Some(cycle) = &mut self.cycle else { return };
        self.refusals.tolerate(1);
        if cycle.take_turn(at, ceiling) {
            self.forget_at = at.plus(MEMORY);
        }
    }

    /// Only now is it known how long the stop was, so the cut is made again.
    fn resume(&mut self, ceiling: f64, now: Time) -> Verdict {
        let after_cut = self.cut.map(|cut| self.cycle_after(cut, ceiling, now));
        self.accept();
        let Some(cycle) = after_cut.or(self.cycle.map(|it| it.restart(now))) else {
            return Verdict::Noted;
        };
        self.begin(cycle)
    }

    fn begin(&mut self, cycle: Cycle) -> Verdict {
        self.cuts = self.cuts.wrapping_add(1);
        self.refusals.clear_excess();
        self.is_untried = true;
        self.cycle = Some(cycle);
        self.forget_at = cycle.since().plus(MEMORY);
        Verdict::Cut(cycle.since())
    }

    fn accept(&mut self) {
        self.is_untried = false;
        self.refusals.end_run();
        if self.cut.take().is_some() {
            self.successes = Pace::default();
        }
    }

    fn refuse(&mut self, refusal: Refusal, ceiling: f64, now: Time) -> Verdict {
        let Refusal { call, .. } = refusal;
        let is_current = call.cuts == self.cuts;
        if !is_current && self.cut.is_none() {
            // Calls have succeeded since this one began.
            self.refusals.count(false);
            return Verdict::Noted;
        }
        self.add_successes(refusal.successes, ceiling);
        if refusal.is_repeat && !self.refusals.is_run() {
            return Verdict::Ignored;
        }
        self.refusals.count(is_current);
        self.refusals.extend_run(refusal.message, now);
        let delay = self.refusals.delay_for_all(refusal.delay);
        if !is_current {
            // It may ask for more than the refusal that brought the cut.
            let outlasts = |cycle: Cycle| call.at.plus(delay) > cycle.since().plus(MIN_STOP);
            let needs_stop = delay > MAX_STOP || self.cycle.is_some_and(outlasts);
            return if needs_stop {
                Verdict::Stop(delay)
            } else {
                Verdict::Noted
            };
        }
        if let Some(cycle) = &mut self.cycle {
            cycle.count_refusal();
            // If the API accepts nothing, a lower rate would not help.
            if self.is_untried && self.refusals.is_run() && cycle.was_starting(call.at) {
                return Verdict::Stop(delay);
            }
        } else {
            self.forget_at = now.plus(MEMORY);
        }
        if delay.is_zero() && !self.refusals.are_enough(self.cycle.map(Cycle::rate)) {
            return Verdict::Noted;
        }
        let cut = *self.cut.insert(Cut {
            // A slow refusal must not make the stop look long.
            refused_at: call.at.max(now.minus(MIN_STOP)),
            ended: self.cycle,
        });
        let resume_at = now.plus(delay.clamp(MIN_STOP, MAX_STOP));
        let verdict = self.begin(self.cycle_after(cut, ceiling, resume_at));
        if delay > MAX_STOP {
            Verdict::Stop(delay)
        } else {
            verdict
        }
    }

    fn add_successes(&mut self, successes: Successes, ceiling: f64) {
        let first_cut = self.cut.filter(|cut| cut.ended.is_none());
        if successes.count == 0 || (self.cycle.is_some() && first_cut.is_none()) {
            return;
        }
        self.successes.add(successes.pace);
        if let Some((cycle, cut)) = self.cycle.zip(first_cut) {
            self.cycle = Some(cycle.at_least(self.cycle_after(cut, ceiling, cycle.since())));
        } else {
            self.refusals.tolerate(successes.count);
            // The process may not have known that a success was awaited.
            self.refusals.end_run_before(successes.pace.latest());
        }
    }

    /// Returns the cycle that follows `cut`, if calls start again at `time`.
    fn cycle_after(self, cut: Cut, ceiling: f64, time: Time) -> Cycle {
        match cut.ended {
            Some(cycle) => cycle.next(cut.refused_at, ceiling, time),
            None => Cycle::first(self.successes, cut.refused_at, ceiling, time),
        }
    }
}
