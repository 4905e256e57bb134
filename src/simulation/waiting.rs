//! Races operators against deliveries, releases and each other. There are no faults, so nothing
//! else can cause a duplicate.

use std::time::Duration;

use super::scenario::{Action, Scenario, period, spread};
use super::world::{Stats, run_cleanly};

const MESSAGES: u32 = 1500;

/// Runs an outage of a minute, while operators retry and cancel all the time.
fn race(options: &str, seed: u64, seconds: std::ops::Range<u64>) -> Stats {
    let times = spread(300, seconds).into_iter();
    let run = run_cleanly(Scenario {
        seed,
        instances: 5,
        outages: vec![period(0..60)],
        script: times.map(|at| (at, Action::RetryAndCancel)).collect(),
        ..Scenario::new(options, spread(MESSAGES, 0..50))
    });
    let count = |event| run.stats.get(event);
    assert_eq!(count("repeated successes"), 0);
    assert_eq!(count("cancelled copies of delivered messages"), 0);
    assert_eq!(count("copies that ended cancelled"), count("cancelled"));
    assert_eq!(
        count("messages that ended delivered") + count("cancelled"),
        u64::from(MESSAGES)
    );
    assert_eq!(count("index rows left"), 0);
    run.stats
}

#[test]
fn a_retry_makes_no_duplicate_and_a_cancelled_retry_never_runs() {
    let options =
        "{stateTable: 'requeue', retry: {maxAttempts: 999, firstDelay: '10s', factor: 1}}";
    let stats = race(options, 1, 45..65);
    for event in ["retried", "cancelled", "skipped cancellations"] {
        assert!(stats.get(event) > 10, "{stats}");
    }
}

#[test]
fn a_held_message_is_either_cancelled_or_released() {
    let options = "{stateTable: 'requeue', breaker: {openFor: '5s'}, rampUp: {from: '20/s'}}";
    for seed in 1..4 {
        let stats = race(options, seed, 60..90);
        assert!(stats.get("cancelled") > 100, "{stats}");
        assert!(stats.get("lost claims") > 10, "{stats}");
    }
}

#[test]
fn a_sweep_deletes_the_rows_of_a_cleared_queue() {
    let rows_left = |script: &[Action]| {
        let scenario = Scenario {
            outages: vec![period(0..60)],
            script: (100..)
                .map(Duration::from_secs)
                .zip(script.to_vec())
                .collect(),
            ..Scenario::new(
                "{stateTable: 'requeue', retry: {schedule: ['1d']}}",
                spread(70, 0..9),
            )
        };
        super::world::run(scenario).stats.get("index rows left")
    };
    assert_eq!(rows_left(&[Action::ClearQueue]), 70);
    assert_eq!(rows_left(&[Action::ClearQueue, Action::Sweep]), 0);
}
