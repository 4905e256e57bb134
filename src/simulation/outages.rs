//! Measures the cost of an API outage with three set-ups, for the table in
//! `docs/reference/performance.md`.

use std::time::Duration;

use super::scenario::{Scenario, period, spread};
use super::world::{self, Run};
use crate::time::HumanDuration;

const MESSAGES: u32 = 10_000;
const OPEN_FOR: u64 = 30;

#[derive(Clone, Copy)]
pub(super) enum SetUp {
    HostDefault,
    WithoutTable,
    WithTable,
}

impl SetUp {
    pub(super) const ALL: [Self; 3] = [Self::HostDefault, Self::WithoutTable, Self::WithTable];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::HostDefault => "the host's default retry",
            Self::WithoutTable => "requeue without a state table",
            Self::WithTable => "requeue with a state table",
        }
    }
}

/// One simulated outage. The messages arrive during its first 50 seconds.
pub(super) struct Outage {
    pub(super) seconds: u64,
    pub(super) run: Run,
}

impl Outage {
    pub(super) fn simulate(set_up: SetUp, seconds: u64) -> Self {
        let table = match set_up {
            SetUp::WithTable => "stateTable: 'requeue'",
            _ => "",
        };
        let options = format!("{{breaker: {{failures: 5, openFor: '{OPEN_FOR}s'}}, {table}}}");
        let mut scenario = Scenario::new(&options, spread(MESSAGES, 0..50));
        scenario.outages = vec![period(0..seconds)];
        if matches!(set_up, SetUp::HostDefault) {
            (scenario.options, scenario.queues) = (None, String::new());
        }
        let run = world::run_cleanly(scenario);
        Self { seconds, run }
    }

    pub(super) fn delivered(&self) -> u64 {
        self.run.stats.get("messages that ended delivered")
    }

    /// The host's poison messages expire during the simulation, but they were parked first.
    fn parked(&self) -> u64 {
        let stats = &self.run.stats;
        stats.get("messages that ended parked") + stats.get("messages that expired")
    }

    /// Returns the number of calls in the outage's first minute, and in the rest of it.
    fn calls_while_down(&self) -> [u64; 2] {
        [period(0..60), period(60..self.seconds)].map(|part| {
            let calls = self.run.calls.iter();
            calls.filter(|call| part.contains(&call.at)).count() as u64
        })
    }

    /// Returns the time from the API's return until the last message was delivered.
    fn time_to_drain(&self) -> Option<Duration> {
        let last = self.run.calls.iter().rfind(|call| call.succeeded)?;
        Some(Duration::from_secs(last.at.as_secs() + 1 - self.seconds))
    }

    fn operations_per_message(&self) -> f64 {
        let operations = u32::try_from(self.run.stats.get("Storage operations")).unwrap();
        f64::from(operations) / f64::from(MESSAGES)
    }
}

fn assert_meets_the_targets(seconds: u64) {
    let outage = Outage::simulate(SetUp::WithTable, seconds);
    assert_eq!((outage.delivered(), outage.parked()), (MESSAGES.into(), 0));
    assert_eq!(outage.run.stats.get("repeated successes"), 0);
    let [_, probes] = outage.calls_while_down();
    let periods = (seconds - 60) / OPEN_FOR;
    assert!((periods * 9 / 10..=periods).contains(&probes), "{probes}");
    let time_to_drain = outage.time_to_drain().unwrap();
    assert!(time_to_drain.as_secs() < 120, "{time_to_drain:?}");
    let operations = outage.operations_per_message();
    assert!(operations < 15.0, "{operations}");
}

#[test]
fn a_state_table_meets_the_targets_for_a_minute_and_an_hour() {
    assert_meets_the_targets(60);
    assert_meets_the_targets(3600);
}

#[test]
fn a_state_table_meets_the_targets_for_a_day() {
    assert_meets_the_targets(86_400);
}

#[test]
fn failed_probes_use_no_attempts_without_a_table_either() {
    // One instance makes about 2,880 probes in a day, which is more than these messages' attempts.
    let options = "{breaker: {failures: 5, openFor: '30s'}}";
    let run = world::run_cleanly(Scenario {
        instances: 1,
        max_lifetime: None,
        outages: vec![period(0..86_400)],
        ..Scenario::new(options, spread(10, 0..50))
    });
    assert!(run.stats.get("failed probes") > 200);
    assert_eq!(run.stats.get("messages that ended delivered"), 10);
}

#[test]
#[ignore = "prints a table for the docs; run it with --profile quick"]
fn table() {
    println!(
        "| Outage | Set-up | Delivered | Parked | Calls in the first minute | Later calls \
         | Time to drain | Operations a message | Largest queue while down | Largest queue |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|--:|--:|");
    for (length, seconds) in [("1 minute", 60), ("1 hour", 3600), ("1 day", 86_400)] {
        for set_up in SetUp::ALL {
            let outage = Outage::simulate(set_up, seconds);
            let [early_calls, later_calls] = outage.calls_while_down();
            let drain = outage.time_to_drain();
            println!(
                "| {length} | {} | {} | {} | {early_calls} | {later_calls} | {} | {:.1} | {} | {} |",
                set_up.name(),
                outage.delivered(),
                outage.parked(),
                drain.map_or(String::new(), |it| HumanDuration(it).to_string()),
                outage.operations_per_message(),
                outage.run.stats.get("queue length in an outage"),
                outage.run.stats.get("queue length"),
            );
        }
    }
}

/// The drain is slowest if the API returns just after a probe has failed.
#[test]
#[ignore = "prints a figure for the docs; run it with --profile quick"]
fn slowest_drain() {
    let drain = |seconds| Outage::simulate(SetUp::WithTable, seconds).time_to_drain();
    let slowest = (600..=600 + 2 * OPEN_FOR).filter_map(drain).max().unwrap();
    println!("the slowest drain took {}", HumanDuration(slowest));
    assert!(slowest.as_secs() < 120);
}
