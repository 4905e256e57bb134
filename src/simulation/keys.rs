//! Tests each rule for keys on many instances, without random faults.

use std::time::Duration;

use super::key_targets::with_keys;
use super::limiter::{Algorithm, HiddenLimit};
use super::scenario::{Action, Scenario, TABLE, period, spread};
use super::world::{Run, run_cleanly};

fn at(seconds: u64, action: Action) -> (Duration, Action) {
    (Duration::from_secs(seconds), action)
}

/// Returns a run in which the even messages have the key `0`, and the odd ones `1`.
fn two_keys(limits: &str, send_times: Vec<Duration>) -> Scenario {
    Scenario {
        key_of: Some(|serial| (serial % 2).to_string()),
        ..Scenario::new(&with_keys(limits), send_times)
    }
}

fn calls_of(run: &Run, key: usize, seconds: std::ops::Range<u64>) -> usize {
    let calls = run.calls.iter().filter(|it| it.serial % 2 == key);
    calls
        .filter(|it| period(seconds.clone()).contains(&it.at))
        .count()
}

#[test]
fn a_pause_stops_one_key_within_five_seconds_and_does_not_count_toward_its_deadline() {
    for limits in ["", "concurrencyLimit: 1", "perKey: {rateLimit: '50/s'}"] {
        let limits = format!("retry: {{giveUpAfter: '1h'}}, {limits}");
        let run = run_cleanly(Scenario {
            max_skew: Duration::from_secs(600),
            script: vec![
                at(20, Action::PauseKey("0", None)),
                at(86_400, Action::ResumeKey("0")),
            ],
            ..two_keys(&limits, spread(1000, 0..50))
        });
        assert_eq!(calls_of(&run, 0, 26..86_400), 0, "{limits}");
        assert_eq!(calls_of(&run, 1, 0..90), 500, "{limits}");
        assert_eq!(run.delivered(), 1000, "{limits}");
        // There would be 1,440 if the pause took one a minute.
        assert!(run.stats.get("wake-ups") < 700, "{}", run.stats);
    }
}

#[test]
fn a_key_keeps_its_paused_time_while_the_function_holds_its_messages() {
    let run = run_cleanly(Scenario {
        script: vec![
            at(0, Action::PauseKey("0", Some(Duration::from_secs(7200)))),
            at(
                7000,
                Action::Deploy(
                    "{stateTable: 'requeue', keyFrom: '/key', retry: {giveUpAfter: '1h'}, rateLimit: '30/m'}",
                ),
            ),
        ],
        ..two_keys("retry: {giveUpAfter: '1h'}", spread(200, 10..20))
    });
    assert_eq!(run.delivered(), 200);
    assert!(run.last_call_at() > 7350);
}

#[test]
fn a_keys_failures_add_up_over_all_instances_and_stop_no_other_key() {
    let run = run_cleanly(Scenario {
        is_bad: |serial| serial % 2 == 0,
        ends_at: Some(Duration::from_secs(600)),
        ..two_keys(
            "breaker: {}, perKey: {breaker: {}}, retry: {firstDelay: '1h'}",
            spread(240, 0..595),
        )
    });
    assert_eq!(run.stats.get("retries"), 5);
    assert_eq!(run.stats.get("openings of the breaker"), 1);
    assert_eq!(run.successes(), 120);
}

#[test]
fn a_busy_key_with_a_few_failures_stays_closed() {
    let run = run_cleanly(Scenario {
        failure_rate: 0.03,
        ..two_keys("perKey: {breaker: {}}", spread(12_000, 0..60))
    });
    assert_eq!(run.stats.get("openings of the breaker"), 0);
}

#[test]
fn a_busy_key_that_goes_down_opens_within_seconds() {
    for instances in [1, 50] {
        let run = run_cleanly(Scenario {
            instances,
            outages: vec![period(20..200)],
            ..two_keys("perKey: {breaker: {}}", spread(6000, 0..60))
        });
        let calls = run.calls_in(20..200);
        println!("{instances} instances: {calls} calls, at 100 messages a second");
        assert!(calls < 800 && run.calls_in(30..200) < 30);
    }
}

#[test]
fn many_failing_keys_open_the_functions_breaker_and_dead_ones_do_not_keep_it_open() {
    let run = run_cleanly(Scenario {
        instances: 3,
        key_of: Some(|serial| (serial % 200).to_string()),
        is_bad: |serial| serial % 10 == 0,
        outages: vec![period(300..900)],
        ends_at: Some(Duration::from_secs(1500)),
        ..Scenario::new(
            &with_keys("breaker: {}, perKey: {breaker: {}}"),
            spread(14_000, 0..1400),
        )
    });
    assert!(run.calls_in(400..900) < 40, "{}", run.calls_in(400..900));
    assert_eq!(run.successes(), 12_600);
}

