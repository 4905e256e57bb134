//! Decides what a wake-up does. These functions are pure, and run inside an update of the state.

use std::time::Duration;

use super::probe::Order;
use crate::envelope::WakeUp;
use crate::flow::gate::BACKLOG_SHARE;
use crate::flow::state::{ActiveWakeUp, OpenBreaker, Pause, Ramp, State};
use crate::policy::{BreakerPolicy, Policy, RampUp, Rate};
use crate::time::Time;

/// How far ahead a wake-up puts messages on the queue, invisible until they are due. It covers the
/// time that polling takes to deliver the next wake-up, so that the release has no gaps.
const HORIZON: Duration = Duration::from_secs(4);

/// How long before a message is due the wake-up for it is sent for.
const LEAD: Duration = Duration::from_secs(3);

/// How many calls to the table a wake-up makes one after another. On a slow table, the horizon and
/// the lead of a release grow by their time.
const CALLS_IN_SEQUENCE: u32 = 6;

/// The shortest and the longest time between two wake-ups. The longest limits how late a change to
/// the configuration or a message's deadline is noticed.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(60);

/// The time from a wake-up that runs messages to its successor. Slots stand idle for a moment while
/// one takes over from the other.
pub(crate) const RUN_PERIOD: Duration = Duration::from_secs(10);

/// How long a wake-up is presumed to be still at work, if a copy of it arrives.
const WORK_TIME: Duration = Duration::from_secs(9);

pub(crate) enum Start {
    Active(Task),
    /// Another wake-up is active, or `resume` will send one.
    Surplus,
    /// A copy of this wake-up has just started, and two at once would release the same messages.
    /// That copy may have been killed, so this one has to come back after the delay.
    Postponed(Duration),
}

/// What the active wake-up has to do, if anything is held.
#[derive(Debug, PartialEq)]
pub(crate) struct Task {
    pub(crate) work: Work,
    /// When the successor is due.
    pub(super) next_at: Time,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Work {
    /// Nothing, not even parking expired messages.
    Paused,
    /// The breaker is open, and it is not yet time for a probe.
    AwaitProbe,
    Probe {
        at: Time,
        order: Order,
    },
    /// Release one message for each of these times.
    Release(Vec<Time>),
    /// Run the messages itself, as the gate allows, until its successor takes over.
    Run(Pace),
}

/// What limits a wake-up that runs messages, other than slots.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pace {
    /// The point on the ramp, if there is one.
    pub(crate) ramp: Option<Duration>,
    pub(crate) limit: Option<Rate>,
}

/// What a plan depends on, other than the state.
#[derive(Clone, Copy)]
pub(super) struct Circumstances<'a> {
    pub(super) policy: &'a Policy,
    /// The time that a call to the table takes.
    pub(super) latency: Duration,
    /// Whether some of the messages may be waiting for a slot.
    pub(super) has_slots: bool,
    /// Whether the wake-up could run messages itself.
    pub(super) can_run: bool,
}

/// Makes `wake_up` the active one, unless it is surplus.
pub(super) fn start(
    state: &mut State,
    wake_up: &WakeUp,
    given: Circumstances<'_>,
    now: Time,
) -> Start {
    if let Some(active) = state.live_wake_up(now) {
        let busy_for = active.started_at.plus(WORK_TIME).since(now);
        if !wake_up.is_or_follows(active.id) {
            return Start::Surplus;
        } else if wake_up.id == active.id && !busy_for.is_zero() {
            return Start::Postponed(busy_for.min(WORK_TIME));
        }
    }
    if state.has_former_pause(given.policy) {
        state.go_on_without_parked(now);
    }
    let (work, next_at) = match state.pause_at(now) {
        Some(Pause { until: None, .. }) => return Start::Surplus,
        Some(Pause {
            until: Some(until), ..
        }) => (Work::Paused, until),
        None => {
            // The ramp has advanced for messages that were never released.
            if wake_up.failures > 0 && state.ramp.is_some() {
                state.start_ramp(now);
            }
            plan_unpaused(state, given, now)
        }
    };
    let next_at = next_at.clamp(now.plus(MIN_INTERVAL), now.plus(MAX_INTERVAL));
    state.turns.new_count = 0;
    state.wake_up = Some(ActiveWakeUp {
        id: wake_up.id,
        started_at: now,
        next_at,
    });
    Start::Active(Task { work, next_at })
}

/// Returns when a wake-up should arrive, in order to release a message for the time `due`.
pub(super) fn wake_up_for(due: Time, now: Time) -> Time {
    due.minus(LEAD).min(now.plus(MAX_INTERVAL))
}

