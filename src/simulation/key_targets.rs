//! Measures `concurrencyLimit` and keys against their targets, on 50 instances that come and go.
//!
//! `cargo test` runs a short case of each. The ignored tests print the tables in the docs.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use super::scenario::{Faults, Scenario, period, random_key, spread};
use super::world::{Run, run_cleanly};
use super::{in_parallel, run_worlds};

const CALL_TIME: Duration = Duration::from_millis(250);

pub(super) fn with_keys(limits: &str) -> String {
    format!("{{stateTable: 'requeue', keyFrom: '/key', {limits}}}")
}

/// Returns a run with 250 ms calls, which ends after `seconds`.
fn backlog(limits: &str, messages: u32, key_of: fn(usize) -> String, seconds: u64) -> Scenario {
    Scenario {
        key_of: Some(key_of),
        call_time: |_, _| CALL_TIME,
        ends_at: Some(Duration::from_secs(seconds)),
        ..Scenario::new(&with_keys(limits), spread(messages, 0..10))
    }
}

fn percent(part: usize, whole: usize) -> f64 {
    let number = |it: usize| f64::from(u32::try_from(it).unwrap());
    100.0 * number(part) / number(whole)
}

/// A world in which slots are scarce, and every fault comes often.
pub(super) fn crowded_world(seed: u64, messages: u32) -> Scenario {
    let mut rng = fastrand::Rng::with_seed(seed);
    let limits = match seed % 3 {
        0 => "concurrencyLimit: 4",
        1 => "perKey: {concurrencyLimit: 2}",
        _ => {
            "concurrencyLimit: 3, perKey: {concurrencyLimit: 1, overrides: {busy: {concurrencyLimit: 2}}}"
        }
    };
    let mut outage = || {
        let start = rng.u64(..600);
        period(start..start + rng.u64(..120))
    };
    Scenario {
        seed,
        key_of: Some(random_key),
        call_time: |serial, _| CALL_TIME * if serial % 40 == 0 { 119 } else { 1 },
        has_outputs: seed.is_multiple_of(4),
        max_skew: Duration::from_secs(600),
        table_outages: vec![outage(), outage()],
        faults: Some(Faults {
            rate: 0.002,
            storage_outages: vec![outage()],
        }),
        ..Scenario::new(&with_keys(limits), spread(messages, 0..120))
    }
}

#[test]
fn a_concurrency_limit_is_never_exceeded() {
    let (total, _) = run_worlds(3_000, crowded_world);
    total.assert_has(&[
        "calls that took the last slot",
        "kills at another await",
        "errors in a table outage",
        "lost slots",
    ]);
}

/// Returns how busy `slots` are, in percent, while `keys` have a backlog.
fn busy(limits: &str, slots: usize, key_of: fn(usize) -> String, has_outputs: bool) -> f64 {
    let messages = u32::try_from(slots * 4 * 130).unwrap();
    let run = run_cleanly(Scenario {
        has_outputs,
        ..backlog(limits, messages, key_of, 120)
    });
    percent(run.calls_in(20..120), slots * 4 * 100)
}

fn one_key(_: usize) -> String {
    "busy".to_owned()
}

fn two_keys(serial: usize) -> String {
    (serial % 2).to_string()
}

#[test]
fn a_backlog_keeps_the_slots_busy() {
    for limits in ["concurrencyLimit: 4", "perKey: {concurrencyLimit: 4}"] {
        let busy = busy(limits, 4, one_key, false);
        assert!(busy >= 85.0, "{limits}: {busy}%");
    }
}

