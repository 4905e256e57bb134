//! Measures the cost of an API outage with three configurations, for the table in
//! `docs/guarantees.md`.

use std::time::Duration;

use super::world::{self, Scenario, Stats};
use crate::util::time::HumanDuration;

const CONFIGURATIONS: [(&str, Option<&str>); 3] = [
    ("the host's default retry", None),
    ("requeue's defaults", Some("{}")),
    (
        "requeue with a breaker",
        Some("{breaker: {failures: 5, openFor: '30s'}}"),
    ),
];

/// Simulates one outage. The messages arrive during its first minute.
fn simulate(messages: usize, outage: Duration, options: Option<&str>) -> Stats {
    let queues = if options.is_some() {
        "visibilityTimeout: '30s', maxDequeueCount: 10"
    } else {
        ""
    };
    let (stats, violations) = world::run(Scenario {
        seed: 1,
        messages,
        send_period: Duration::from_secs(50),
        instances: 2,
        options: options.map(str::to_owned),
        queues: queues.to_owned(),
        outages: vec![Duration::ZERO..outage],
        faults: None,
    });
    assert_eq!(violations, [""; 0]);
    stats
}

#[test]
fn only_a_breaker_survives_a_one_day_outage() {
    let delivered = |hours: u64| {
        CONFIGURATIONS.map(|(_, options)| {
            simulate(200, Duration::from_secs(hours * 3600), options)
                .get("messages that ended delivered")
        })
    };
    assert_eq!(delivered(1), [0, 200, 200]);
    // Each probe uses an attempt, and a day has 2,880 probes. With only 200 messages, a few of them
    // run out of attempts.
    assert!(matches!(delivered(24), [0, 0, 180..=200]));
}

#[test]
#[ignore = "prints a table for the docs; run it with --release"]
fn table() {
    println!(
        "| Outage | Set-up | Delivered | Parked | Calls to the API | Storage operations \
         | Time to drain |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|");
    for (outage, seconds) in [("1 minute", 60), ("1 hour", 3600), ("1 day", 86_400)] {
        for (name, options) in CONFIGURATIONS {
            let stats = simulate(10_000, Duration::from_secs(seconds), options);
            let delivered = stats.get("messages that ended delivered");
            let parked =
                stats.get("messages that ended parked") + stats.get("messages that expired");
            assert_eq!(delivered + parked, 10_000);
            let calls = stats.get("calls to the API");
            let operations = stats.get("Storage operations");
            let drain = HumanDuration(Duration::from_secs(stats.get("seconds to drain")));
            println!(
                "| {outage} | {name} | {delivered} | {parked} | {calls} | {operations} | {drain} |"
            );
        }
    }
}
