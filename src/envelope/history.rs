//! A message's earlier failures, kept within a budget.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::util::text::prefix;
use crate::util::time::Time;

/// The most bytes of JSON that a history takes, unless its first and latest failure need more.
const BUDGET: usize = 4096;
pub(super) const MAX_KIND: usize = 64;
const MAX_MESSAGE: usize = 512;

/// An earlier attempt that failed. See [`Job::failures`](crate::Job::failures).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PastFailure {
    #[serde(deserialize_with = "super::read::saturating")]
    attempt: u32,
    at: Time,
    kind: String,
    message: String,
}

impl PastFailure {
    pub(crate) fn new(attempt: u32, at: Time, kind: &str, message: &str) -> Self {
        Self {
            attempt,
            at,
            kind: prefix(kind, MAX_KIND).to_owned(),
            message: prefix(message, MAX_MESSAGE).to_owned(),
        }
    }

    /// The number of the attempt, from 1. A replay starts again at 1.
    #[must_use]
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// When it failed.
    #[must_use]
    pub fn at(&self) -> SystemTime {
        self.at.into()
    }

    /// The failure's kind, cut to 64 bytes.
    #[must_use]
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// The failure's message, cut to 512 bytes.
    #[must_use]
    pub fn message(&self) -> &str {
        &self.message
    }

    fn size(&self) -> usize {
        serde_json::to_vec(self).map_or(0, |json| json.len() + 1)
    }
}

/// The first failure and the latest ones, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<PastFailure>")]
pub(crate) struct History(Vec<PastFailure>);

impl History {
    pub(crate) fn push(&mut self, failure: PastFailure) {
        self.0.push(failure);
        self.keep_to_budget();
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn as_slice(&self) -> &[PastFailure] {
        &self.0
    }

    pub(crate) fn latest(&self) -> Option<&PastFailure> {
        self.0.last()
    }

    /// Drops the failure that says least: the second, then the first, then the latest.
    pub(super) fn shed(&mut self) -> Option<PastFailure> {
        let least = usize::from(self.0.len() > 2);
        (!self.is_empty()).then(|| self.0.remove(least))
    }

    fn keep_to_budget(&mut self) {
        let mut size: usize = self.0.iter().map(PastFailure::size).sum();
        while size > BUDGET && self.0.len() > 2 {
            size -= self.0.remove(1).size();
        }
    }
}

impl From<Vec<PastFailure>> for History {
    /// Holds a history that someone else wrote to the same limits.
    fn from(failures: Vec<PastFailure>) -> Self {
        let mut history = Self(
            failures
                .iter()
                .map(|it| PastFailure::new(it.attempt, it.at, &it.kind, &it.message))
                .collect(),
        );
        history.keep_to_budget();
        history
    }
}
