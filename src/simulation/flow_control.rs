//! Tests each rule of flow control on many instances, without random faults.

use std::time::Duration;

use super::scenario::{Action, BREAKER, Scenario, TABLE, period, spread};
use super::world::run_cleanly;

fn at(seconds: u64, action: Action) -> (Duration, Action) {
    (Duration::from_secs(seconds), action)
}

#[test]
fn a_healthy_app_reads_once_per_instance_in_five_seconds_and_never_writes() {
    let run = run_cleanly(Scenario {
        max_lifetime: None,
        ..Scenario::new(BREAKER, spread(6000, 0..60))
    });
    let reads = run.stats.get("state reads");
    assert!((50..=50 * 60 / 5).contains(&reads), "{reads}");
    assert_eq!(run.stats.get("state writes") + run.stats.get("wake-ups"), 0);
}

#[test]
fn the_rate_limit_is_kept_and_used() {
    for (per_second, instances, skew) in [
        (50, 50, 0),
        (50, 50, 600),
        (5, 50, 3),
        (200, 50, 3),
        (200, 2, 3),
    ] {
        let options = format!("{{stateTable: 'requeue', rateLimit: '{per_second}/s'}}");
        let run = run_cleanly(Scenario {
            instances,
            max_skew: Duration::from_secs(skew),
            ..Scenario::new(&options, spread(10_000.min(per_second * 200), 0..20))
        });
        let (fewest, most) = run.calls_per_window();
        let limit = 10 * per_second as usize;
        println!(
            "{per_second}/s, {instances} instances, clocks off by {skew} s: {}% to {}%, and {:.1} \
             Storage operations a message",
            100 * fewest / limit,
            (100 * most).div_ceil(limit),
            f64::from(u32::try_from(run.stats.get("Storage operations")).unwrap())
                / f64::from(u32::try_from(run.delivered()).unwrap()),
        );
        assert!(100 * fewest >= 80 * limit && 100 * most <= 115 * limit);
        assert_eq!(run.calls.len() as u64, run.delivered());
    }
}

#[test]
fn the_rate_limit_is_kept_and_used_on_a_slow_table() {
    for (per_second, more, instances, latency, least_used) in [
        (50, "maxConcurrency: 2", 3, 20, 95),
        (10, "", 3, 1800, 90),
        (20, "", 1, 2000, 90),
        (20, "", 3, 2000, 90),
        (20, "maxConcurrency: 4", 3, 2000, 50),
        (20, "", 20, 2000, 50),
    ] {
        let options = format!("{{stateTable: 'requeue', rateLimit: '{per_second}/s', {more}}}");
        let messages = per_second * 200;
        let run = run_cleanly(Scenario {
            instances,
            max_lifetime: None,
            table_delay: Duration::from_millis(latency - 10),
            ..Scenario::new(&options, spread(messages, 0..1))
        });
        let most = 10 * run.calls_per_window().1 / per_second as usize;
        let used = 100 * run.calls_in(20..180) / (160 * per_second as usize);
        println!(
            "{per_second}/s, {instances} instances, {latency} ms, {more}: {used}% used, at most \
             {most}% in 10 s"
        );
        assert!(used >= least_used && most <= 115);
    }
}

#[test]
fn a_release_stays_within_what_a_table_partition_takes() {
    let options = "{stateTable: 'requeue', rampUp: {from: '5000/s'}}";
    let run = run_cleanly(Scenario {
        script: vec![at(0, Action::Pause(None)), at(100, Action::Resume)],
        ..Scenario::new(options, spread(20_000, 10..60))
    });
    let load = run.stats.get("held entities in a second");
    println!(
        "{load} entities a second, and done at {} s",
        run.last_call_at()
    );
    assert!(load <= 2000 && run.last_call_at() < 100 + 20_000 / 350);
}

#[test]
fn a_backlog_is_released_from_a_slow_table() {
    let options = "{stateTable: 'requeue', rateLimit: '20/s', rampUp: {from: '20/s'}}";
    let run = run_cleanly(Scenario {
        instances: 3,
        max_lifetime: None,
        table_delay: Duration::from_secs(2),
        script: vec![at(0, Action::Pause(None)), at(300, Action::Resume)],
        ..Scenario::new(options, spread(2000, 30..130))
    });
    println!(
        "done at {} s, with {} calls",
        run.last_call_at(),
        run.calls.len()
    );
    assert_eq!(run.calls.len(), 2000);
    assert!(run.last_call_at() < 300 + 2000 / 8);
}