fn plan_unpaused(state: &mut State, given: Circumstances<'_>, now: Time) -> (Work, Time) {
    let (policy, overhead) = (given.policy, CALLS_IN_SEQUENCE * given.latency);
    if state.end_pause(now) {
        state.start_ramp(now);
    }
    if state.has_former_breaker(policy) {
        state.close_breaker();
        state.start_ramp(now);
    }
    if let Some(open) = &state.breaker {
        return plan_probe(open, policy.probing(), now);
    }
    let limit = state.rate_limit(policy, now);
    // Under a slow rate, the wake-up would mostly be waiting, and that is billed.
    let ramp = state.ramp.map(Ramp::elapsed);
    let mut rates = limit
        .into_iter()
        .chain(ramp.map(|at| policy.ramp_up.rate(at)));
    let is_slow = rates.any(|it| it.interval() > MIN_INTERVAL);
    if given.can_run && (given.has_slots || limit.is_some()) && !is_slow {
        if ramp.is_some() {
            schedule_releases(state, policy, RUN_PERIOD, now);
        }
        return (Work::Run(Pace { ramp, limit }), now.plus(RUN_PERIOD));
    }
    if state.ramp.is_none() && limit.is_none() && !given.has_slots {
        // A learned rate can be forgotten during a release, which then keeps its pace.
        let forgotten = state.learned_rate(policy, now.minus(2 * HORIZON));
        let point = forgotten.map(|rate| policy.ramp_up.time_to_reach(rate));
        state.start_ramp_at(point.unwrap_or_default(), now);
    }
    // Nobody knows which slots will be free later.
    let horizon = if given.has_slots {
        MIN_INTERVAL
    } else {
        HORIZON + overhead
    };
    let (times, next) = schedule_releases(state, policy, horizon, now);
    (Work::Release(times), wake_up_for(next.minus(overhead), now))
}

fn plan_probe(open: &OpenBreaker, policy: BreakerPolicy, now: Time) -> (Work, Time) {
    let (at, gap) = (open.next_probe_at.max(now), open.next_gap(policy));
    if open.is_probing(now) {
        (Work::AwaitProbe, wake_up_for(now.plus(gap), now))
    } else if at.since(now) > HORIZON {
        (Work::AwaitProbe, wake_up_for(at, now))
    } else {
        let order = Order::after(open.failed_probes);
        let next_at = wake_up_for(at.plus(gap), now).max(at.plus(MIN_INTERVAL));
        (Work::Probe { at, order }, next_at)
    }
}

/// Returns the time of each release within `horizon`, and the time of the one after those.
fn schedule_releases(
    state: &mut State,
    policy: &Policy,
    horizon: Duration,
    now: Time,
) -> (Vec<Time>, Time) {
    let limit = state.rate_limit(policy, now);
    let max_rate = limit.map_or(RampUp::MAX, |limit| {
        backlog_rate(state, limit, now).min(RampUp::MAX)
    });
    // A message that arrives when every turn is taken would only be held again.
    let earliest = match limit {
        Some(limit) => now.max(state.turns.last_at.plus(limit.interval()).minus(LEAD)),
        None => now,
    };
    let mut times = Vec::new();
    loop {
        let ramp_interval = state.ramp.map(|it| policy.ramp_up.interval(it.elapsed()));
        let interval = max_rate.interval().max(ramp_interval.unwrap_or_default());
        let last = state.last_release_at;
        let at = last.map_or(earliest, |last| earliest.max(last.plus_exactly(interval)));
        if at.since(now) >= horizon {
            return (times, at);
        }
        times.push(at);
        state.last_release_at = Some(at);
        if let Some(ramp) = &mut state.ramp {
            ramp.advance(last.map_or(Duration::ZERO, |_| interval));
        }
    }
}

/// Returns the part of `limit` that new messages have recently left unused, or the backlog's
/// guaranteed share if that is more.
fn backlog_rate(state: &State, limit: Rate, now: Time) -> Rate {
    let period = state
        .wake_up
        .map_or(Duration::ZERO, |it| now.since(it.started_at));
    let new_rate = f64::from(state.turns.new_count) / period.max(MIN_INTERVAL).as_secs_f64();
    limit.times(BACKLOG_SHARE.max(1.0 - new_rate / limit.per_second()))
}

impl Ramp {
    pub(in crate::flow) fn elapsed(self) -> Duration {
        Duration::from_micros(self.elapsed_micros)
    }

    /// Counts a release that comes `by` after the previous one.
    fn advance(&mut self, by: Duration) {
        self.released = self.released.saturating_add(1);
        let micros = self.elapsed().saturating_add(by).as_micros();
        self.elapsed_micros = micros.try_into().unwrap_or(u64::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Files, Settings};

    #[test]
    fn a_release_keeps_its_pace_when_the_learned_rate_is_forgotten() {
        let files = Files::single(
            "F",
            "orders",
            "",
            "{stateTable: 'state', adaptiveRate: true}",
        );
        let config = crate::check::load(&files, Settings::default()).unwrap();
        let stored = include_str!("../../../tests/fixtures/flow-v1/state-throttled.json");
        // The rate of 12.5 a second is forgotten at 09:02:07.
        let released = ["09:02:05", "09:02:09", "09:03:00"].map(|time| {
            let mut state: State = serde_json::from_str(stored).unwrap();
            state.breaker = None;
            let now = format!("2026-12-31T{time}Z").parse().unwrap();
            let given = Circumstances {
                policy: &config.queue_functions[0].policy,
                latency: Duration::ZERO,
                has_slots: false,
                can_run: false,
            };
            match plan_unpaused(&mut state, given, now) {
                (Work::Release(times), _) => times.len(),
                other => panic!("{other:?}"),
            }
        });
        assert!(matches!(released, [25..=50, 80, 20]), "{released:?}");
    }
}
