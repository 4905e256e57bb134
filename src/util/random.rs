//! Random numbers for jitter and unique names.

use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;

/// A source of random numbers. A seeded source makes a whole run reproducible.
#[derive(Clone)]
pub(crate) enum Random {
    System,
    Seeded(Arc<Mutex<fastrand::Rng>>),
}

impl Random {
    pub(crate) fn seeded(seed: u64) -> Self {
        Self::Seeded(Arc::new(Mutex::new(fastrand::Rng::with_seed(seed))))
    }

    /// Returns a random number in `[0, 1)`.
    pub(crate) fn fraction(&self) -> f64 {
        match self {
            Self::System => fastrand::f64(),
            Self::Seeded(rng) => rng.lock().f64(),
        }
    }

    pub(crate) fn uuid(&self) -> Uuid {
        match self {
            Self::System => Uuid::new_v4(),
            Self::Seeded(rng) => {
                uuid::Builder::from_random_bytes(rng.lock().u128(..).to_le_bytes()).into_uuid()
            }
        }
    }
}
