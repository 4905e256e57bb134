//! Tests each rule of `adaptiveRate` on many instances. `hidden_limits.rs` measures how well it
//! learns.

use std::time::Duration;

use super::limiter::{Algorithm, HiddenLimit};
use super::scenario::{ADAPTIVE, Action, BREAKER, Scenario, period, spread};
use super::world::{Run, run_cleanly};

fn bucket(rates: &[(u32, f64)]) -> HiddenLimit {
    HiddenLimit {
        algorithm: Algorithm::TokenBucket(1),
        sends_retry_after: false,
        rates: rates.to_vec(),
    }
}

/// Returns a scenario in which the API throttles every call for `seconds`, with this `Retry-After`.
fn blocked(options: &str, messages: u32, seconds: u64, delay: Duration) -> Scenario {
    Scenario {
        outages: vec![period(0..seconds)],
        outage_throttles: Some(delay),
        ..Scenario::new(options, spread(messages, 0..50))
    }
}

#[test]
fn an_app_that_is_never_throttled_makes_the_same_storage_calls() {
    let [with, without] =
        [ADAPTIVE, BREAKER].map(|it| run_cleanly(Scenario::new(it, spread(3000, 0..60))));
    assert_eq!(with, without);
}

#[test]
fn an_hour_of_429s_costs_no_more_than_an_outage_and_drains_as_quickly() {
    let throttled = run_cleanly(blocked(ADAPTIVE, 10_000, 3600, Duration::ZERO));
    let down = run_cleanly(Scenario {
        outage_throttles: None,
        ..blocked(ADAPTIVE, 10_000, 3600, Duration::ZERO)
    });
    let cost = |run: &Run| {
        let recovery = run.calls.iter().find(|it| it.succeeded).unwrap().at;
        let (calls, operations) = (run.calls_in(0..3600), run.stats.get("Storage operations"));
        let drain = run.last_call_at() - recovery.as_secs();
        println!("{calls} calls, {operations} operations, drained from {recovery:?} in {drain} s");
        assert!(recovery.as_secs() <= 3635 && run.delivered() == 10_000);
        (calls, operations, drain)
    };
    let (throttled_cost, down_cost) = (cost(&throttled), cost(&down));
    assert!(throttled_cost.0 <= down_cost.0 && throttled_cost.1 <= down_cost.1);
    assert!(throttled_cost.2 <= down_cost.2 + 2);
    assert_eq!((throttled.harm(), throttled.stats.get("alerts")), (0, 1));
}

#[test]
fn a_few_messages_drain_as_quickly_after_an_hour_of_429s() {
    let run = run_cleanly(blocked(ADAPTIVE, 4, 3600, Duration::ZERO));
    assert_eq!((run.delivered(), run.harm()), (4, 0));
    assert!(run.last_call_at() < 3650 && run.calls.len() < 200);
}

#[test]
fn a_short_time_of_429s_leaves_no_low_rate_behind() {
    for outage in [0..10, 0..40, 0..100, 5..45, 20..30, 20..100] {
        let run = run_cleanly(Scenario {
            outages: vec![period(outage.clone())],
            ..blocked(ADAPTIVE, 3000, 0, Duration::ZERO)
        });
        let drain = run.last_call_at() - outage.end.max(50);
        println!("{outage:?}: drained in {drain} s");
        assert!(drain < 90 && run.harm() == 0);
    }
}

#[test]
fn a_message_that_waits_for_a_slot_obeys_a_requested_delay() {
    let options = "{stateTable: 'requeue', adaptiveRate: true, maxConcurrency: 2}";
    let run = run_cleanly(Scenario {
        instances: 1,
        send_times: spread(20, 0..0),
        ..blocked(options, 0, 2, Duration::from_secs(3))
    });
    assert!(run.calls_in(0..3) <= 3, "{:?}", run.calls);
    assert_eq!(run.delivered(), 20);
}

#[test]
fn a_requested_delay_stops_the_whole_app_up_to_the_longest_retry_delay() {
    for (asked, stopped) in [(300, 300), (u64::MAX, 3600)] {
        let run = run_cleanly(blocked(ADAPTIVE, 500, 100, Duration::from_secs(asked)));
        assert_eq!(run.calls_in(10..stopped), 0);
        assert!(run.last_call_at() < stopped + 90);
        assert_eq!((run.delivered(), run.harm()), (500, 0));
    }
}

#[test]
fn a_delay_beyond_the_deadline_parks_nothing_early() {
    let options = "{stateTable: 'requeue', adaptiveRate: true, retry: {giveUpAfter: '30m'}}";
    let run = run_cleanly(blocked(options, 1, 10, Duration::MAX));
    assert_eq!((run.delivered(), run.last_call_at() / 60), (1, 29));
}

