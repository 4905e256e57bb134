//! Seeded property tests of the delay and the decision.

use std::time::Duration;

use proptest::prelude::*;

use super::Requeued;
use super::decide::{Context, Decision, Event, decide, on_delivery, reason_to_skip};
use crate::envelope::{BlobFault, Header, Reason};
use crate::flow::{Blame, Level, Rejection};
use crate::policy::{Backoff, Retry};
use crate::step::{Cause, Failure, Outcome};
use crate::storage::MAX_VISIBILITY_TIMEOUT;
use crate::system::seeded;
use crate::time::{Time, ceil_seconds};

const SECOND: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(86_400);

fn configured() -> impl Strategy<Value = Duration> {
    prop_oneof![0..100_000_u64, 0..3_155_760_000_000_u64].prop_map(Duration::from_millis)
}

fn requested() -> impl Strategy<Value = Duration> {
    prop_oneof![
        configured(),
        Just(Duration::MAX),
        any::<u64>().prop_map(Duration::from_secs)
    ]
}

fn count() -> impl Strategy<Value = u32> {
    prop_oneof![4 => 1..25_u32, 1 => 1..=u32::MAX, 1 => Just(u32::MAX)]
}

fn time() -> impl Strategy<Value = Time> {
    prop_oneof![1_700_000_000_000..1_700_900_000_000_i64, any::<i64>()].prop_map(Time::from_millis)
}

fn retry() -> impl Strategy<Value = Retry> {
    let factor = prop_oneof![Just(1.0), 1.0..10.0, Just(f64::MAX)];
    let backoff = prop_oneof![
        (configured(), factor, configured())
            .prop_map(|(first, factor, max)| Backoff::Exponential { first, factor, max }),
        prop::collection::vec(configured(), 1..6).prop_map(Backoff::Listed),
    ];
    (count(), backoff, 0.0..=1.0, configured()).prop_map(
        |(max_attempts, backoff, jitter, give_up_after)| Retry {
            max_attempts,
            backoff,
            jitter,
            give_up_after,
        },
    )
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        Just(Event::Ran(Ok(Outcome::done()))),
        requested().prop_map(|delay| Event::Ran(Ok(Outcome::snooze(delay)))),
        requested().prop_map(|delay| Event::Ran(Err(Failure::retry("down", "").after(delay)))),
        Just(Event::Ran(Err(Failure::retry("down", "")))),
        Just(Event::Ran(Err(Failure::permanent("bad", "")))),
        any::<bool>().prop_map(|was_alone| {
            Event::Ran(Err(
                Failure::retry("crash", "").with_cause(Cause::Crashed { was_alone })
            ))
        }),
        Just(Event::Rejected(Rejection::BreakerOpen.at(Level::Function))),
        requested().prop_map(|delay| Event::ProbeFailed(
            Failure::retry("down", "").after(delay),
            Level::Function
        )),
        (
            requested(),
            prop::sample::select(&[Blame::Api, Blame::Unknown, Blame::Message][..])
        )
            .prop_map(|(delay, blame)| Event::Throttled(
                Failure::throttled("busy", "").after(delay),
                Level::Key,
                blame
            )),
        Just(Event::BlobFault(BlobFault::Gone)),
        Just(Event::Redelivered),
    ]
}