#[test]
fn the_rate_limit_counts_retries() {
    let options =
        "{stateTable: 'requeue', rateLimit: '10/s', retry: {firstDelay: '1s', maxAttempts: 4}}";
    let run = run_cleanly(Scenario {
        is_bad: |_| true,
        ..Scenario::new(options, spread(200, 0..10))
    });
    assert_eq!(run.calls.len(), 800);
    assert!(run.calls_per_window().1 <= 115);
}

#[test]
fn held_messages_get_half_of_the_rate_however_many_new_ones_arrive() {
    let send_times = [spread(3000, 0..5), spread(5000, 5..105)].concat();
    let run = run_cleanly(Scenario::new(
        "{stateTable: 'requeue', rateLimit: '20/s'}",
        send_times,
    ));
    for start in [20, 40, 60, 80] {
        let held = run.calls_for(0..3000, start..start + 20);
        assert!(held >= 20 * 20 / 2, "{held} from {start} s");
    }
}

#[test]
fn new_messages_do_not_wait_for_the_backlog() {
    for options in [TABLE, "{stateTable: 'requeue', rateLimit: '50/s'}"] {
        let new = spread(100, 40..60);
        let run = run_cleanly(Scenario {
            script: vec![at(0, Action::Pause(None)), at(30, Action::Resume)],
            ..Scenario::new(options, [spread(3000, 10..20), new.clone()].concat())
        });
        assert!(run.delivered_at(2999) > 80);
        for (index, sent) in new.iter().enumerate() {
            assert!(
                run.delivered_at(3000 + index) <= sent.as_secs() + 7,
                "{options}"
            );
        }
    }
}

#[test]
fn the_backlog_ramps_up_oldest_first_and_afresh_after_a_second_outage() {
    let run = run_cleanly(Scenario {
        instances: 2,
        outages: vec![period(0..100), period(160..300)],
        ..Scenario::new(BREAKER, spread(6000, 0..50))
    });
    for after in [100, 300] {
        let mut calls = run.calls.iter();
        let probe = calls.find(|it| it.succeeded && it.at.as_secs() >= after);
        let start = probe.unwrap().at.as_secs() + 2;
        for (step, rate) in [(0, 5), (1, 10), (2, 20)] {
            let calls = run.calls_in(start + 10 * step..start + 10 * step + 10);
            assert!(
                (7 * rate..=13 * rate).contains(&calls),
                "{calls} at {rate}/s"
            );
        }
    }
    let times = [200, 600, 3000, 5500].map(|serial| run.delivered_at(serial));
    assert!(times.is_sorted(), "{times:?}");
    assert_eq!(run.delivered(), 6000);
}

#[test]
fn messages_that_always_fail_delay_healthy_ones_by_only_a_few_probes() {
    type IsBad = fn(usize) -> bool;
    // The first 400 messages arrive during an outage, and the others one by one afterwards.
    let cases: [(&str, IsBad); 6] = [
        ("10 in front", |serial| serial < 10),
        ("100 in front", |serial| serial < 100),
        ("100 in front, among healthy ones", |serial| {
            serial < 110 && serial % 10 != 9
        }),
        ("100 in the middle", |serial| (150..250).contains(&serial)),
        ("100 at the back", |serial| (300..400).contains(&serial)),
        ("the whole backlog", |serial| serial < 400),
    ];
    for (name, is_bad) in cases {
        for instances in [1, 5] {
            let send_times = [spread(400, 0..20), spread(20, 60..1060)].concat();
            let options = "{stateTable: 'requeue', breaker: {}, retry: {giveUpAfter: '20m'}}";
            let run = run_cleanly(Scenario {
                instances,
                is_bad,
                outages: vec![period(0..25)],
                ..Scenario::new(options, send_times.clone())
            });
            let healthy = (0..send_times.len()).filter(|&serial| !is_bad(serial));
            let wait = |serial: usize| run.delivered_at(serial) - send_times[serial].as_secs();
            let longest = healthy.map(wait).max().unwrap();
            println!("{name}, {instances} instances: the longest wait was {longest} s");
            // A probe comes every 30 s, and the ramp itself takes half a minute.
            assert!(longest <= 7 * 30, "{name}");
        }
    }
}

