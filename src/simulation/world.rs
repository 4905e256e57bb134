//! One simulated world, from its first message to its final count.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::instance::Instance;
use super::ledger::Ledger;
use super::{host, operator};
use crate::config::{Config, Files, QueueFunction, Settings};
use crate::storage::memory::Memory;
use crate::storage::{QueueStorage, Storage};
use crate::store::MessageStore;
use crate::util::random::Random;
use crate::util::time::{Clock, Time};

pub(super) const DAY: Duration = Duration::from_secs(86_400);

/// How long faults go on for.
pub(super) const STORM: Duration = Duration::from_secs(3 * 86_400);

pub(super) struct Scenario {
    pub(super) seed: u64,
    pub(super) messages: usize,
    pub(super) sent_over: Duration,
    pub(super) instances: usize,
    /// The function's keys under `requeue`. With none, the host calls the API without requeue.
    pub(super) options: Option<String>,
    /// The keys under `extensions.queues`.
    pub(super) queues: String,
    /// When the API is down.
    pub(super) outages: Vec<Range<Duration>>,
    /// With none, messages are small and plain, clocks agree, and no operator comes.
    pub(super) faults: Option<Faults>,
}

pub(super) struct Faults {
    /// The chance of each kind of fault, each time that it could happen.
    pub(super) rate: f64,
    pub(super) storage_outages: Vec<Range<Duration>>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Stats(BTreeMap<&'static str, u64>);

impl Stats {
    pub(super) fn get(&self, event: &str) -> u64 {
        self.0.get(event).copied().unwrap_or(0)
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        for (event, count) in &other.0 {
            *self.0.entry(event).or_default() += count;
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|(event, count)| writeln!(f, "{count:>12}  {event}"))
    }
}

pub(super) struct World {
    pub(super) scenario: Scenario,
    pub(super) config: Config,
    pub(super) memory: Arc<Memory>,
    pub(super) clock: Clock,
    pub(super) rng: Mutex<fastrand::Rng>,
    pub(super) ledger: Mutex<Ledger>,
    /// Tells the host that the queue has changed.
    pub(super) wake: Notify,
    pub(super) instances: Mutex<Vec<Option<Arc<Instance>>>>,
    random: Random,
    start: Instant,
    stats: Mutex<Stats>,
    broken: Mutex<Vec<String>>,
}

/// Runs a world to its end, and gives its counts and every broken promise.
pub(super) fn run(scenario: Scenario) -> (Stats, Vec<String>) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    runtime.block_on(async {
        let world = World::new(scenario);
        let _host = AbortOnDropHandle::new(tokio::spawn(host::poll(Arc::clone(&world))));
        let sweeps =
            AbortOnDropHandle::new(tokio::spawn(operator::sweep_daily(Arc::clone(&world))));
        tokio::join!(operator::produce(&world), operator::attend(&world));
        let source = &world.function().queues.source;
        while world.memory.count(source).await.unwrap() > 0 && world.elapsed() < 1000 * DAY {
            sleep(DAY).await;
        }
        // Long enough for anything that can expire to do so.
        sleep(8 * DAY).await;
        // A sweep hides messages from the audit. If one is cut short here, its leases end within a day.
        drop(sweeps);
        sleep(DAY).await;
        Ledger::audit(&world).await;
        // Instances hold the world, which holds them.
        world.instances.lock().clear();
        (
            std::mem::take(&mut *world.stats.lock()),
            std::mem::take(&mut *world.broken.lock()),
        )
    })
}

impl World {
    fn new(scenario: Scenario) -> Arc<Self> {
        let host = format!("extensions: {{queues: {{{}}}}},", scenario.queues);
        let files = Files::single(
            "ProcessQueue",
            "orders",
            &host,
            scenario.options.as_deref().unwrap_or("{}"),
        );
        let (start, epoch) = (
            Instant::now(),
            "2026-01-01T00:00:00Z".parse::<Time>().unwrap(),
        );
        let (clock, random) = (
            Clock::new(move || epoch.plus(start.elapsed())),
            Random::seeded(scenario.seed),
        );
        Arc::new(Self {
            config: Config::load(&files, Settings::default()).unwrap(),
            memory: Arc::new(Memory::new(clock.clone(), random.clone())),
            rng: Mutex::new(fastrand::Rng::with_seed(!scenario.seed)),
            instances: Mutex::new(vec![None; scenario.instances]),
            ledger: Mutex::default(),
            wake: Notify::new(),
            stats: Mutex::default(),
            broken: Mutex::default(),
            scenario,
            clock,
            random,
            start,
        })
    }

    pub(super) fn function(&self) -> &QueueFunction {
        &self.config.queue_functions[0]
    }

    pub(super) fn store(&self, storage: Storage, clock: Clock) -> MessageStore {
        let (queues, encoding) = (self.function().queues.clone(), self.config.host.encoding);
        MessageStore::new(storage, queues, encoding)
            .with_clock_and_random(clock, self.random.clone())
    }

    /// A depot on storage that never fails, with the true time.
    pub(super) fn reliable_store(&self) -> MessageStore {
        self.store(Arc::clone(&self.memory).into(), self.clock.clone())
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    pub(super) fn is_during(&self, spells: &[Range<Duration>]) -> bool {
        spells.iter().any(|spell| spell.contains(&self.elapsed()))
    }

    /// Whether this fault happens now. It is counted if so.
    pub(super) fn strikes(&self, fault: &'static str) -> bool {
        let faults = self
            .scenario
            .faults
            .as_ref()
            .filter(|_| self.elapsed() < STORM);
        let strikes = faults.is_some_and(|faults| self.rng.lock().f64() < faults.rate);
        self.count(fault, u64::from(strikes));
        strikes
    }

    pub(super) fn count(&self, event: &'static str, times: u64) {
        *self.stats.lock().0.entry(event).or_default() += times;
    }

    /// Records the time of the latest `event`.
    pub(super) fn stamp(&self, event: &'static str) {
        self.stats.lock().0.insert(event, self.elapsed().as_secs());
    }

    pub(super) fn check(&self, promise: u8, holds: bool, what: impl FnOnce() -> String) {
        if !holds {
            self.broken
                .lock()
                .push(format!("promise {promise} is broken: {}", what()));
        }
    }
}