#[test]
fn a_paused_key_does_not_swallow_the_functions_probes() {
    let run = run_cleanly(Scenario {
        instances: 1,
        // The other key's few messages have all failed, and the paused one's are mostly untried.
        key_of: Some(|serial| u8::from(serial < 10).to_string()),
        outages: vec![period(0..300)],
        script: vec![at(
            100,
            Action::PauseKey("0", Some(Duration::from_secs(7200))),
        )],
        ..Scenario::new(
            &with_keys("breaker: {}"),
            [spread(10, 0..0), spread(500, 10..20)].concat(),
        )
    });
    assert!((0..10).all(|serial| run.delivered_at(serial) < 360));
}

#[test]
fn a_paused_key_stays_so_on_an_instance_that_cannot_read_its_row() {
    let run = run_cleanly(Scenario {
        instances: 1,
        max_lifetime: None,
        key_of: Some(|serial| u8::from(serial == 0).to_string()),
        table_outages: vec![period(20..3000)],
        script: vec![
            at(0, Action::PauseKey("0", None)),
            at(3600, Action::ResumeKey("0")),
        ],
        ..Scenario::new(
            &with_keys(""),
            [spread(1, 10..11), spread(20, 30..40)].concat(),
        )
    });
    assert_eq!((run.calls_in(20..3600), run.delivered()), (0, 21));
}

#[test]
fn a_brief_table_error_leaves_no_slot_taken() {
    let run = run_cleanly(Scenario {
        call_time: |_, _| Duration::from_secs(2),
        table_outages: vec![Duration::from_millis(30_300)..Duration::from_millis(30_700)],
        ..two_keys("concurrencyLimit: 1, timeout: '3m'", spread(50, 0..1))
    });
    assert!(run.stats.get("errors in a table outage") > 0);
    assert!(run.last_call_at() < 150, "{}", run.last_call_at());
}

#[test]
fn a_slow_ramp_is_kept_under_a_concurrency_limit() {
    let run = run_cleanly(Scenario {
        script: vec![at(0, Action::Pause(None)), at(60, Action::Resume)],
        ..two_keys(
            "concurrencyLimit: 4, rampUp: {from: '1/m', doubleEvery: '10m'}",
            spread(50, 10..20),
        )
    });
    assert!(
        (9..=11).contains(&run.calls_in(60..660)),
        "{}",
        run.calls_in(60..660)
    );
}

#[test]
fn a_key_keeps_its_own_rate_and_its_excess_is_held_at_once() {
    let limits = "perKey: {rateLimit: '5/s', overrides: {'1': {rateLimit: '20/s'}}}";
    let run = run_cleanly(two_keys(limits, spread(2400, 0..10)));
    for (key, rate) in [(0, 5), (1, 20)] {
        let calls = calls_of(&run, key, 15..55);
        assert!(
            (36 * rate..=41 * rate).contains(&calls),
            "{calls} at {rate}/s"
        );
    }
    assert!(
        run.stats.get("longest hold of a new message, in ms") < 1000,
        "{}",
        run.stats
    );
}

#[test]
fn a_key_loses_no_turn_to_a_busy_function() {
    let run = run_cleanly(Scenario {
        call_time: |_, _| Duration::from_secs(25),
        ends_at: Some(Duration::from_secs(3000)),
        ..two_keys(
            "concurrencyLimit: 1, perKey: {overrides: {'0': {rateLimit: '1/5m'}}}",
            spread(300, 0..10),
        )
    });
    assert!(
        (8..=11).contains(&calls_of(&run, 0, 0..3000)),
        "{}",
        calls_of(&run, 0, 0..3000)
    );
    assert!(calls_of(&run, 1, 0..3000) > 100);
}

#[test]
fn a_key_learns_its_own_rate() {
    for limits in ["", "adaptiveRate: true, breaker: {},"] {
        let limits = format!("{limits} perKey: {{adaptiveRate: true, breaker: {{}}}}");
        let run = run_cleanly(Scenario {
            limit: Some(HiddenLimit {
                algorithm: Algorithm::FixedWindow(1),
                sends_retry_after: false,
                rates: vec![(0, 10.0)],
            }),
            is_limited: |serial| serial % 2 == 0,
            ends_at: Some(Duration::from_secs(305)),
            ..two_keys(&limits, spread(12_000, 0..300))
        });
        let refused = run
            .calls
            .iter()
            .filter(|it| !it.succeeded && it.at.as_secs() >= 100);
        let (calls, refused) = (calls_of(&run, 0, 100..300), refused.count());
        println!("{calls} calls in 200 s, of which {refused} were refused");
        assert!(calls > 1700 && 20 * refused < calls);
        assert_eq!((run.harm(), calls_of(&run, 1, 0..305)), (0, 6000));
    }
}

