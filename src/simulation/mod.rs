//! A seeded simulation of the real engine: several instances, in-memory storage and virtual time,
//! with every kind of fault injected and each of the six promises checked.

mod api;
mod host;
mod instance;
mod ledger;
mod operator;
mod outages;
mod unreliable;
mod world;

use std::time::Duration;

use self::world::{DAY, Faults, Scenario, Stats};

/// Each seed gives a world of its own, with its own policy, outages and messages.
const MESSAGES_IN_A_WORLD: usize = 500;

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{variable} is not a number"))
    })
}

fn stormy(seed: u64) -> Scenario {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut pick = |choices: &[&'static str]| rng.choice(choices).copied().unwrap();
    let options = [
        pick(&[
            "retry: {},",
            "retry: {maxAttempts: 3, firstDelay: '1s'},",
            "retry: {maxAttempts: 1},",
            "retry: {schedule: ['5m', '4h', '9d'], giveUpAfter: '40d'},",
            "retry: {factor: 1, firstDelay: '10m', giveUpAfter: '2h', jitter: 1},",
        ]),
        pick(&["", "breaker: {failures: 5, openFor: '1m'},"]),
        pick(&["", "", "maxConcurrency: 2,"]),
        pick(&["", "resultQueue: 'results',"]),
        pick(&[
            "",
            "poison: {table: 'failures'},",
            "poison: {queue: 'parked'},",
        ]),
    ];
    let queues = [
        pick(&["messageEncoding: 'base64',", "messageEncoding: 'none',"]),
        pick(&[
            "visibilityTimeout: '30s', maxDequeueCount: 10",
            "maxDequeueCount: 2",
            "maxDequeueCount: 1",
        ]),
    ];
    let mut spells = |count, longest: Duration| {
        let spell = |_| {
            let start = DAY.mul_f64(rng.f64());
            start..start + longest.mul_f64(rng.f64())
        };
        (0..count).map(spell).collect()
    };
    Scenario {
        seed,
        messages: MESSAGES_IN_A_WORLD,
        sent_over: DAY,
        instances: 3,
        options: Some(format!("{{{}}}", options.concat())),
        queues: queues.concat(),
        outages: spells(2, DAY),
        faults: Some(Faults {
            rate: 0.01,
            storage_outages: spells(3, DAY / 24),
        }),
    }
}

/// `REQUEUE_SIM_MESSAGES` sets the size of the run, and `REQUEUE_SIM_SEED` repeats one world.
#[test]
fn the_promises_hold() {
    let worlds = number("REQUEUE_SIM_MESSAGES")
        .unwrap_or(8_000)
        .div_ceil(MESSAGES_IN_A_WORLD as u64);
    let seeds = number("REQUEUE_SIM_SEED").map_or(0..worlds, |seed| seed..seed + 1);
    let mut total = Stats::default();
    for seed in seeds.clone() {
        let (stats, broken) = world::run(stormy(seed));
        assert!(
            broken.is_empty(),
            "repeat with REQUEUE_SIM_SEED={seed}\n{}",
            broken[..broken.len().min(5)].join("\n")
        );
        total.absorb(&stats);
    }
    println!("{total}");
    if seeds.count() >= 16 {
        for event in [
            "kills before a Storage call",
            "kills after a Storage call",
            "Storage errors",
            "writes that succeeded but timed out",
            "duplicate deliveries",
            "blobs written",
            "hops",
            "poisoned by the host",
            "replayed",
            "discarded",
        ] {
            assert!(total.get(event) > 0, "the run had no {event}");
        }
    }
}

/// In this world, a sweep is under way when the last wait ends.
#[test]
fn what_a_sweep_has_hidden_is_not_counted_as_lost() {
    assert_eq!(world::run(stormy(1090)).1, Vec::<String>::new());
}

#[test]
fn a_seed_repeats_exactly() {
    let small = || Scenario {
        messages: 100,
        ..stormy(3)
    };
    assert_eq!(world::run(small()), world::run(small()));
}
