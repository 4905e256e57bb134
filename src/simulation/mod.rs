//! A deterministic simulation that runs the real engine on many instances, with in-memory storage
//! and virtual time. It injects every kind of fault, and checks the ten guarantees.

mod api;
mod chart;
mod concurrency;
mod duplicates;
mod flow_control;
mod half_up;
mod hidden_limits;
mod host;
mod instance;
mod invocation;
mod key_targets;
mod keys;
mod ledger;
mod limiter;
mod log;
mod measures;
mod operator;
mod order;
mod order_targets;
mod outages;
mod producer;
mod records;
mod scenario;
mod throttling;
mod unreliable;
mod waiting;
mod watchdog;
mod world;

use self::scenario::Scenario;
use self::world::{Run, Stats};

/// Each seed generates a separate world, with its own policy, outages and messages.
const MESSAGES_PER_WORLD: u32 = 500;

fn env_number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{variable} is not a number"))
    })
}

/// Applies `work` to each input, on every core, and returns the results in order. After a panic, no
/// more work starts.
fn in_parallel<I: Send, T: Send>(
    inputs: impl Iterator<Item = I> + Send,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let inputs = parking_lot::Mutex::new(Some(inputs.enumerate()));
    let results = parking_lot::Mutex::new(std::collections::BTreeMap::new());
    let share = || {
        for (index, input) in std::iter::from_fn(|| inputs.lock().as_mut()?.next()) {
            let result = work(input);
            results.lock().insert(index, result);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(share));
                *inputs.lock() = None;
                ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            });
        }
    });
    results.into_inner().into_values().collect()
}

/// Runs the worlds that `generate` makes, and adds up their statistics. Also returns their number.
///
/// `REQUEUE_SIM_MESSAGES` sets the size of the run, and `REQUEUE_SIM_SEED` repeats one world.
fn run_worlds(messages: u64, generate: fn(u64, u32) -> Scenario) -> (Stats, usize) {
    let messages = env_number("REQUEUE_SIM_MESSAGES").unwrap_or(messages);
    let worlds = messages.div_ceil(MESSAGES_PER_WORLD.into());
    let seeds = env_number("REQUEUE_SIM_SEED").map_or(0..worlds, |seed| seed..seed + 1);
    let runs = in_parallel(seeds, |seed| {
        let Run {
            stats, violations, ..
        } = world::run(generate(seed, MESSAGES_PER_WORLD));
        assert!(
            violations.is_empty(),
            "repeat with REQUEUE_SIM_SEED={seed}\n{}",
            violations[..violations.len().min(5)].join("\n")
        );
        stats
    });
    let mut total = Stats::default();
    for stats in &runs {
        total.merge(stats);
    }
    println!("{total}");
    (total, runs.len())
}

#[test]
fn the_guarantees_hold() {
    let (total, worlds) = run_worlds(8_000, Scenario::random);
    assert_eq!(
        total.get("index rows left") + total.get("slot rows left"),
        0
    );
    if worlds >= 16 {
        total.assert_has(&[
            "kills before a Storage call",
            "kills after a Storage call",
            "kills at another await",
            "Storage errors",
            "errors in a table outage",
            "writes that succeeded but timed out",
            "lost ETag races",
            "writes that lost a race to themselves",
            "duplicate deliveries",
            "blobs written",
            "blobs deleted",
            "hops",
            "poisoned by the host",
            "replayed",
            "discarded",
            "retried",
            "cancelled",
            "skipped cancellations",
            "interrupted retries and cancellations",
            "pauses",
            "pauses of a key",
            "holds",
            "holds by a key",
            "messages that a wake-up ran",
            "calls that took the last slot",
            "held messages that expired",
            "failed probes",
            "throttled calls",
            "duplicated wake-ups",
            "delayed wake-ups",
            "wake-ups that the host gave up on",
        ]);
    }
}

#[test]
fn the_same_seed_produces_the_same_run() {
    let run = || world::run(Scenario::random(4, 100));
    assert_eq!(run(), run());
}
