//! What a step is given.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::Failure;
use crate::envelope::{Header, PastFailure};
use crate::policy::Policy;

/// One attempt at one message.
#[derive(Clone)]
pub struct Job {
    header: Header,
    pub(super) payload: Bytes,
    is_last_attempt: bool,
    deadline: Instant,
}

impl Job {
    pub(crate) fn new(header: Header, payload: Bytes, policy: &Policy) -> Self {
        let is_last_attempt = header.attempt >= policy.retry.max_attempts;
        Self {
            header,
            payload,
            is_last_attempt,
            deadline: Instant::now() + policy.timeout,
        }
    }

    /// The message, exactly as its producer sent it.
    #[must_use]
    pub fn bytes(&self) -> &[u8] {
        &self.payload
    }

    /// The message as text.
    ///
    /// # Errors
    ///
    /// A permanent failure of kind `invalid_text`, if it is not UTF-8.
    pub fn text(&self) -> Result<&str, Failure> {
        str::from_utf8(&self.payload).map_err(|error| Failure::permanent("invalid_text", error))
    }

    /// The message read as JSON, after any byte-order mark.
    ///
    /// # Errors
    ///
    /// A permanent failure of kind `invalid_json`, if it is not a `T`.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let json = self
            .payload
            .strip_prefix("\u{FEFF}".as_bytes())
            .unwrap_or(&self.payload);
        serde_json::from_slice(json).map_err(|error| Failure::permanent("invalid_json", error))
    }

    /// The message's id, which is the same on every attempt and replay. A message can be delivered
    /// twice, so use this as the idempotency key of whatever the step does.
    #[must_use]
    pub fn id(&self) -> &str {
        &self.header.id
    }

    /// The number of this attempt, from 1 to `maxAttempts`.
    #[must_use]
    pub fn attempt(&self) -> u32 {
        self.header.attempt
    }

    /// Whether this is attempt `maxAttempts`. `giveUpAfter` can park a message sooner.
    #[must_use]
    pub fn is_last_attempt(&self) -> bool {
        self.is_last_attempt
    }

    /// The earlier failures, oldest first. A long history keeps its first and its latest.
    #[must_use]
    pub fn failures(&self) -> &[PastFailure] {
        self.header.history.as_slice()
    }

    /// How long until this attempt times out.
    #[must_use]
    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// What the step last saved with [`Outcome::snooze_with`](crate::Outcome::snooze_with).
    ///
    /// # Errors
    ///
    /// A permanent failure of kind `invalid_checkpoint`, if what it saved is not a `T`.
    pub fn checkpoint<T: DeserializeOwned>(&self) -> Result<Option<T>, Failure> {
        let saved = self.header.checkpoint.as_deref().map(serde_json::from_str);
        saved
            .transpose()
            .map_err(|error| Failure::permanent("invalid_checkpoint", error))
    }
}

/// Shows the payload's size and not its bytes, so that a job is safe to log.
impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job")
            .field("id", &self.id())
            .field("attempt", &self.attempt())
            .field("bytes", &self.payload.len())
            .finish_non_exhaustive()
    }
}