#[test]
fn an_outage_of_both_429s_and_503s_is_one_outage() {
    let run = run_cleanly(Scenario {
        instances: 3,
        failure_rate: 0.5,
        limit: Some(bucket(&[(0, 0.001)])),
        ends_at: Some(Duration::from_secs(3600)),
        ..Scenario::new(ADAPTIVE, spread(2000, 0..50))
    });
    let (calls, retries) = (run.calls_in(60..3600), run.stats.get("retries"));
    assert!(calls < 140 && retries < 60, "{calls}, {retries}");
    assert_eq!(run.stats.get("alerts"), 1);
}

#[test]
fn throttling_needs_no_breaker_and_ends_at_the_deadline() {
    let options = "{stateTable: 'requeue', adaptiveRate: true, retry: {giveUpAfter: '1h'}}";
    let run = run_cleanly(blocked(options, 500, 86_400, Duration::ZERO));
    assert_eq!(run.stats.get("messages that ended parked"), 500);
    assert!((3550..3700).contains(&run.last_call_at()) && run.calls.len() < 250);
}

#[test]
fn messages_that_are_always_throttled_do_not_hold_the_others_down() {
    type IsThrottled = fn(usize) -> bool;
    let cases: [(&str, IsThrottled); 3] = [
        ("5 in front", |serial| serial < 5),
        ("15 in a row", |serial| (500..515).contains(&serial)),
        ("one in 100", |serial| serial % 100 == 0),
    ];
    for (name, is_throttled) in cases {
        for (instances, limit) in [(3, None), (50, None), (3, Some(bucket(&[(0, 20.0)])))] {
            let allowed = if limit.is_some() { 6000 / 15 } else { 200 };
            let run = run_cleanly(Scenario {
                instances,
                limit,
                is_throttled,
                ends_at: Some(Duration::from_secs(allowed)),
                ..Scenario::new(ADAPTIVE, spread(6000, 0..180))
            });
            let last = run.calls.iter().rfind(|it| it.succeeded).unwrap().at;
            println!("{name}, {instances} instances: done at {last:?}");
            let healthy = (0..6000).filter(|&serial| !is_throttled(serial)).count();
            assert_eq!((run.successes(), run.harm()), (healthy, 0), "{name}");
        }
    }
}

#[test]
fn rate_limit_is_the_ceiling() {
    let options = "{stateTable: 'requeue', adaptiveRate: true, rateLimit: '20/s'}";
    let run = run_cleanly(Scenario {
        limit: Some(bucket(&[(0, 10.0), (100, 1000.0)])),
        ..Scenario::new(options, spread(9000, 0..0))
    });
    assert!((450..=550).contains(&run.calls_in(50..100)));
    assert!(run.calls_in(250..400) >= 150 * 19 && run.calls_per_window().1 <= 210);
}

#[test]
fn a_rate_that_limits_nothing_is_forgotten_with_its_cost() {
    let writes_after = |later: u32| {
        let send_times = [spread(300, 0..0), spread(later, 60..60 + u64::from(later))];
        let run = run_cleanly(Scenario {
            script: [20, 200]
                .map(|at| (Duration::from_secs(at), Action::ReadStatus))
                .into(),
            limit: Some(bucket(&[(0, 10.0)])),
            ..Scenario::new(ADAPTIVE, send_times.concat())
        });
        let rates = &run.learned_rates;
        assert!(matches!(rates[..], [Some(_), None]), "{rates:?}");
        run.stats.get("state writes")
    };
    assert_eq!(writes_after(150), writes_after(600));
}

#[test]
fn resume_or_removing_the_key_ends_a_stop() {
    for action in [
        Action::Resume,
        Action::Deploy(BREAKER),
        Action::Deploy("{}"),
    ] {
        let run = run_cleanly(Scenario {
            script: vec![(Duration::from_secs(200), action)],
            ..blocked(ADAPTIVE, 500, 100, Duration::from_secs(3000))
        });
        assert!(run.calls_in(200..330) >= 450);
        assert_eq!(run.delivered(), 500);
    }
}

#[test]
fn an_outage_during_throttling_opens_the_breaker() {
    let run = run_cleanly(Scenario {
        instances: 3,
        limit: Some(bucket(&[(0, 10.0), (50, 0.001), (300, 10.0)])),
        outages: vec![period(100..1000)],
        ..Scenario::new(ADAPTIVE, spread(2000, 0..0))
    });
    assert_eq!((run.delivered(), run.stats.get("alerts")), (2000, 1));
    assert!(run.calls_in(100..1000) < 100);
}
