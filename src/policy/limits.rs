//! The limits on one scope, which is a function or one of its keys.

use std::collections::BTreeMap;

use super::{BreakerPolicy, Rate};

/// All but a function's breaker require a state table.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    pub(crate) breaker: Option<BreakerPolicy>,
    /// The most runs of the step for the whole app.
    pub(crate) rate_limit: Option<Rate>,
    /// Whether a rate is learned from throttled calls.
    pub(crate) adaptive_rate: bool,
    /// The most runs at once in the whole app.
    pub(crate) concurrency_limit: Option<u16>,
}

impl Limits {
    /// The highest `concurrencyLimit`. One query then reads all of a scope's slots.
    pub(crate) const MAX_CONCURRENCY: u16 = 1000;

    /// Returns whether `rateLimit` allows at most one run a second.
    pub(crate) fn has_slow_rate(self) -> bool {
        (self.rate_limit).is_some_and(|rate| rate.per_second() <= 1.0)
    }
}

/// The limits that each key has for itself.
#[derive(Debug, Default)]
pub(crate) struct PerKey {
    pub(crate) default: Limits,
    /// These are complete, and already merged with the default.
    pub(crate) overrides: BTreeMap<String, Limits>,
}

impl PerKey {
    pub(crate) fn of(&self, key: &str) -> Limits {
        *self.overrides.get(key).unwrap_or(&self.default)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Limits> {
        self.overrides.values().chain([&self.default])
    }
}
