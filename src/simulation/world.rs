//! One simulation run, from the first message to the final audit.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::instance::Instance;
use super::ledger::{ApiCall, Ledger, Load};
use super::limiter::Limiter;
use super::scenario::Scenario;
use super::{host, log, operator, producer, watchdog};
use crate::config::{Config, Files, QueueFunction, Settings};
use crate::messages::{MessageStore, PartitionHandle};
use crate::startup::store_on;
use crate::storage::memory::Memory;
use crate::storage::{Cursor, Partition, QueueStorage, Select, TableStorage};
use crate::system::System;
use crate::time::Time;

pub(super) const DAY: Duration = Duration::from_secs(86_400);

/// How long faults are injected for, from the start of a run.
pub(super) const FAULT_PERIOD: Duration = Duration::from_secs(3 * 86_400);

#[derive(Debug, Default, PartialEq)]
pub(super) struct Stats(BTreeMap<&'static str, u64>);

impl Stats {
    /// Fails unless each event has happened, so that a run cannot pass by testing nothing.
    pub(super) fn assert_has(&self, events: &[&'static str]) {
        for event in events {
            assert!(self.get(event) > 0, "the run had no {event}");
        }
    }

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
    /// The configuration at the start of the run.
    pub(super) config: Arc<Config>,
    /// The configuration of the instances that start now.
    pub(super) deployed: Mutex<Arc<Config>>,
    pub(super) memory: Arc<Memory>,
    pub(super) system: System,
    pub(super) rng: Mutex<fastrand::Rng>,
    pub(super) ledger: Mutex<Ledger>,
    pub(super) limiter: Mutex<Limiter>,
    /// Notifies the host that the queue has changed.
    pub(super) wake: Notify,
    pub(super) instances: Mutex<Vec<Option<Arc<Instance>>>>,
    /// The number of invocations that each instance is running.
    pub(super) invocations: Mutex<Vec<usize>>,
    start: Instant,
    stats: Mutex<Stats>,
    violations: Mutex<Vec<String>>,
    is_broken: CancellationToken,
}

/// The result of a run.
#[derive(Debug, PartialEq)]
pub(super) struct Run {
    pub(super) stats: Stats,
    /// Every call to the API, in order.
    pub(super) calls: Vec<ApiCall>,
    /// The learned rate at each `Action::ReadStatus`.
    pub(super) learned_rates: Vec<Option<f64>>,
    pub(super) load: Load,
    pub(super) violations: Vec<String>,
}

/// Runs a scenario that must break no guarantee.
#[track_caller]
pub(super) fn run_cleanly(scenario: Scenario) -> Run {
    let run = run(scenario);
    assert_eq!(run.violations.first(), None);
    run
}

/// Runs a scenario to completion.
pub(super) fn run(scenario: Scenario) -> Run {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    runtime.block_on(async {
        let world = World::new(scenario);
        let _host = AbortOnDropHandle::new(tokio::spawn(host::poll(Arc::clone(&world))));
        let _log = log::count_lines(&world);
        log::trace(
            &world,
            format_args!("{:?} {}", world.scenario.options, world.scenario.queues),
        );
        let play = Box::pin(play(&world));
        match world.scenario.ends_at {
            Some(end) => drop(timeout(end, play).await),
            // Once messages are stuck, the rest of a random world can take very long.
            None if world.scenario.faults.is_some() => {
                world.is_broken.run_until_cancelled(play).await;
            }
            None => play.await,
        }
        // Break the reference cycle between the world and its instances.
        world.instances.lock().clear();
        let ledger = std::mem::take(&mut *world.ledger.lock());
        Run {
            stats: std::mem::take(&mut *world.stats.lock()),
            calls: ledger.calls,
            load: ledger.load,
            learned_rates: ledger.learned_rates,
            violations: std::mem::take(&mut *world.violations.lock()),
        }
    })
}

/// Sends the messages, waits until none is left, and audits the result.
async fn play(world: &Arc<World>) {
    let watchdog = AbortOnDropHandle::new(tokio::spawn(watchdog::watch(Arc::clone(world))));
    let sweeps = AbortOnDropHandle::new(tokio::spawn(operator::sweep_daily(Arc::clone(world))));
    let unblocking = (world
        .scenario
        .faults
        .as_ref()
        .and(world.function().policy.order))
    .map(|_| AbortOnDropHandle::new(tokio::spawn(operator::unblock_keys(Arc::clone(world)))));
    tokio::join!(
        producer::produce(world),
        operator::run_operators(world),
        operator::manage_waiting(world),
        operator::pause_at_random(world),
        operator::pause_keys_at_random(world),
        operator::follow_script(world),
    );
    while world.queued().await + world.held().await > 0
        && world.elapsed() < 1000 * DAY
        && world.violations.lock().is_empty()
    {
        sleep(DAY).await;
    }
    drop((watchdog, unblocking));
    // Wait until every message that can expire has expired.
    sleep(8 * DAY).await;
    // A sweep makes messages invisible to the audit. If one is interrupted here, its visibility
    // timeouts expire within a day.
    drop(sweeps);
    sleep(DAY).await;
    Ledger::audit(world).await;
}

async fn count_rows(partition: &PartitionHandle<'_>) -> usize {
    partition
        .count(Cursor::FIRST, Instant::now() + DAY)
        .await
        .unwrap()
        .value
}

fn load_config(queues: &str, options: &str) -> Config {
    let host = format!("extensions: {{queues: {{{queues}}}}},");
    let files = Files::single("ProcessQueue", "orders", &host, options);
    crate::check::load(&files, Settings::default()).unwrap()
}

impl World {
    fn new(scenario: Scenario) -> Arc<Self> {
        let options = scenario.options.as_deref().unwrap_or("{}");
        let config = Arc::new(load_config(&scenario.queues, options));
        let start = Instant::now();
        let epoch: Time = "2026-01-01T00:00:00Z".parse().unwrap();
        let clock = move || epoch.plus(start.elapsed());
        let system = System::default().with_clock(clock).with_seed(scenario.seed);
        Arc::new(Self {
            deployed: Mutex::new(Arc::clone(&config)),
            config,
            memory: Arc::new(Memory::new(system.clone())),
            rng: Mutex::new(fastrand::Rng::with_seed(!scenario.seed)),
            instances: Mutex::new(vec![None; scenario.instances]),
            invocations: Mutex::new(vec![0; scenario.instances]),
            ledger: Mutex::default(),
            limiter: Mutex::default(),
            wake: Notify::new(),
            stats: Mutex::default(),
            violations: Mutex::default(),
            is_broken: CancellationToken::new(),
            scenario,
            system,
            start,
        })
    }

    /// Replaces every instance with one that has these keys.
    pub(super) fn deploy(&self, options: &str) {
        *self.deployed.lock() = Arc::new(load_config(&self.scenario.queues, options));
        self.instances.lock().fill(None);
    }

    pub(super) async fn queued(&self) -> usize {
        self.memory
            .count(&self.function().queues.source)
            .await
            .unwrap()
    }

    pub(super) async fn held(&self) -> usize {
        match self.reliable_store().state_table() {
            Some(table) => count_rows(&table.held()).await,
            None => 0,
        }
    }

    pub(super) async fn indexed(&self) -> usize {
        match self.reliable_store().retry_index() {
            Some(index) => count_rows(index.rows()).await,
            None => 0,
        }
    }

    /// Counts the rows of one kind in the state table.
    pub(super) async fn rows(&self, kind: &'static str) -> usize {
        let queues = &self.function().queues;
        let Some(table) = &queues.state_table else {
            return 0;
        };
        let partition = Partition::new(table, &queues.source, Some(kind));
        let page = (self.memory)
            .query(&partition, Select::Keys(Select::MAX_KEYS), &Cursor::FIRST)
            .await;
        page.unwrap().0.len()
    }

    pub(super) fn function(&self) -> &QueueFunction {
        &self.config.queue_functions[0]
    }

    /// Returns a message store whose storage never fails and whose clock has no skew.
    pub(super) fn reliable_store(&self) -> MessageStore {
        let (memory, system) = (Arc::clone(&self.memory), self.system.clone());
        store_on(memory, &self.config, self.function(), system)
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

    pub(super) fn record_maximum(&self, measure: &'static str, value: u64) {
        let mut stats = self.stats.lock();
        let maximum = stats.0.entry(measure).or_default();
        *maximum = value.max(*maximum);
    }

    /// Records a violation of `guarantee` unless `holds` is true.
    pub(super) fn check(&self, guarantee: u8, holds: bool, details: impl FnOnce() -> String) {
        if !holds {
            let violation = format!("guarantee {guarantee} is broken: {}", details());
            self.violations.lock().push(violation);
            self.is_broken.cancel();
        }
    }
}
