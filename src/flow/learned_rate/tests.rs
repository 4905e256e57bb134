//! Properties that hold for any sequence of observations, and the rules for refusals.

use proptest::prelude::*;

use super::cycle::MIN_RATE;
use super::*;
use crate::system::seeded;

const SECOND: Duration = Duration::from_secs(1);

/// Applies observations as the gate would.
#[derive(Clone, Copy, Debug)]
struct Subject {
    learning: Learning,
    ceiling: Option<Rate>,
    now: Time,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Wait(Duration),
    Turns(u32),
    Accept,
    Refuse {
        message: u32,
        is_repeat: bool,
        is_late: bool,
        delay: Duration,
        successes: u32,
    },
    Resume,
}

fn refuse(message: u32, delay: Duration) -> Step {
    Step::Refuse {
        message,
        is_repeat: false,
        is_late: false,
        delay,
        successes: 0,
    }
}

impl Subject {
    fn new(ceiling: Option<f64>) -> Self {
        Self {
            learning: Learning::default(),
            ceiling: ceiling.map(Rate::of_second),
            now: Time::from_millis(1_800_000_000_000),
        }
    }

    /// Returns one that has just had its first cut, and a success since.
    fn limited() -> Self {
        let mut subject = Self::new(None);
        (0..10).for_each(|message| _ = subject.take(refuse(message, Duration::ZERO)));
        subject.take(Step::Wait(SECOND));
        subject.take(Step::Accept);
        subject
    }

    fn rate(&self) -> Option<f64> {
        (self.learning.rate(self.ceiling, self.now)).map(Rate::per_second)
    }

    fn observe(&mut self, observation: Observation) -> Verdict {
        let verdict;
        (self.learning, verdict) = self.learning.observe(observation, self.ceiling, self.now);
        verdict
    }

    fn take(&mut self, step: Step) -> Verdict {
        let mut call = self.learning.call(self.now);
        match step {
            Step::Wait(time) => self.now = self.now.plus(time),
            Step::Turns(count) => {
                for _ in 0..count {
                    let interval = Rate::of_second(self.rate().unwrap_or(100.0)).interval();
                    self.now = self.now.plus_exactly(interval);
                    self.observe(Observation::Turn(self.now));
                }
            }
            Step::Accept => return self.observe(Observation::Accepted(call)),
            Step::Resume => return self.observe(Observation::Resumed),
            Step::Refuse {
                message,
                is_repeat,
                is_late,
                delay,
                successes: count,
            } => {
                let mut successes = Successes::default();
                (0..count).for_each(|_| successes.add(self.now));
                call.cuts = call.cuts.wrapping_sub(is_late.into());
                return self.observe(Observation::Refused(Refusal {
                    call,
                    message,
                    is_repeat,
                    delay,
                    successes,
                }));
            }
        }
        Verdict::Noted
    }
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let delay = prop_oneof![4 => Just(0), 2 => 0..10_u64, 1 => Just(u64::MAX)];
    let refusal = (
        0..8_u32,
        any::<[u8; 2]>(),
        delay,
        prop_oneof![Just(0), 0..300_u32],
    );
    let step = prop_oneof![
        2 => (0..3000_u64).prop_map(|it| Step::Wait(Duration::from_millis(it))),
        1 => (0..100_u64).prop_map(|it| Step::Wait(Duration::from_secs(it))),
        3 => (0..300_u32).prop_map(Step::Turns),
        2 => Just(Step::Accept),
        1 => Just(Step::Resume),
        9 => refusal.prop_map(|(message, flags, delay, successes)| Step::Refuse {
            message,
            is_repeat: flags[0] < 40,
            is_late: flags[1] < 40,
            delay: Duration::from_secs(delay),
            successes,
        }),
    ];
    prop::collection::vec(step, 0..80)
}