fn decision(retry: &Retry, header: Header, event: &Event, now: Time, random: f64) -> Decision {
    decide(
        Context {
            retry,
            queue: &"orders".parse().unwrap(),
            now,
            random,
            can_hold: false,
            adaptive_rate: false,
            paused_for: Duration::ZERO,
        },
        header,
        event,
    )
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn a_delay_is_whole_seconds_within_its_jitter(
        retry in retry(), n in count(), random in 0.0..1.0,
    ) {
        let base = match &retry.backoff {
            Backoff::Exponential { first, .. } if first.is_zero() => 0.0,
            Backoff::Exponential { first, factor, max } => {
                (first.as_secs_f64() * factor.powf((n - 1).into())).min(max.as_secs_f64())
            }
            Backoff::Listed(delays) => delays[(n as usize).min(delays.len()) - 1].as_secs_f64(),
        };
        let delay = retry.delay(n, random);
        prop_assert_eq!(delay, ceil_seconds(delay));
        prop_assert!(delay.as_secs_f64() >= (1.0 - retry.jitter) * base - 0.001);
        prop_assert!(delay.as_secs_f64() <= base.ceil());
    }

    #[test]
    fn a_decision_keeps_every_bound(
        retry in retry(), attempt in count(), deliveries in count(), event in event(),
        first in prop::option::of(time()), now in time(), random in 0.0..1.0,
    ) {
        let stored = Header { attempt, first_attempt_at: first, ..Header::new("a") };
        let header = on_delivery(stored, deliveries, now);
        let expected = u64::from(attempt) + u64::from(deliveries) - 1;
        prop_assert_eq!(u64::from(header.attempt), expected.min(u32::MAX.into()));
        let skipped = reason_to_skip(&header, &retry, deliveries, 10);
        prop_assert!(skipped.is_some() || header.attempt <= retry.max_attempts);
        let event = skipped.unwrap_or(event);

        match decision(&retry, header.clone(), &event, now, random) {
            Decision::Duplicate => prop_assert!(false, "only a copy is dropped"),
            Decision::Done(_) => prop_assert!(matches!(event, Event::Ran(Ok(_)))),
            Decision::Hold { .. } => prop_assert!(false, "there is no state table"),
            Decision::Park { header: copy, reason } => {
                prop_assert_eq!((copy.id, copy.parked.unwrap().reason), (header.id, reason));
            }
            Decision::Requeue { header: mut copy, delay, why } => {
                prop_assert_eq!(&copy.id, &header.id);
                prop_assert_eq!(copy.first_attempt_at, header.first_attempt_at);
                prop_assert_eq!(copy.attempt, header.attempt + u32::from(why == Requeued::Retry));
                prop_assert!(copy.attempt <= retry.max_attempts);
                if why != Requeued::LastDelivery {
                    let age = now.since(header.first_attempt_at.unwrap());
                    prop_assert!(age + delay <= retry.give_up_after);
                }
                if let Event::Ran(Err(failure)) = &event {
                    prop_assert!(!failure.is_permanent());
                    prop_assert!(delay >= failure.min_delay(now));
                    let cause = failure.cause();
                    prop_assert_eq!(copy.runs_alone, matches!(cause, Cause::Crashed { .. }));
                    prop_assert_eq!(why == Requeued::Interrupted, cause.is_inconclusive());
                    let backoff = retry.delay(header.attempt, random);
                    let least = if cause.is_inconclusive() { SECOND } else { backoff };
                    prop_assert!(delay >= least);
                }
                if let Event::ProbeFailed(failure, _) = &event {
                    prop_assert_eq!(why, Requeued::FailedProbe);
                    prop_assert!(delay >= failure.min_delay(now));
                }
                prop_assert!(copy.schedule(delay, now) <= MAX_VISIBILITY_TIMEOUT);
                prop_assert_eq!(copy.not_before.is_some(), delay > MAX_VISIBILITY_TIMEOUT);
            }
        }
    }

    #[test]
    fn the_plan_ends_where_the_decisions_do(
        mut retry in retry(), max_attempts in 1..60_u32, random in 0.0..1.0,
    ) {
        retry.max_attempts = max_attempts;
        let (start, failed) = (Time::default(), Event::Ran(Err(Failure::retry("down", ""))));
        let (mut now, mut header) = (start, on_delivery(Header::new("a"), 1, start));
        while let Decision::Requeue { header: copy, delay, .. } =
            decision(&retry, header.clone(), &failed, now, random)
        {
            (now, header) = (now.plus(delay), copy);
        }
        prop_assert_eq!(retry.last_attempt(random), (header.attempt, now.since(start)));
    }
}

fn fixed(delay: Duration) -> Retry {
    Retry {
        max_attempts: 3,
        backoff: Backoff::Listed(vec![delay]),
        jitter: 0.0,
        give_up_after: 30 * DAY,
    }
}

#[test]
fn rounding_adds_no_second_to_a_whole_delay() {
    let backoff = Backoff::Exponential {
        first: 10 * SECOND,
        factor: 1.1,
        max: DAY,
    };
    assert_eq!(
        Retry {
            backoff,
            ..fixed(DAY)
        }
        .delay(2, 0.0),
        11 * SECOND
    );
}

#[test]
fn a_delay_of_twenty_days_is_three_hops_and_one_attempt() {
    let (retry, mut now, mut hops) = (fixed(20 * DAY), Time::default(), Vec::new());
    let mut header = on_delivery(Header::new("a"), 1, now);
    let mut event = Some(Event::Ran(Err(Failure::retry("down", ""))));
    while let Some(Decision::Requeue {
        header: mut copy,
        delay,
        ..
    }) = event.map(|it| decision(&retry, header.clone(), &it, now, 0.0))
    {
        let timeout = copy.schedule(delay, now);
        hops.push(timeout);
        now = now.plus(timeout);
        header = on_delivery(copy, 1, now);
        event = reason_to_skip(&header, &retry, 1, 10);
    }
    assert_eq!((hops, header.attempt), (vec![7 * DAY, 7 * DAY, 6 * DAY], 2));
}

#[test]
fn a_parked_message_arrives_with_only_its_id_and_history() {
    let (retry, then, now) = (fixed(DAY), Time::default(), Time::default().plus(DAY));
    let used = Header {
        attempt: 3,
        returns: 4,
        replays: 1,
        checkpoint: Some("1".into()),
        ..on_delivery(Header::new("a"), 1, then)
    };
    let Decision::Park { header, reason } = decision(
        &retry,
        used,
        &Event::Ran(Err(Failure::retry("down", ""))),
        then,
        0.0,
    ) else {
        panic!("it was not parked");
    };
    assert_eq!(reason, Reason::Exhausted);
    let fresh = Header {
        replays: 2,
        history: header.history.clone(),
        first_attempt_at: Some(now),
        ..Header::new("a")
    };
    assert_eq!(on_delivery(header, 1, now), fresh);
}

#[test]
fn returns_grow_as_retries_do_and_use_no_attempt() {
    let retry = Retry {
        backoff: Backoff::Exponential {
            first: SECOND,
            factor: 2.0,
            max: 5 * SECOND,
        },
        ..fixed(DAY)
    };
    let mut header = on_delivery(Header::new("a"), 1, Time::default());
    for seconds in [1, 2, 4, 5, 5] {
        let Decision::Requeue {
            header: copy,
            delay,
            ..
        } = decision(
            &retry,
            header,
            &Event::Rejected(Rejection::NoSlot.at(Level::Function)),
            Time::default(),
            0.0,
        )
        else {
            panic!("it was not returned");
        };
        assert_eq!((delay, copy.attempt), (seconds * SECOND, 1));
        header = copy;
    }
}
