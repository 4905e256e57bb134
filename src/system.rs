//! The clock and the random numbers, which a test replaces to make a whole run repeatable.

use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;

use crate::time::{self, Time};

/// The default is the machine's own clock and random numbers.
#[derive(Clone, Default)]
pub(crate) struct System {
    clock: Option<Arc<dyn Fn() -> Time + Send + Sync>>,
    seeded: Option<Arc<Mutex<fastrand::Rng>>>,
}

impl System {
    pub(crate) fn with_clock(self, clock: impl Fn() -> Time + Send + Sync + 'static) -> Self {
        let clock = Some(Arc::new(clock) as _);
        Self { clock, ..self }
    }

    pub(crate) fn with_seed(self, seed: u64) -> Self {
        let seeded = Some(Arc::new(Mutex::new(fastrand::Rng::with_seed(seed))));
        Self { seeded, ..self }
    }

    pub(crate) fn now(&self) -> Time {
        self.clock.as_ref().map_or_else(time::now, |now| now())
    }

    /// Returns a random number in `[0, 1)`.
    pub(crate) fn fraction(&self) -> f64 {
        (self.seeded.as_ref()).map_or_else(fastrand::f64, |rng| rng.lock().f64())
    }

    pub(crate) fn uuid(&self) -> Uuid {
        self.seeded.as_ref().map_or_else(Uuid::new_v4, |rng| {
            uuid::Builder::from_random_bytes(rng.lock().u128(..).to_le_bytes()).into_uuid()
        })
    }
}

/// Returns the configuration for a property test that generates the same cases on every run.
#[cfg(test)]
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
