//! One simulation run, from the first message to the final audit.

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

/// How long faults are injected for, from the start of a run.
pub(super) const FAULT_PERIOD: Duration = Duration::from_secs(3 * 86_400);

pub(super) struct Scenario {
    pub(super) seed: u64,
    pub(super) messages: usize,
    /// The period over which the messages are sent.
    pub(super) send_period: Duration,
    pub(super) instances: usize,
    /// The function's keys under `requeue`. If `None`, the host calls the API without requeue.
    pub(super) options: Option<String>,
    /// The keys under `extensions.queues`.
    pub(super) queues: String,
    /// The periods when the API is unavailable.
    pub(super) outages: Vec<Range<Duration>>,
    /// If `None`, messages are small and plain, clocks have no skew, and no operators run.
    pub(super) faults: Option<Faults>,
}

pub(super) struct Faults {
    /// The probability of each kind of fault, each time that it could happen.
    pub(super) rate: f64,
    pub(super) storage_outages: Vec<Range<Duration>>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Stats(BTreeMap<&'static str, u64>);

impl Stats {
    pub(super) fn get(&self, event: &str) -> u64 {
        self.0.get(event).copied().unwrap_or(0)
    }

    pub(super) fn merge(&mut self, other: &Self) {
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
    /// Notifies the host that the queue has changed.
    pub(super) wake: Notify,
    pub(super) instances: Mutex<Vec<Option<Arc<Instance>>>>,
    random: Random,
    start: Instant,
    stats: Mutex<Stats>,
    violations: Mutex<Vec<String>>,
}

/// Runs a scenario to completion. Returns its statistics and every violation of a guarantee.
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
        tokio::join!(operator::produce(&world), operator::run_operators(&world));
        let source = &world.function().queues.source;
        while world.memory.count(source).await.unwrap() > 0 && world.elapsed() < 1000 * DAY {
            sleep(DAY).await;
        }
        // Wait until every message that can expire has expired.
        sleep(8 * DAY).await;
        // A sweep makes messages invisible to the audit. If one is interrupted here, its visibility
        // timeouts expire within a day.
        drop(sweeps);
        sleep(DAY).await;
        Ledger::audit(&world).await;
        // Break the reference cycle between the world and its instances.
        world.instances.lock().clear();
        let stats = std::mem::take(&mut *world.stats.lock());
        let violations = std::mem::take(&mut *world.violations.lock());
        (stats, violations)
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
        let start = Instant::now();
        let epoch: Time = "2026-01-01T00:00:00Z".parse().unwrap();
        let clock = Clock::new(move || epoch.plus(start.elapsed()));
        let random = Random::seeded(scenario.seed);
        Arc::new(Self {
            config: Config::load(&files, Settings::default()).unwrap(),
            memory: Arc::new(Memory::new(clock.clone(), random.clone())),
            rng: Mutex::new(fastrand::Rng::with_seed(!scenario.seed)),
            instances: Mutex::new(vec![None; scenario.instances]),
            ledger: Mutex::default(),
            wake: Notify::new(),
            stats: Mutex::default(),
            violations: Mutex::default(),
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
        let queues = self.function().queues.clone();
        let encoding = self.config.host.encoding;
        MessageStore::new(storage, queues, encoding)
            .with_clock_and_random(clock, self.random.clone())
    }

    /// Returns a message store whose storage never fails and whose clock has no skew.
    pub(super) fn reliable_store(&self) -> MessageStore {
        self.store(Arc::clone(&self.memory).into(), self.clock.clone())
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    pub(super) fn is_during(&self, periods: &[Range<Duration>]) -> bool {
        periods
            .iter()
            .any(|period| period.contains(&self.elapsed()))
    }

    /// Decides at random whether `fault` happens now, and counts it if it does.
    pub(super) fn inject_fault(&self, fault: &'static str) -> bool {
        let happens = match &self.scenario.faults {
            Some(faults) if self.elapsed() < FAULT_PERIOD => self.rng.lock().f64() < faults.rate,
            _ => false,
        };
        self.count(fault, u64::from(happens));
        happens
    }

    pub(super) fn count(&self, event: &'static str, times: u64) {
        *self.stats.lock().0.entry(event).or_default() += times;
    }

    /// Records the time of the latest `event`.
    pub(super) fn record_time(&self, event: &'static str) {
        self.stats.lock().0.insert(event, self.elapsed().as_secs());
    }

    /// Records a violation of `guarantee` unless `holds` is true.
    pub(super) fn check(&self, guarantee: u8, holds: bool, details: impl FnOnce() -> String) {
        if !holds {
            let violation = format!("guarantee {guarantee} is broken: {}", details());
            self.violations.lock().push(violation);
        }
    }
}
