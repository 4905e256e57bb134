//! A deterministic simulation that runs the real engine on several instances, with in-memory
//! storage and virtual time. It injects every kind of fault, and checks the six guarantees.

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

/// Each seed generates a separate world, with its own policy, outages and messages.
const MESSAGES_PER_WORLD: usize = 500;

fn env_number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{variable} is not a number"))
    })
}

/// Generates a scenario with a random configuration, random outages and injected faults.
fn random_scenario(seed: u64) -> Scenario {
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
    let mut random_outages = |count, max_length: Duration| {
        let outage = |_| {
            let start = DAY.mul_f64(rng.f64());
            start..start + max_length.mul_f64(rng.f64())
        };
        (0..count).map(outage).collect()
    };
    Scenario {
        seed,
        messages: MESSAGES_PER_WORLD,
        send_period: DAY,
        instances: 3,
        options: Some(format!("{{{}}}", options.concat())),
        queues: queues.concat(),
        outages: random_outages(2, DAY),
        faults: Some(Faults {
            rate: 0.01,
            storage_outages: random_outages(3, DAY / 24),
        }),
    }
}

/// `REQUEUE_SIM_MESSAGES` sets the size of the run, and `REQUEUE_SIM_SEED` repeats one world.
#[test]
fn the_guarantees_hold() {
    let worlds = env_number("REQUEUE_SIM_MESSAGES")
        .unwrap_or(8_000)
        .div_ceil(MESSAGES_PER_WORLD as u64);
    let seeds = env_number("REQUEUE_SIM_SEED").map_or(0..worlds, |seed| seed..seed + 1);
    let mut total = Stats::default();
    for seed in seeds.clone() {
        let (stats, violations) = world::run(random_scenario(seed));
        assert!(
            violations.is_empty(),
            "repeat with REQUEUE_SIM_SEED={seed}\n{}",
            violations[..violations.len().min(5)].join("\n")
        );
        total.merge(&stats);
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

/// In this world, a sweep is still running when the final wait before the audit ends.
#[test]
fn messages_that_a_sweep_made_invisible_are_not_counted_as_lost() {
    assert_eq!(world::run(random_scenario(1090)).1, Vec::<String>::new());
}

#[test]
fn the_same_seed_produces_the_same_run() {
    let small = || Scenario {
        messages: 100,
        ..random_scenario(3)
    };
    assert_eq!(world::run(small()), world::run(small()));
}