#[test]
fn a_ramp_that_keeps_failing_makes_a_limited_number_of_calls() {
    // Only the newest messages succeed, so every ramp fails although probes succeed.
    let run = run_cleanly(Scenario {
        is_bad: |serial| serial < 9000,
        ..Scenario::new(
            "{stateTable: 'requeue', breaker: {}, retry: {giveUpAfter: '10m'}}",
            spread(10_000, 0..50),
        )
    });
    let ramps = run
        .calls
        .chunk_by(|a, b| b.at.saturating_sub(a.at).as_secs() < 20);
    let sizes: Vec<_> = ramps
        .skip(1)
        .map(<[_]>::len)
        .filter(|&calls| calls > 1)
        .collect();
    assert!(
        sizes.len() >= 4 && sizes.iter().all(|&calls| calls < 2000),
        "{sizes:?}"
    );
    println!("the ramps made {sizes:?} calls");
}

#[test]
fn one_message_that_keeps_failing_does_not_open_the_breaker() {
    let run = run_cleanly(Scenario {
        instances: 1,
        max_lifetime: None,
        is_bad: |_| true,
        ..Scenario::new(BREAKER, spread(1, 0..1))
    });
    assert_eq!((run.calls.len(), run.stats.get("state writes")), (20, 0));
}

#[test]
fn a_pause_takes_effect_within_five_seconds_and_costs_nothing_while_it_lasts() {
    let paused_for = |seconds| {
        run_cleanly(Scenario {
            max_skew: Duration::from_secs(600),
            script: vec![at(20, Action::Pause(None)), at(seconds, Action::Resume)],
            ..Scenario::new(TABLE, spread(1000, 0..50))
        })
    };
    let run = paused_for(86_400);
    // The command itself takes a few calls to Storage.
    let mut times = run.calls.iter().map(|call| call.at.as_millis());
    assert!(!times.any(|at| (25_100..86_400_000).contains(&at)));
    assert!(run.calls_in(86_400..86_405) > 0);
    assert_eq!(run.delivered(), 1000);
    assert!(run.stats.get("wake-ups") <= paused_for(100).stats.get("wake-ups") + 5);
}

#[test]
fn a_pause_with_a_duration_ends_by_itself() {
    let hour = Some(Duration::from_secs(3600));
    let run = run_cleanly(Scenario {
        max_skew: Duration::from_secs(600),
        script: vec![at(0, Action::Pause(None)), at(100, Action::Pause(hour))],
        ..Scenario::new(TABLE, spread(100, 10..20))
    });
    assert!((3699..3708).contains(&run.calls[0].at.as_secs()));
    assert_eq!(run.delivered(), 100);
}

#[test]
fn a_message_that_a_stale_cache_holds_after_resume_is_released() {
    // The first message fills the cache. `resume` has released it before the second is held.
    let send_times = [10, 13].map(Duration::from_secs).to_vec();
    let run = run_cleanly(Scenario {
        instances: 1,
        script: vec![at(0, Action::Pause(None)), at(13, Action::Resume)],
        ..Scenario::new(TABLE, send_times)
    });
    assert_eq!((run.stats.get("holds"), run.delivered()), (2, 2));
}

#[test]
fn held_messages_are_parked_at_their_deadline_unless_paused() {
    let options = "{stateTable: 'requeue', breaker: {}, retry: {giveUpAfter: '1h'}}";
    let scenario = |script| Scenario {
        instances: 1,
        outages: vec![period(0..86_400)],
        script,
        ..Scenario::new(options, spread(1200, 0..10))
    };
    let run = run_cleanly(scenario(Vec::new()));
    assert_eq!(run.stats.get("messages that ended parked"), 1200);
    assert!((3550..3700).contains(&run.last_call_at()));

    // The hour is up only after the pause, which is timed or not.
    let day = Duration::from_secs(86_400);
    for script in [
        vec![at(60, Action::Pause(Some(day)))],
        vec![at(60, Action::Pause(None)), at(86_460, Action::Resume)],
    ] {
        assert_eq!(run_cleanly(scenario(script.clone())).delivered(), 1200);
        let run = run_cleanly(Scenario {
            outages: vec![period(0..200_000)],
            ..scenario(script)
        });
        assert_eq!(run.stats.get("messages that ended parked"), 1200);
        assert!((89_950..90_100).contains(&run.last_call_at()));
    }
}

