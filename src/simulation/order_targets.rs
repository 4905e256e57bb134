//! Runs ordered keys through every fault, and measures them against their targets.

use std::time::Duration;

use super::duplicates::some_copies;
use super::key_targets::{crowded_world, with_keys};
use super::run_worlds;
use super::scenario::{Action, Scenario, period, spread};
use super::world::{DAY, Run, run_cleanly};

const ORDERED: &str = "perKey: {ordered: true}";
const SEQUENCED: &str = "perKey: {ordered: true, sequenceFrom: '/number'}";

/// The first sequence number of the random worlds, which a `f64` cannot tell from the next.
const FIRST: u64 = 1 << 60;

/// Numbers each key's messages from `first`, and reverses each run of `shuffled` of them.
fn numbered(scenario: Scenario, first: u64, shuffled: usize) -> Scenario {
    let mut serials: Vec<_> = (0..scenario.send_times.len()).collect();
    let key_of = scenario.key_of.unwrap();
    serials.sort_by_key(|&serial| key_of(serial));
    let mut numbers = vec![0; serials.len()];
    for of_key in serials.chunk_by(|a, b| key_of(*a) == key_of(*b)) {
        let in_order = of_key.chunks(shuffled).flat_map(|run| run.iter().rev());
        for (number, &serial) in (first..).zip(in_order) {
            numbers[serial] = number;
        }
    }
    Scenario {
        numbers,
        ..scenario
    }
}

