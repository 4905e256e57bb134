//! Compares the breaker with none, against APIs that are half up, for the table in
//! `docs/reference/performance.md`.

use std::fmt;
use std::time::Duration;

use super::in_parallel;
use super::scenario::{BREAKER, Scenario, TABLE, period, spread};
use super::world::{Run, run_cleanly};

const SECONDS: u32 = 600;

#[derive(Clone, Copy)]
enum Api {
    /// Fails this percentage of its calls at random.
    Fails(u8),
    /// Is up for the first half of each period of this many seconds, and down for the second.
    Flaps(u32),
}

impl fmt::Display for Api {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fails(percent) => write!(f, "Fails {percent}% at random"),
            Self::Flaps(period) => write!(f, "Flaps with a period of {period} s"),
        }
    }
}

impl Api {
    fn run(self, options: &str, per_second: u32, instances: usize) -> Run {
        let mut scenario = Scenario {
            instances,
            ends_at: Some(Duration::from_secs(SECONDS.into())),
            ..Scenario::new(options, spread(per_second * SECONDS, 0..SECONDS.into()))
        };
        match self {
            Self::Fails(percent) => scenario.failure_rate = f64::from(percent) / 100.0,
            Self::Flaps(seconds) => {
                let period = Duration::from_secs(seconds.into());
                let down = |n| period * n + period / 2..period * (n + 1);
                scenario.outages = (0..=SECONDS / seconds).map(down).collect();
            }
        }
        run_cleanly(scenario)
    }

    /// Returns the deliveries as a percentage of those without a breaker, if they meet the targets.
    fn compare(self, per_second: u32, instances: usize) -> Result<usize, String> {
        let [with, without] = [BREAKER, TABLE].map(|it| self.run(it, per_second, instances));
        let percent = 100 * with.successes() / without.successes();
        let target = match self {
            Self::Flaps(31..) => 70,
            _ => 90,
        };
        let alerts = with.stats.get("alerts");
        let is_met = percent >= target && alerts <= 1;
        is_met.then_some(percent).ok_or_else(|| {
            format!("{self}, {per_second}/s, {instances} instances: {percent}%, {alerts} alerts")
        })
    }
}

#[test]
fn the_breaker_is_not_much_worse_than_none() {
    for api in [Api::Fails(50), Api::Flaps(10), Api::Flaps(120)] {
        assert_eq!(api.compare(5, 3).err(), None);
    }
}

#[test]
#[ignore = "prints a table for the docs; run it with --profile quick"]
fn table() {
    let apis = [10, 30, 50].map(Api::Fails).into_iter();
    let apis = apis.chain([2, 3, 5, 10, 20, 30, 45, 60, 90, 120].map(Api::Flaps));
    let rows = in_parallel(apis, |api| {
        let loads = [(5, 1), (5, 3), (5, 50), (100, 1), (100, 3), (100, 50)];
        let cells = loads.map(|(per_second, instances)| api.compare(per_second, instances));
        (api, cells)
    });
    for (api, cells) in &rows {
        let cells = (cells.clone()).map(|it| it.map_or_else(|miss| miss, |it| format!("{it}%")));
        println!("| {api} | {} |", cells.join(" | "));
    }
    assert!(rows.iter().flat_map(|(_, cells)| cells).all(Result::is_ok));
}

#[test]
fn an_outage_after_many_blips_still_opens_the_breaker_and_alerts() {
    let blips = (0..20).map(|n| period(20 * n..20 * n + 10));
    let run = run_cleanly(Scenario {
        instances: 1,
        max_lifetime: None,
        outages: blips.chain([period(400..2000)]).collect(),
        ..Scenario::new(BREAKER, spread(10_000, 0..1000))
    });
    assert!(run.calls_in(465..2000) < 70);
    assert_eq!((run.delivered(), run.stats.get("alerts")), (10_000, 2));
}

/// Returns the seconds from the start of a blip of 3 s until the last message has been released.
/// Those that failed in the blip wait for their retry, as they would without a breaker.
fn length_of_a_blip(per_second: u32, instances: usize, start: u64) -> f64 {
    let send_times = spread(per_second * 60, 0..60);
    let run = run_cleanly(Scenario {
        seed: start,
        instances,
        outages: vec![period(start..start + 3)],
        ..Scenario::new(BREAKER, send_times.clone())
    });
    assert_eq!(run.successes(), send_times.len());
    let mut is_called = vec![false; send_times.len()];
    // An idle host takes up to 2 s to notice a message.
    let late = run.calls.iter().filter(|call| {
        let is_first = !std::mem::replace(&mut is_called[call.serial], true);
        is_first && call.at > send_times[call.serial] + Duration::from_millis(2500)
    });
    let end = late.last().map_or(Duration::ZERO, |call| call.at);
    end.saturating_sub(Duration::from_secs(start)).as_secs_f64()
}

#[test]
fn a_blip_of_three_seconds_is_over_within_ten() {
    for (per_second, instances) in [(5, 1), (100, 3), (100, 50)] {
        let lengths = [20, 21, 22, 23].map(|at| length_of_a_blip(per_second, instances, at));
        println!("{per_second}/s, {instances} instances: {lengths:.1?} s");
        assert!(lengths.iter().all(|&seconds| seconds <= 10.0));
    }
}