#[test]
fn idle_keys_leave_no_row_and_no_wake_up_even_without_a_sweep() {
    let limits = "perKey: {breaker: {}, rateLimit: '1/s', concurrencyLimit: 1}";
    let run = run_cleanly(Scenario {
        key_of: Some(|serial| (serial % 1500).to_string()),
        outages: vec![period(20..40)],
        ..Scenario::new(&with_keys(limits), spread(3000, 0..60))
    });
    assert!(run.stats.get("state writes") > 3000);
    assert_eq!(
        run.stats.get("key rows left") + run.stats.get("slot rows left"),
        0
    );
    assert!(run.stats.get("wake-ups") < 100, "{}", run.stats);
}

#[test]
fn changing_the_keys_or_their_limits_strands_nothing() {
    let per_key = "perKey: {breaker: {}, rateLimit: '1/h'}";
    for before in [
        per_key,
        "rateLimit: '1/h'",
        "breaker: {}, concurrencyLimit: 1",
    ] {
        for after in [
            "{stateTable: 'requeue', keyFrom: '/key'}",
            "{stateTable: 'requeue', keyFrom: '/n', perKey: {concurrencyLimit: 5}}",
            "{stateTable: 'other', keyFrom: '/key'}",
            TABLE,
            "{}",
        ] {
            let run = run_cleanly(Scenario {
                instances: 3,
                outages: vec![period(0..600)],
                script: vec![at(600, Action::Deploy(after))],
                ..two_keys(before, spread(300, 0..10))
            });
            assert_eq!(run.delivered(), 300, "{before} to {after}");
            assert!(run.calls_in(600..720) > 280, "{before} to {after}");
        }
    }
}

#[test]
fn messages_that_were_held_without_a_key_get_one_and_keep_its_limit() {
    let after = "{stateTable: 'requeue', keyFrom: '/key', perKey: {concurrencyLimit: 1}}";
    let run = run_cleanly(Scenario {
        options: Some(TABLE.to_owned()),
        call_time: |_, _| Duration::from_secs(1),
        script: vec![
            at(0, Action::Pause(None)),
            at(50, Action::Deploy(after)),
            at(60, Action::Resume),
        ],
        ..two_keys("", spread(100, 10..20))
    });
    assert_eq!(run.calls.len(), 100);
    assert!(
        (110..130).contains(&run.last_call_at()),
        "{}",
        run.last_call_at()
    );
}

#[test]
fn a_keys_lost_wake_up_is_replaced() {
    let scenario = |script, late| Scenario {
        instances: 3,
        script,
        ..two_keys("", [spread(100, 10..20), spread(late, 3600..3601)].concat())
    };
    let lose = [
        at(0, Action::PauseKey("0", None)),
        at(300, Action::ResumeKey("0")),
        at(300, Action::ClearQueue),
    ];
    for (repair, late) in [
        (Some(Action::Sweep), 0),
        (Some(Action::Resume), 0),
        (None, 1),
    ] {
        let script = lose.into_iter().chain(repair.map(|it| at(3600, it)));
        let run = run_cleanly(scenario(script.collect(), late));
        assert_eq!(calls_of(&run, 0, 0..3600), 0);
        assert_eq!(calls_of(&run, 0, 3600..3640), 50 + late as usize);
    }
}

#[test]
fn nothing_under_a_concurrency_limit_runs_without_the_table() {
    for limits in ["concurrencyLimit: 50", "perKey: {concurrencyLimit: 50}"] {
        let run = run_cleanly(Scenario {
            table_outages: vec![period(0..300)],
            ..two_keys(limits, spread(100, 0..100))
        });
        assert_eq!((run.calls_in(0..300), run.stats.get("retries")), (0, 0));
        assert_eq!(run.delivered(), 100);
    }
}

#[test]
fn a_backlog_of_many_keys_follows_the_ramp_and_goes_round_them() {
    for limits in ["", "concurrencyLimit: 100"] {
        let run = run_cleanly(Scenario {
            // The first key's messages are all older than the others'.
            key_of: Some(|serial| serial.saturating_sub(1999).to_string()),
            script: vec![at(0, Action::Pause(None)), at(60, Action::Resume)],
            ..Scenario::new(&with_keys(limits), spread(2100, 10..50))
        });
        assert!(
            (30..=60).contains(&run.calls_in(60..70)),
            "{limits}: {}",
            run.calls_in(60..70)
        );
        let last_of_others = run.calls.iter().rposition(|it| it.serial >= 2000);
        assert!(last_of_others < Some(200), "{limits}: {last_of_others:?}");
        assert!(
            run.calls.len() == 2100 && run.last_call_at() < 130,
            "{limits}: {}",
            run.last_call_at()
        );
    }
}
