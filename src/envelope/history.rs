//! A message's earlier failures, kept within a size limit.

use std::time::SystemTime;

use serde::{Deserialize, Serialize, Serializer};

use super::unknown::{UnknownFields, WithUnknown};
use crate::text::prefix;
use crate::time::Time;

/// The most bytes of JSON in a history, unless its first and latest failures need more.
const MAX_HISTORY: usize = 4096;

/// The most bytes in a failure's kind.
pub(crate) const MAX_KIND: usize = 64;

/// The most bytes of a failure's message that are stored.
pub(crate) const MAX_MESSAGE: usize = 512;

/// An earlier attempt that failed, from [`Job::failures`](crate::Job::failures).
///
/// ```
/// use requeue::{Job, PastFailure};
///
/// fn kinds(job: &Job) -> Vec<&str> {
///     job.failures().iter().map(PastFailure::kind).collect()
/// }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PastFailure {
    #[serde(deserialize_with = "super::read::saturating")]
    attempt: u32,
    at: Time,
    kind: String,
    message: String,
    /// [`History`] reads and writes these. They are left out everywhere else.
    #[serde(skip)]
    unknown: UnknownFields,
}

impl PastFailure {
    pub(crate) fn new(attempt: u32, at: Time, kind: &str, message: &str) -> Self {
        Self {
            attempt,
            at,
            kind: prefix(kind, MAX_KIND).to_owned(),
            message: prefix(message, MAX_MESSAGE).to_owned(),
            unknown: UnknownFields::default(),
        }
    }

    /// Returns the number of the attempt, starting at 1. A replay starts again at 1.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let numbers: Vec<u32> = job.failures().iter().map(|it| it.attempt()).collect();
    /// # }
    /// ```
    #[must_use]
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// Returns the time of the failure.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let failing_since = job.failures().first().map(|it| it.at());
    /// # }
    /// ```
    #[must_use]
    pub fn at(&self) -> SystemTime {
        self.at.into()
    }

    /// Returns the failure's kind, truncated to 64 bytes.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let has_timed_out = job.failures().iter().any(|it| it.kind() == "timeout");
    /// # }
    /// ```
    #[must_use]
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// Returns the failure's message, truncated to 512 bytes.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let latest_error = job.failures().last().map(|it| it.message());
    /// # }
    /// ```
    #[must_use]
    pub fn message(&self) -> &str {
        &self.message
    }

    fn stored_form(&self) -> WithUnknown<&Self> {
        WithUnknown {
            known: self,
            unknown: self.unknown.clone(),
        }
    }

    fn size(&self) -> usize {
        serde_json::to_vec(&self.stored_form()).map_or(0, |json| json.len() + 1)
    }
}

/// Returns whether a failure of this kind means that the API did not start to process the request.
pub(crate) fn is_refusal(kind: &str) -> bool {
    let status = kind.strip_prefix("http_").map(str::parse::<u16>);
    matches!(status, Some(Ok(300..=407 | 410..=499 | 503)))
}

/// The first failure and the latest ones, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "Vec<WithUnknown<PastFailure>>")]
pub(crate) struct History(Vec<PastFailure>);

impl History {
    pub(crate) fn push(&mut self, failure: PastFailure) {
        self.0.push(failure);
        self.enforce_limit();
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

    pub(super) fn without_messages(&self) -> Self {
        let bare = |it: &PastFailure| PastFailure::new(it.attempt, it.at, &it.kind, "");
        Self(self.0.iter().map(bare).collect())
    }

    pub(super) fn unknown_size(&self) -> usize {
        self.0.iter().map(|failure| failure.unknown.size()).sum()
    }

    /// Removes one failure. Those in the middle go first, then the first, and then the latest.
    pub(super) fn remove_least_useful(&mut self) {
        match self.0.len() {
            0 => {}
            1 | 2 => drop(self.0.remove(0)),
            _ => drop(self.0.remove(1)),
        }
    }

    fn enforce_limit(&mut self) {
        let mut size: usize = self.0.iter().map(PastFailure::size).sum();
        while size > MAX_HISTORY && self.0.len() > 2 {
            size -= self.0.remove(1).size();
        }
    }
}

impl Serialize for History {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(PastFailure::stored_form))
    }
}

impl From<Vec<WithUnknown<PastFailure>>> for History {
    /// Applies the size limits again, because any producer can write an envelope.
    fn from(stored: Vec<WithUnknown<PastFailure>>) -> Self {
        let failures = stored
            .into_iter()
            .map(|WithUnknown { known, unknown }| PastFailure {
                unknown,
                ..PastFailure::new(known.attempt, known.at, &known.kind, &known.message)
            });
        let mut history = Self(failures.collect());
        history.enforce_limit();
        history
    }
}