#[test]
#[ignore = "prints a table for the docs; run it with --profile quick"]
fn table_of_busy_slots() {
    type Case = (&'static str, usize, fn(usize) -> String, bool);
    let cases: [Case; 12] = [
        ("concurrencyLimit: 1", 1, one_key, false),
        ("concurrencyLimit: 4", 4, one_key, false),
        ("concurrencyLimit: 20", 20, one_key, false),
        ("concurrencyLimit: 60", 60, one_key, false),
        (
            "concurrencyLimit: 20",
            20,
            |it| (it % 1000).to_string(),
            false,
        ),
        ("perKey: {concurrencyLimit: 2}", 2, one_key, false),
        ("perKey: {concurrencyLimit: 20}", 20, one_key, false),
        (
            "perKey: {concurrencyLimit: 2}",
            20,
            |it| (it % 10).to_string(),
            false,
        ),
        (
            "concurrencyLimit: 4, perKey: {concurrencyLimit: 2}",
            4,
            |it| (it % 3).to_string(),
            false,
        ),
        ("concurrencyLimit: 4, maxConcurrency: 4", 4, one_key, false),
        (
            "concurrencyLimit: 20, maxConcurrency: 4",
            20,
            one_key,
            false,
        ),
        ("concurrencyLimit: 4", 4, one_key, true),
    ];
    let results = in_parallel(cases.iter(), |&(limits, slots, key_of, outputs)| {
        busy(limits, slots, key_of, outputs)
    });
    for ((limits, slots, _, outputs), busy) in cases.iter().zip(&results) {
        println!("| `{limits}` | {slots} slots | outputs: {outputs} | {busy:.0}% |");
    }
    assert!(results[..10].iter().all(|&busy| busy >= 85.0));
}

/// The serial numbers from which the messages belong to the quiet keys.
const BURST: usize = 15_000;

/// Returns when each of the quiet keys' messages was sent, and how long it waited for its call.
pub(super) fn quiet_waits(options: &str, is_idle: bool, seconds: u64) -> Vec<(Duration, Duration)> {
    let first = if is_idle { 0 } else { BURST };
    let quiet = spread(u32::try_from(2 * (seconds - 20)).unwrap(), 20..seconds);
    let run = run_cleanly(Scenario {
        key_of: Some(if is_idle {
            |serial| (serial % 100).to_string()
        } else {
            |serial| {
                if serial < BURST {
                    one_key(serial)
                } else {
                    (serial % 100).to_string()
                }
            }
        }),
        call_time: |_, _| CALL_TIME,
        ends_at: Some(Duration::from_secs(
            seconds + 1800 * u64::from(!options.contains("keyFrom")) + 20,
        )),
        ..Scenario::new(
            options,
            [spread(u32::try_from(first).unwrap(), 0..10), quiet.clone()].concat(),
        )
    });
    quiet
        .iter()
        .copied()
        .zip(run.waits(first..first + quiet.len(), &quiet))
        .collect()
}

pub(super) fn percentile(waits: impl IntoIterator<Item = Duration>, percent: usize) -> Duration {
    let mut waits: Vec<_> = waits.into_iter().collect();
    waits.sort_unstable();
    waits[(waits.len() * percent).div_ceil(100) - 1]
}

/// Returns the quiet keys' 99th percentile in an idle app, and beside a key with over 10,000 held.
fn quiet_percentiles(limits: &str, seconds: u64) -> [Duration; 2] {
    let waits = |is_idle| quiet_waits(&with_keys(limits), is_idle, seconds);
    [true, false].map(|is_idle| percentile(waits(is_idle).into_iter().map(|(_, wait)| wait), 99))
}

#[test]
fn quiet_keys_do_not_wait_for_a_busy_one() {
    for limits in ["rateLimit: '10/s'", "concurrencyLimit: 4"] {
        let [idle, busy] = quiet_percentiles(limits, 70);
        assert!(
            busy <= idle + Duration::from_secs(2),
            "{limits}: {idle:?}, {busy:?}"
        );
    }
}

#[test]
#[ignore = "prints a table for the docs; run it with --profile quick"]
fn table_of_quiet_keys() {
    let cases = [
        "rateLimit: '5/s'",
        "rateLimit: '10/s'",
        "concurrencyLimit: 4",
        "perKey: {rateLimit: '10/s'}",
        "perKey: {concurrencyLimit: 2}",
        "concurrencyLimit: 4, rateLimit: '10/s', perKey: {concurrencyLimit: 2, rateLimit: '5/s'}",
    ];
    let results = in_parallel(cases.iter(), |limits| quiet_percentiles(limits, 320));
    for (limits, [idle, busy]) in cases.iter().zip(&results) {
        println!("| `{limits}` | {idle:.1?} | {busy:.1?} |");
    }
    assert!(
        results
            .iter()
            .all(|&[idle, busy]| busy <= idle + Duration::from_secs(2))
    );
}

/// Returns the smaller share of two keys, and how much of `per_second` one key gets alone.
fn shares(limits: &str, per_second: usize, has_outputs: bool) -> [f64; 2] {
    let messages = u32::try_from(per_second * 600).unwrap();
    // One key has four times the other's backlog, and all of it is older.
    let key_of = |serial: usize| serial.is_multiple_of(5).to_string();
    let run = |key_of| {
        run_cleanly(Scenario {
            has_outputs,
            ..backlog(limits, messages, key_of, 120)
        })
    };
    let both = run(key_of);
    let calls = both
        .calls
        .iter()
        .filter(|it| period(20..120).contains(&it.at));
    let small = percent(
        calls.filter(|it| it.serial % 5 == 0).count(),
        both.calls_in(20..120),
    );
    [
        small.min(100.0 - small),
        percent(run(one_key).calls_in(20..120), per_second * 100),
    ]
}

#[test]
fn two_keys_share_the_limit_and_one_gets_all_of_it() {
    for (limits, per_second, has_outputs) in [
        ("rateLimit: '10/s'", 10, false),
        ("rateLimit: '10/s'", 10, true),
        ("concurrencyLimit: 2", 8, false),
    ] {
        let [share, alone] = shares(limits, per_second, has_outputs);
        println!("{limits}, outputs: {has_outputs}: {share:.1}% of two, and {alone:.1}% alone");
        assert!(share >= 45.0 && alone >= 90.0);
    }
}

#[test]
fn keys_take_turns_when_a_call_outlasts_a_wake_up() {
    let run = run_cleanly(Scenario {
        call_time: |_, _| Duration::from_secs(25),
        ..backlog("concurrencyLimit: 1", 200, two_keys, 1100)
    });
    let even = run.calls.iter().filter(|it| it.serial % 2 == 0).count();
    assert!(
        (45.0..=55.0).contains(&percent(even, run.calls.len())),
        "{even}"
    );
    assert!(run.calls.len() >= 40, "{}", run.calls.len());
}

/// Sends a message a minute to each of `RECEIVERS` keys, of which a tenth hang for `HANG` seconds.
/// Returns the others' 99th percentile without and with that, and the calls to each dead one in each
/// `openFor` after the first ten minutes.
fn hanging<const RECEIVERS: u32, const HANG: u64>(timeout: &str) -> ([Duration; 2], f64) {
    let sent = spread(RECEIVERS * u32::try_from(HANG / 60).unwrap(), 0..HANG);
    let limits =
        format!("timeout: '{timeout}', perKey: {{breaker: {{failures: 5, openFor: '30s'}}}}");
    let run = |call_time| {
        run_cleanly(Scenario {
            key_of: Some(|serial| (serial % RECEIVERS as usize).to_string()),
            call_time,
            ..Scenario::new(&with_keys(&limits), sent.clone())
        })
    };
    let runs = [
        run(|_, _| CALL_TIME),
        run(|serial, at| {
            if serial % 10 == 0 && at.as_secs() < HANG {
                Duration::MAX
            } else {
                CALL_TIME
            }
        }),
    ];
    assert_eq!(runs[1].delivered(), sent.len() as u64);
    let others = |run: &Run| {
        let waits = run.waits(0..sent.len(), &sent).into_iter().enumerate();
        percentile(
            waits
                .filter(|(serial, _)| serial % 10 != 0)
                .map(|(_, wait)| wait),
            99,
        )
    };
    let late: Range<Duration> = period(600..HANG);
    let calls = runs[1]
        .calls
        .iter()
        .filter(|it| it.serial % 10 == 0 && late.contains(&it.at));
    let periods = usize::try_from(u64::from(RECEIVERS) / 10 * (HANG - 600) / 30).unwrap();
    (
        runs.each_ref().map(others),
        percent(calls.count(), periods) / 100.0,
    )
}

#[test]
fn receivers_that_hang_cost_the_others_nothing() {
    let ([healthy, beside_dead], calls) = hanging::<100, 1200>("5s");
    assert!(
        beside_dead < healthy.mul_f64(1.1),
        "{healthy:?}, {beside_dead:?}"
    );
    assert!((0.7..1.1).contains(&calls), "{calls}");
}

#[test]
#[ignore = "prints a table for the docs; run it with --profile quick"]
fn table_of_hanging_receivers() {
    let timeouts = ["5s", "30s"];
    for (timeout, ([healthy, beside_dead], calls)) in timeouts
        .iter()
        .zip(in_parallel(timeouts.iter(), |it| hanging::<1000, 3600>(it)))
    {
        println!("| {timeout} | {healthy:.2?} | {beside_dead:.2?} | {calls:.2} |");
        assert!(beside_dead < healthy.mul_f64(1.1) && calls < 1.1);
    }
}

/// Runs `messages` at 100 a second, each with a key of its own.
fn healthy(options: &str, messages: u32) -> Run {
    run_cleanly(Scenario {
        key_of: Some(|serial| serial.to_string()),
        ..Scenario::new(options, spread(messages, 0..u64::from(messages) / 100))
    })
}

fn assert_breakers_are_free(keys: u32) {
    let options = [
        "{stateTable: 'requeue'}".to_owned(),
        with_keys("perKey: {breaker: {}, adaptiveRate: true}"),
    ];
    let [without, with] = options.map(|options| healthy(&options, keys).stats);
    for event in [
        "state reads",
        "state writes",
        "wake-ups",
        "Storage operations",
    ] {
        println!(
            "{event}: {} without keys, {} with",
            without.get(event),
            with.get(event)
        );
        assert_eq!(with.get(event), without.get(event));
    }
    assert_eq!(with.get("state writes"), 0);
}

#[test]
fn healthy_keys_with_breakers_cost_nothing() {
    assert_breakers_are_free(3000);
}

#[test]
#[ignore = "prints figures for the docs; run it with --profile quick"]
fn table_of_healthy_keys() {
    assert_breakers_are_free(100_000);
}

#[test]
fn a_slot_that_is_always_free_costs_at_most_three_operations() {
    let operations = |limits| {
        let run = healthy(&with_keys(limits), 2000);
        assert_eq!(run.stats.get("holds"), 0, "{limits}");
        usize::try_from(run.stats.get("Storage operations")).unwrap()
    };
    let base = operations("");
    for (limits, scopes) in [
        ("concurrencyLimit: 1000", 1.0),
        ("concurrencyLimit: 500", 1.0),
        ("perKey: {concurrencyLimit: 2}", 1.0),
        ("concurrencyLimit: 1000, perKey: {concurrencyLimit: 2}", 2.0),
    ] {
        let more = percent(operations(limits) - base, 2000) / 100.0;
        println!("{limits}: {more:.2} more operations a message");
        assert!(more <= 3.0 * scopes);
    }
}

/// Holds messages at `rate`, and runs them as fast. Returns the calls a second, and the entities a
/// second in the busiest partition: on average, in its busiest 10 s, and in its busiest second.
fn partition_load(
    limits: &str,
    rate: u32,
    key_of: fn(usize) -> String,
    end: u32,
) -> (usize, [u64; 3]) {
    let seconds = 30..u64::from(end);
    let run = run_cleanly(Scenario {
        send_times: [
            spread(20 * rate, 0..10),
            spread((end - 10) * rate, 10..seconds.end),
        ]
        .concat(),
        ..backlog(limits, 0, key_of, seconds.end)
    });
    let busiest = |length: u64| {
        let starts = seconds.start..=seconds.end - length;
        let sums = run.load.values().flat_map(|load| {
            (starts.clone()).map(move |start| {
                load.range(start..start + length)
                    .map(|it| it.1)
                    .sum::<u64>()
            })
        });
        sums.max().unwrap() / length
    };
    let calls = run.calls_in(seconds.clone()) / usize::try_from(end - 30).unwrap();
    (calls, [seconds.end - seconds.start, 10, 1].map(busiest))
}

#[test]
fn a_partition_takes_250_held_messages_a_second() {
    let (calls, [_, entities, _]) = partition_load("rateLimit: '250/s'", 250, two_keys, 45);
    assert!(calls >= 235 && entities < 2000, "{calls}, {entities}");
}

#[test]
#[ignore = "prints a table for the docs; run it with --profile quick"]
fn table_of_partition_load() {
    type Case = (&'static str, u32, fn(usize) -> String);
    let cases: [Case; 7] = [
        ("rateLimit: '250/s'", 250, one_key),
        ("rateLimit: '250/s'", 250, |it| (it % 100).to_string()),
        ("concurrencyLimit: 70", 250, one_key),
        ("concurrencyLimit: 70", 250, |it| (it % 100).to_string()),
        ("perKey: {rateLimit: '25/s'}", 250, |it| {
            (it % 10).to_string()
        }),
        ("concurrencyLimit: 100", 350, |it| (it % 100).to_string()),
        ("rateLimit: '400/s'", 400, |it| (it % 100).to_string()),
    ];
    let loads = in_parallel(cases.iter(), |&(limits, rate, key_of)| {
        partition_load(limits, rate, key_of, 90)
    });
    for ((limits, rate, key_of), (calls, load)) in cases.iter().zip(loads) {
        let keys = (0..1000).map(key_of).collect::<BTreeSet<_>>().len();
        println!(
            "| `{limits}` | {keys} | {calls} | {} | {} | {} |",
            load[0], load[1], load[2]
        );
        assert!(*rate > 250 || load[1] < 2000);
    }
}
