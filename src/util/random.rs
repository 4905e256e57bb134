//! Jitter and unique names, from the system or from a seed.

use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;

/// Where chance comes from. A seed makes a whole run repeat exactly.
#[derive(Clone)]
pub(crate) enum Random {
    System,
    Seeded(Arc<Mutex<fastrand::Rng>>),
}

impl Random {
    pub(crate) fn seeded(seed: u64) -> Self {
        Self::Seeded(Arc::new(Mutex::new(fastrand::Rng::with_seed(seed))))
    }

    /// A number in `[0, 1)`.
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
