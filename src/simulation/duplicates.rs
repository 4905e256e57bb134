//! Checks guarantee 10, and measures `duplicateDetection` and `history` against their targets.

use std::time::Duration;

use super::ledger::Ledger;
use super::run_worlds;
use super::scenario::{Scenario, period, spread};
use super::world::{DAY, Run, World, run_cleanly};
use crate::engine::{Disposition, Report};
use crate::messages::Record;

/// A step can start this long after its lease was taken, when the success was not yet recorded.
const START_TIME: Duration = Duration::from_secs(10);

impl Ledger {
    pub(super) fn note_recorded_success(&mut self, world: &World, record: &Record) {
        let message = (self.messages.iter_mut()).find(|it| Some(it.digest) == record.payload);
        message.unwrap().recorded_success = Some(world.elapsed());
    }
}

fn window(world: &World) -> Option<Duration> {
    let deployed = world.deployed.lock().queue_functions[0]
        .policy
        .retention
        .duplicates;
    world.function().policy.retention.duplicates.and(deployed)
}

pub(super) fn check_start(world: &World, serial: usize) {
    let Some(window) = window(world) else { return };
    let (record, now) = (&world.ledger.lock().messages[serial], world.elapsed());
    let remembered = START_TIME..window.saturating_sub(Duration::from_secs(60));
    let age = record.recorded_success.map(|at| now.saturating_sub(at));
    world.check(10, age.is_none_or(|age| !remembered.contains(&age)), || {
        format!("{serial} ran again {age:?} after its success was recorded")
    });
    world.check(10, record.running_until <= now, || {
        format!("two copies of {serial} ran at once at {now:?}")
    });
}

/// A message may be dropped only if its work is done.
pub(super) fn check_report(world: &World, report: &Report) {
    if matches!(report.disposition, Ok(Disposition::Duplicate)) {
        world.count("dropped duplicates", 1);
        let is_done = world
            .ledger
            .lock()
            .with_id(&report.id)
            .any(|it| it.successes > 0);
        world.check(1, is_done, || {
            format!("{} was dropped, and never done", report.id)
        });
    }
}

/// Sends every third message again at once, and every seventh hours later.
pub(super) fn some_copies(serial: usize) -> Vec<Duration> {
    let copies = [(3, Duration::ZERO), (7, DAY / 5)].into_iter();
    copies
        .filter(|(every, _)| serial.is_multiple_of(*every))
        .map(|(_, delay)| delay)
        .collect()
}

/// A random world with `duplicateDetection`, in which some different messages share an id.
fn random_world(seed: u64, messages: u32) -> Scenario {
    // These seeds have a state table, and every second one has keys.
    let world = Scenario::random(3 * seed + 1, messages);
    let window = if seed.is_multiple_of(5) { "3h" } else { "60d" };
    let keys = format!("{{idFrom: '/id', duplicateDetection: '{window}', historyIndex: '/key', ");
    Scenario {
        seed,
        options: world.options.as_ref().map(|it| it.replacen('{', &keys, 1)),
        id_of: Some(|serial| format!("é/{}", serial - usize::from(serial % 60 == 59))),
        copies_of: some_copies,
        has_outputs: false,
        ..world
    }
}

#[test]
fn only_a_copy_of_finished_work_is_dropped() {
    let (total, worlds) = run_worlds(4_000, random_world);
    if worlds >= 8 {
        total.assert_has(&[
            "dropped duplicates",
            "copies that found a lease",
            "conflicting ids",
        ]);
    }
}

fn with_copies(keys: &str, copies_of: fn(usize) -> Vec<Duration>) -> Run {
    let options = format!("{{stateTable: 'requeue', idFrom: '/id', {keys}}}");
    run_cleanly(Scenario {
        id_of: Some(|serial| serial.to_string()),
        copies_of,
        ..Scenario::new(&options, spread(1000, 0..100))
    })
}

#[test]
fn a_message_that_is_sent_three_times_runs_once() {
    let copies = |_| vec![Duration::ZERO, DAY / 2];
    assert_eq!(with_copies("", copies).calls.len(), 3000);
    let run = with_copies("duplicateDetection: '24h'", copies);
    assert_eq!((run.calls.len(), run.delivered()), (1000, 1000));
    assert_eq!(run.stats.get("dropped duplicates"), 2000);
    assert_eq!(run.harm(), 0);
}

#[test]
fn a_message_runs_again_after_the_window() {
    let run = with_copies("duplicateDetection: '1h', history: '7d'", |_| vec![DAY / 2]);
    assert_eq!(run.calls.len(), 2000);
}

#[test]
fn each_setting_costs_its_operations_and_no_more() {
    let both = "history: '7d', duplicateDetection: '1d'";
    for (keys, operations) in [
        ("", 0),
        ("history: '7d'", 1),
        ("history: '7d', historyIndex: '/n'", 2),
        ("duplicateDetection: '1d'", 3),
        (both, 3),
        (&format!("{both}, historyIndex: '/n'"), 4),
    ] {
        let run = with_copies(keys, |_| Vec::new());
        assert_eq!(
            run.stats.get("operations on records"),
            1000 * operations,
            "{keys}"
        );
    }
    let run = with_copies(both, |_| vec![DAY / 2]);
    assert_eq!(run.stats.get("operations on records"), 1000 * (3 + 2));
}

#[test]
fn an_outage_of_the_table_runs_nothing_and_uses_no_attempt() {
    let options = "{stateTable: 'requeue', duplicateDetection: '1d', retry: {maxAttempts: 1}}";
    let run = run_cleanly(Scenario {
        table_outages: vec![period(0..3600)],
        ..Scenario::new(options, spread(100, 0..100))
    });
    assert_eq!((run.calls_in(0..3600), run.calls_in(3600..3700)), (0, 100));
}

#[test]
fn the_history_alone_never_holds_a_message_up() {
    let run = run_cleanly(Scenario {
        table_outages: vec![period(0..3600)],
        ..Scenario::new(
            "{stateTable: 'requeue', history: '1d'}",
            spread(100, 0..100),
        )
    });
    assert_eq!((run.calls.len(), run.calls_in(0..110)), (100, 100));
}