/// A random world or a crowded one, with ordered keys.
fn random_world(seed: u64, messages: u32) -> Scenario {
    let world = match seed % 4 {
        0 => crowded_world(seed / 4, messages),
        // These seeds have keys.
        _ => Scenario::random(6 * seed + 2, messages),
    };
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut pick = |choices: &[&'static str]| rng.choice(choices).copied().unwrap();
    let sequence = pick(&["", "waitForGap: '15m',", "waitForGap: '2h',"]);
    let mut per_key = [
        "perKey: {ordered: true,",
        sequence,
        pick(&["", "", "onPark: 'continue',"]),
    ]
    .concat();
    if !sequence.is_empty() {
        per_key = format!("{per_key} sequenceFrom: '/number', firstSequence: '{FIRST}',");
    }
    let detection = pick(&["", "", "duplicateDetection: '60d',"]);
    let mut options = world.options.clone().unwrap();
    if !options.contains("perKey") {
        options = options.replacen('{', "{perKey: {},", 1);
    }
    let options = options
        .replacen("perKey: {", &per_key, 1)
        .replacen('{', &format!("{{idFrom: '/id', {detection}"), 1)
        // One message would keep its key waiting until the faults are over.
        .replace("'4h', '9d'", "'10m', '1h'");
    let world = Scenario {
        seed,
        options: Some(options),
        id_of: Some(|serial| format!("é/{serial}")),
        copies_of: if detection.is_empty() && sequence.is_empty() {
            |_| Vec::new()
        } else {
            some_copies
        },
        has_outputs: false,
        ..world
    };
    numbered(world, FIRST, rng.usize(1..5))
}

#[test]
fn no_message_passes_another() {
    let (total, worlds) = run_worlds(6_000, random_world);
    if worlds >= 12 {
        total.assert_has(&[
            "ordered starts amid faults",
            "keys paused for a parked message",
            "gaps skipped",
            "messages parked as out of order",
            "dropped duplicates",
            "replayed",
            "discarded",
            "retried",
            "cancelled",
            "pauses of a key",
            "failed probes",
            "errors in a table outage",
            "kills at another await",
        ]);
    }
}

fn one_key(keys: &str, send_times: Vec<Duration>) -> Scenario {
    let scenario = Scenario {
        key_of: Some(|_| "busy".to_owned()),
        ..Scenario::new(&with_keys(keys), send_times)
    };
    numbered(scenario, 1, 1)
}

fn serials(run: &Run) -> Vec<usize> {
    run.calls.iter().map(|it| it.serial).collect()
}

fn per_second(run: &Run) -> f64 {
    let time = run.calls.last().unwrap().at.saturating_sub(run.calls[0].at);
    f64::from(u32::try_from(run.calls.len()).unwrap()) / time.as_secs_f64()
}

#[test]
fn one_key_with_a_backlog_runs_twenty_messages_a_second() {
    for keys in [ORDERED, SEQUENCED] {
        let run = run_cleanly(Scenario {
            call_time: |_, _| Duration::ZERO,
            ..one_key(keys, spread(3000, 0..10))
        });
        let pauses = run
            .calls
            .windows(2)
            .map(|it| it[1].at.saturating_sub(it[0].at));
        let longest = pauses.skip(100).max().unwrap();
        println!(
            "{keys}: {:.1}/s, and at most {longest:?} between two",
            per_second(&run)
        );
        assert!(run.calls.len() == 3000 && per_second(&run) >= 20.0);
        assert!(longest < Duration::from_millis(500));
    }
}

#[test]
fn a_message_that_runs_at_once_costs_fewer_than_fourteen_operations() {
    let operations = |keys| {
        let scenario = Scenario {
            key_of: Some(|serial| serial.to_string()),
            ..Scenario::new(&with_keys(keys), spread(1000, 0..1000))
        };
        (run_cleanly(numbered(scenario, 1, 1)).stats).get("Storage operations")
    };
    let without = operations("perKey: {}");
    for keys in [ORDERED, SEQUENCED] {
        let more = operations(keys) - without;
        println!("{keys}: {more} more operations for 1,000 messages");
        assert!(more < 14_000);
    }
}

#[test]
fn limits_do_not_slow_an_ordered_key_below_themselves() {
    for (keys, least) in [
        ("perKey: {ordered: true, rateLimit: '5/s'}", 4.0),
        ("rateLimit: '5/s', perKey: {ordered: true}", 4.0),
        ("concurrencyLimit: 1, perKey: {ordered: true}", 6.0),
    ] {
        let run = run_cleanly(one_key(keys, spread(500, 0..10)));
        assert!(per_second(&run) >= least, "{keys}: {}", per_second(&run));
    }
}

#[test]
fn many_ordered_keys_keep_scarce_slots_busy() {
    let run = run_cleanly(Scenario {
        key_of: Some(|serial| (serial % 300).to_string()),
        call_time: |_, _| Duration::from_secs(1),
        ..Scenario::new(
            &with_keys(&format!("concurrencyLimit: 4, {ORDERED}")),
            spread(900, 0..10),
        )
    });
    assert!(per_second(&run) >= 3.0, "{}", per_second(&run));
}

/// Message 0 waits for a day, with `backlog` others behind it. 999 other keys have 3 messages each.
fn stuck_key(backlog: u32, is_bad: fn(usize) -> bool) -> (Run, Vec<Duration>) {
    let others = spread(2997, 600..900);
    let keys = "retry: {schedule: ['1d'], jitter: 0}, perKey: {ordered: true, onPark: 'continue'}";
    let sent = [
        spread(1, 0..1),
        spread(2997, 600..900),
        spread(backlog, 900..1000),
    ]
    .concat();
    let run = run_cleanly(Scenario {
        key_of: Some(|serial| {
            if (1..2998).contains(&serial) {
                1 + serial % 999
            } else {
                0
            }
            .to_string()
        }),
        is_bad,
        ends_at: Some(2 * DAY),
        ..Scenario::new(&with_keys(keys), sent)
    });
    let mut waits = run.waits(1..2998, &others);
    waits.sort();
    (run, waits)
}

#[test]
fn a_stuck_key_delays_no_other_and_costs_nothing() {
    let (_, healthy) = stuck_key(0, |_| false);
    let (run, waits) = stuck_key(5000, |serial| serial == 0);
    println!(
        "the longest wait is {:?}, and {:?} without a stuck key",
        waits.last(),
        healthy.last()
    );
    assert!(waits[2996] <= healthy[2996] + Duration::from_millis(100));
    let while_stuck = run
        .load
        .values()
        .flat_map(|seconds| seconds.range(1100..86_400));
    assert_eq!(while_stuck.count(), 0);
    assert_eq!(run.calls_for(2998..7998, 0..86_400), 0);
    assert_eq!(run.calls_for(2998..7998, 86_400..87_400), 5000);
}

#[test]
fn waiting_behind_others_counts_toward_no_deadline() {
    let keys =
        format!("retry: {{giveUpAfter: '1m', maxAttempts: 2}}, rateLimit: '1/s', {SEQUENCED}");
    let run = run_cleanly(Scenario {
        outages: vec![period(400..402)],
        ..one_key(&keys, spread(600, 0..5))
    });
    assert_eq!((run.delivered(), run.calls.len()), (600, 601));
}

/// Number 1 is sent at `late`, and number 2 at once.
fn with_gap(late: u64, change: impl FnOnce(&mut Scenario)) -> Run {
    let mut scenario = one_key(SEQUENCED, vec![Duration::ZERO, Duration::from_secs(late)]);
    scenario.numbers.reverse();
    change(&mut scenario);
    run_cleanly(scenario)
}

#[test]
fn a_gap_is_waited_for_and_then_skipped() {
    assert_eq!(serials(&with_gap(890, |_| ())), [1, 0]);
    let run = with_gap(2000, |_| ());
    assert_eq!(serials(&run), [0]);
    assert!((900..920).contains(&run.delivered_at(0)), "{:?}", run.calls);
    assert_eq!(run.stats.get("messages parked as out of order"), 1);
}

#[test]
fn a_gap_is_skipped_on_a_queue_that_lags() {
    // Numbers 2 to 6 of one key come among more messages than the one instance keeps up with.
    let mut scenario = Scenario {
        key_of: Some(|serial| if serial < 5 { 0 } else { serial }.to_string()),
        call_time: |_, _| Duration::from_secs(10),
        instances: 1,
        max_lifetime: None,
        ..Scenario::new(
            &with_keys("perKey: {ordered: true, sequenceFrom: '/number', waitForGap: '1m'}"),
            [spread(5, 10..100), spread(200, 0..1), spread(7000, 0..3000)].concat(),
        )
    };
    scenario.numbers = (2..7).chain(vec![1; 7200]).collect();
    let run = run_cleanly(scenario);
    assert!(run.delivered_at(0) < 2000, "{}", run.delivered_at(0));
}

#[test]
fn pauses_and_outages_do_not_count_toward_a_gap() {
    let (start, hour) = (Duration::from_secs(100), Some(DAY / 24));
    let scripts = [
        vec![(start, Action::Pause(hour))],
        vec![(start, Action::PauseKey("busy", hour))],
        vec![
            (start, Action::Pause(None)),
            (start + DAY / 24, Action::Resume),
        ],
    ];
    let mut runs = Vec::from(scripts.map(|script| with_gap(9000, |it| it.script = script)));
    runs.push(with_gap(9000, |it| {
        it.table_outages = vec![period(100..3700)];
    }));
    for run in runs {
        assert!(
            (4500..4700).contains(&run.delivered_at(0)),
            "{:?}",
            run.calls
        );
    }
}

#[test]
fn an_outage_holds_each_key_without_polling_and_uses_few_attempts() {
    let keys = format!("breaker: {{}}, retry: {{maxAttempts: 5}}, {ORDERED}");
    let run = run_cleanly(Scenario {
        key_of: Some(|serial| (serial % 500).to_string()),
        outages: vec![period(0..7200)],
        ..Scenario::new(&with_keys(&keys), spread(2000, 0..1000))
    });
    assert_eq!(run.delivered(), 2000);
    assert!(run.calls_in(1000..7200) < 300 && run.calls_in(7200..7230) < 300);
    assert!(run.stats.get("wake-ups") < 4000, "{}", run.stats);
}

#[test]
fn the_sweep_or_resume_restarts_a_key_whose_wake_up_is_lost() {
    for action in [Action::Sweep, Action::Resume, Action::ResumeKey("busy")] {
        let run = run_cleanly(Scenario {
            outages: vec![period(0..60)],
            script: vec![(DAY / 100, Action::ClearQueue), (DAY, action)],
            ..one_key(
                &format!("retry: {{schedule: ['1h']}}, {SEQUENCED}"),
                spread(5, 0..50),
            )
        });
        assert_eq!(run.calls_in(60..86_400), 0);
        assert_eq!(run.calls_in(86_400..86_500), 5);
        assert_eq!(serials(&run), [0, 0, 1, 2, 3, 4]);
    }
}

#[test]
fn turning_order_off_strands_nothing() {
    let stuck = ["retry: {schedule: ['1h']}", "retry: {maxAttempts: 1}"];
    let later = [
        "{stateTable: 'requeue', keyFrom: '/key', retry: {maxAttempts: 2}}",
        "{stateTable: 'requeue', retry: {maxAttempts: 2}}",
        "{stateTable: 'requeue', keyFrom: '/key', perKey: {ordered: true, onPark: 'continue'}}",
        "{stateTable: 'other', keyFrom: '/key', perKey: {ordered: true}}",
        "{}",
    ];
    for (retry, options) in stuck
        .into_iter()
        .flat_map(|it| later.map(|options| (it, options)))
    {
        let (parks, keeps_table) = (retry.contains("maxAttempts"), options.contains("'requeue'"));
        // As with any pause, the key has to be resumed before its table is removed.
        let resume = (parks && !keeps_table).then_some((DAY / 200, Action::ResumeKey("busy")));
        let deploy = [(DAY / 100, Action::Deploy(options)), (DAY, Action::Sweep)];
        let run = run_cleanly(Scenario {
            outages: vec![period(0..60)],
            script: resume.into_iter().chain(deploy).collect(),
            ..one_key(&format!("{retry}, {SEQUENCED}"), spread(20, 0..200))
        });
        assert_eq!(
            run.delivered(),
            20 - u64::from(parks),
            "{retry} and then {options}"
        );
    }
}