#[test]
fn a_message_is_still_retried_after_pauses_that_outlast_its_deadline() {
    let options =
        "{stateTable: 'requeue', retry: {giveUpAfter: '1h', schedule: ['5m'], maxAttempts: 99}}";
    let pause = Action::Pause(Some(Duration::from_secs(7200)));
    let run = run_cleanly(Scenario {
        outages: vec![period(0..16_000)],
        script: vec![at(60, pause), at(7500, pause)],
        ..Scenario::new(options, spread(20, 0..10))
    });
    assert_eq!(run.delivered(), 20);
}

#[test]
fn removing_a_setting_releases_the_held_messages() {
    let limited = "{stateTable: 'requeue', rateLimit: '1/h'}";
    let other_table = "{stateTable: 'other'}";
    for (before, after) in [
        (BREAKER, TABLE),
        (BREAKER, "{}"),
        (BREAKER, other_table),
        (limited, TABLE),
        (limited, "{}"),
    ] {
        let run = run_cleanly(Scenario {
            instances: 3,
            outages: vec![period(0..600)],
            script: vec![at(600, Action::Deploy(after))],
            ..Scenario::new(before, spread(300, 0..10))
        });
        assert_eq!(run.delivered(), 300, "{before} to {after}");
        assert!(run.calls_in(600..700) > 280, "{before} to {after}");
    }
}

#[test]
fn clearing_the_queue_strands_nothing() {
    let scenario = |script| Scenario {
        instances: 3,
        outages: vec![period(0..600)],
        script,
        ..Scenario::new(BREAKER, spread(300, 0..10))
    };
    // Between two probes, the wake-up is the only message on the queue.
    let calls = run_cleanly(scenario(Vec::new())).calls;
    let cleared_at = calls
        .iter()
        .map(|it| it.at.as_secs())
        .find(|&at| at > 300)
        .unwrap()
        + 10;
    for repair in [Action::Sweep, Action::Resume] {
        let script = vec![at(cleared_at, Action::ClearQueue), at(3600, repair)];
        let run = run_cleanly(scenario(script));
        assert_eq!(run.calls_in(cleared_at..3600), 0);
        assert!(run.last_call_at() < 3660);
        assert_eq!(run.delivered(), 300);
    }
}

#[test]
fn the_next_message_replaces_a_wake_up_that_was_lost_during_a_release() {
    let script = vec![
        at(0, Action::Pause(None)),
        at(30, Action::Resume),
        at(30, Action::ClearQueue),
    ];
    let run = run_cleanly(Scenario {
        script,
        ..Scenario::new(TABLE, [spread(100, 10..20), spread(1, 600..601)].concat())
    });
    assert_eq!((run.calls_in(0..600), run.calls_in(600..640)), (0, 101));
}

#[test]
fn without_its_table_an_instance_has_a_breaker_and_a_rate_of_its_own() {
    let options = "{stateTable: 'requeue', breaker: {}, rateLimit: '10/s'}";
    let run = run_cleanly(Scenario {
        instances: 1,
        max_lifetime: None,
        outages: vec![period(0..600)],
        table_outages: vec![period(0..86_400)],
        ..Scenario::new(options, spread(500, 0..10))
    });
    assert!(run.calls_in(0..600) < 5 + 600 / 30 + 5);
    assert!(run.calls_per_window().1 <= 115);
    assert_eq!(run.stats.get("holds") + run.stats.get("wake-ups"), 0);
    assert_eq!(run.delivered(), 500);
}

#[test]
fn an_instance_that_has_seen_a_pause_keeps_it_while_the_table_is_down() {
    let run = run_cleanly(Scenario {
        instances: 1,
        max_lifetime: None,
        table_outages: vec![period(20..3000)],
        script: vec![at(0, Action::Pause(None)), at(3600, Action::Resume)],
        ..Scenario::new(TABLE, spread(100, 10..60))
    });
    assert_eq!((run.calls_in(0..3600), run.delivered()), (0, 100));
}

#[test]
fn an_earlier_table_error_does_not_let_a_batch_ignore_a_pause() {
    let send_times = [spread(1, 0..1), spread(16, 600..600)].concat();
    let run = run_cleanly(Scenario {
        instances: 1,
        max_lifetime: None,
        table_outages: vec![period(0..10)],
        script: vec![at(100, Action::Pause(None)), at(3600, Action::Resume)],
        ..Scenario::new(TABLE, send_times)
    });
    assert_eq!((run.calls_in(100..3600), run.delivered()), (0, 17));
}