/// Returns a subject with any history.
fn subjects() -> impl Strategy<Value = Subject> {
    (prop::option::of(0.001..1000.0), steps()).prop_map(|(ceiling, steps)| {
        let mut subject = Subject::new(ceiling);
        for step in steps {
            subject.take(step);
        }
        subject
    })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn the_rate_is_within_its_bounds_and_can_be_stored(subject in subjects()) {
        let ceiling = subject.ceiling.map_or(1e6, Rate::per_second);
        let bounds = MIN_RATE.min(ceiling)..=ceiling;
        prop_assert!(subject.rate().is_none_or(|rate| bounds.contains(&rate)));
        let stored = serde_json::to_string(&subject.learning).unwrap();
        prop_assert!(serde_json::from_str::<Learning>(&stored).is_ok(), "{stored}");
    }

    #[test]
    fn a_cut_never_raises_the_rate_and_a_turn_never_lowers_it(
        mut subject in subjects(),
        steps in steps(),
    ) {
        for step in steps {
            let (before, cuts) = (subject.rate(), subject.learning.cuts);
            let is_first_guess = subject.learning.cut.is_some_and(|it| it.ended.is_none());
            subject.take(step);
            let Some((before, after)) = before.zip(subject.rate()) else { continue };
            match step {
                Step::Turns(_) => prop_assert!(after >= before),
                Step::Refuse { .. } if is_first_guess => {}
                Step::Refuse { .. } if subject.learning.cuts != cuts => prop_assert!(after <= before),
                Step::Resume => {}
                _ => prop_assert_eq!(after.to_bits(), before.to_bits()),
            }
        }
    }

    #[test]
    fn any_burst_of_refusals_is_at_most_one_cut(mut subject in subjects(), size in 10..500_u32) {
        let call = subject.learning.call(subject.now);
        let verdicts = (100..100 + size).map(|message| {
            subject.observe(Observation::Refused(Refusal {
                call,
                message,
                is_repeat: false,
                delay: Duration::ZERO,
                successes: Successes::default(),
            }))
        });
        let has_acted = verdicts.filter(|&it| it != Verdict::Noted).count() > 0;
        prop_assert!(has_acted && subject.rate().is_some());
        prop_assert!(subject.learning.cuts - call.cuts <= 1);
    }

    #[test]
    fn no_stop_is_longer_than_the_api_has_asked_for(mut subject in subjects(), steps in steps()) {
        for step in steps {
            let asked = match step {
                Step::Refuse { delay, .. } => delay,
                _ => Duration::ZERO,
            };
            match subject.take(step) {
                Verdict::Cut(at) => prop_assert!(at.since(subject.now) <= asked.max(MIN_STOP)),
                Verdict::Stop(delay) => prop_assert!(delay <= asked),
                Verdict::Noted | Verdict::Ignored => {}
            }
        }
    }

    #[test]
    fn a_rate_that_limits_nothing_is_forgotten(mut subject in subjects()) {
        subject.take(Step::Wait(MEMORY + MAX_STOP));
        prop_assert_eq!(subject.rate(), None);
        subject.take(Step::Turns(1));
        prop_assert_eq!(subject.learning, Learning::default());
    }

    #[test]
    fn under_a_backlog_the_rate_doubles_within_five_minutes(mut subject in subjects()) {
        subject.ceiling = None;
        subject.take(Step::Turns(1));
        let (before, end) = (subject.rate().unwrap_or(0.0), subject.now.plus(300 * SECOND));
        while subject.rate().is_some_and(|rate| rate < 2.0 * before) {
            subject.take(Step::Turns(1));
            prop_assert!(subject.now < end && subject.rate().is_some());
        }
    }
}

#[test]
fn a_requested_delay_stops_all_only_after_two_messages_with_no_success_between() {
    let (mut subject, delay) = (Subject::new(None), 60 * SECOND);
    for step in [
        refuse(1, delay),
        refuse(1, delay),
        Step::Accept,
        refuse(2, delay),
    ] {
        assert_eq!(subject.take(step), Verdict::Noted);
    }
    assert_eq!(subject.take(refuse(3, delay)), Verdict::Stop(delay));
}

#[test]
fn a_few_refusals_among_many_calls_cut_nothing() {
    let mut subject = Subject::limited();
    for message in 0..20 {
        for step in [Step::Turns(50), Step::Accept, refuse(message, SECOND)] {
            assert_eq!(subject.take(step), Verdict::Noted);
        }
    }
}

#[test]
fn a_message_that_is_refused_again_while_others_succeed_is_ignored() {
    let mut subject = Subject::limited();
    let before = subject.learning;
    for message in 0..100 {
        let repeat = Step::Refuse {
            message,
            is_repeat: true,
            is_late: false,
            delay: 3600 * SECOND,
            successes: 0,
        };
        assert_eq!(subject.take(repeat), Verdict::Ignored);
    }
    assert_eq!(subject.learning, before);
}

#[test]
fn the_rate_does_not_rise_without_a_backlog() {
    let mut subject = Subject::limited();
    let before = subject.rate().unwrap();
    for _ in 0..50 {
        subject.take(Step::Wait(2 * SECOND));
        subject.take(Step::Turns(1));
    }
    assert!(subject.rate().unwrap() < 1.01 * before);
}
