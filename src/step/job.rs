//! The input of a step.

use std::fmt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::Failure;
use crate::envelope::{Header, PastFailure, Properties, TraceParent};
use crate::policy::Policy;
use crate::text::json_pointer::{self, ENCODE_ONCE, is_encoded_json};

/// One attempt at one message.
///
/// ```
/// use requeue::{Failure, Job};
///
/// async fn count_words(job: Job) -> Result<(), Failure> {
///     let words = job.text()?.split_whitespace().count();
///     // This line also gets the function's name, the message's id and the attempt number.
///     tracing::info!(words, "counted");
///     Ok(())
/// }
/// ```
#[derive(Clone)]
pub struct Job {
    function: Arc<str>,
    pub(crate) header: Header,
    pub(crate) payload: Bytes,
    properties: Option<Arc<Properties>>,
    pub(super) traceparent: Option<TraceParent>,
    is_last_attempt: bool,
    deadline: Instant,
}

impl Job {
    pub(crate) fn new(
        function: Arc<str>,
        header: Header,
        payload: Bytes,
        properties: Option<Arc<Properties>>,
        policy: &Policy,
    ) -> Self {
        let is_last_attempt = header.attempt >= policy.retry.max_attempts;
        Self {
            function,
            header,
            payload,
            properties,
            traceparent: None,
            is_last_attempt,
            deadline: Instant::now() + policy.timeout,
        }
    }

    /// Returns the payload, exactly as its producer sent it.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let is_pdf = job.bytes().starts_with(b"%PDF");
    /// # }
    /// ```
    #[must_use]
    pub fn bytes(&self) -> &[u8] {
        &self.payload
    }

    /// Returns the payload as text.
    ///
    /// ```
    /// # fn example(job: requeue::Job) -> Result<(), requeue::Failure> {
    /// let address = job.text()?.trim();
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Returns a permanent failure of kind `invalid_text` if the payload is not UTF-8.
    pub fn text(&self) -> Result<&str, Failure> {
        str::from_utf8(&self.payload).map_err(|error| Failure::permanent("invalid_text", error))
    }

    /// Deserializes the payload from JSON. A byte-order mark is ignored.
    ///
    /// ```
    /// #[derive(serde::Deserialize)]
    /// struct Order {
    ///     cents: u64,
    /// }
    ///
    /// # fn example(job: requeue::Job) -> Result<(), requeue::Failure> {
    /// let order: Order = job.json()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Returns a permanent failure of kind `invalid_json` if the payload is not a valid `T`.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let json = self
            .payload
            .strip_prefix("\u{FEFF}".as_bytes())
            .unwrap_or(&self.payload);
        serde_json::from_slice(json).map_err(|error| {
            let message = if json_pointer::parse(json).is_some_and(is_encoded_json) {
                format!("the payload is JSON inside a JSON string; {ENCODE_ONCE}")
            } else {
                error.to_string()
            };
            Failure::permanent("invalid_json", message)
        })
    }

    /// Returns the properties of a message that came from Service Bus. They are empty for any other
    /// message.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let tenant = job.properties().get("tenant").and_then(|it| it.as_str());
    /// # }
    /// ```
    #[must_use]
    pub fn properties(&self) -> &Properties {
        static EMPTY: LazyLock<Properties> = LazyLock::new(Properties::new);
        self.properties.as_deref().unwrap_or_else(|| &EMPTY)
    }

    /// Returns the name of the queue function, which is the name of its folder. For a message from
    /// Service Bus, that is the function which `retryVia` names.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let is_refund = job.function() == "ProcessRefunds";
    /// # }
    /// ```
    #[must_use]
    pub fn function(&self) -> &str {
        &self.function
    }

    /// Returns the message's id, which is the same on every attempt and replay. A message can be
    /// delivered twice, so use the id as the idempotency key of whatever the step does.
    ///
    /// ```
    /// # fn example(job: requeue::Job, request: reqwest::RequestBuilder) {
    /// let request = request.header("Idempotency-Key", job.id());
    /// # }
    /// ```
    #[must_use]
    pub fn id(&self) -> &str {
        &self.header.id
    }

    /// Returns the number of this attempt, from 1 to `maxAttempts`.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let is_retry = job.attempt() > 1;
    /// # }
    /// ```
    #[must_use]
    pub fn attempt(&self) -> u32 {
        self.header.attempt
    }

    /// Returns whether this is attempt `maxAttempts`. `giveUpAfter` can park a message sooner.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let provider = if job.is_last_attempt() { "fallback" } else { "primary" };
    /// # }
    /// ```
    #[must_use]
    pub fn is_last_attempt(&self) -> bool {
        self.is_last_attempt
    }

    /// Returns the earlier failures, oldest first. A long history keeps only the first failure and
    /// the most recent ones.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let has_timed_out = job.failures().iter().any(|it| it.kind() == "timeout");
    /// # }
    /// ```
    #[must_use]
    pub fn failures(&self) -> &[PastFailure] {
        self.header.history.as_slice()
    }

    /// Returns the time until this attempt times out.
    ///
    /// ```
    /// # fn example(job: requeue::Job, request: reqwest::RequestBuilder) {
    /// let request = request.timeout(job.time_left() / 2);
    /// # }
    /// ```
    #[must_use]
    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// Returns the W3C `traceparent` of this attempt's span, or `None` if telemetry is off. Send it
    /// to an API, so that the API's spans join the message's trace.
    ///
    /// ```
    /// # fn example(job: requeue::Job, mut request: reqwest::RequestBuilder) {
    /// if let Some(traceparent) = job.traceparent() {
    ///     request = request.header("traceparent", traceparent);
    /// }
    /// # }
    /// ```
    #[must_use]
    pub fn traceparent(&self) -> Option<String> {
        self.traceparent.as_ref().map(ToString::to_string)
    }

    /// Returns the value that the step last saved with
    /// [`Outcome::snooze_with`](crate::Outcome::snooze_with).
    ///
    /// ```
    /// # fn example(job: requeue::Job) -> Result<(), requeue::Failure> {
    /// let next_row: u64 = job.checkpoint()?.unwrap_or(0);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Returns a permanent failure of kind `invalid_checkpoint` if the value is not a valid `T`.
    pub fn checkpoint<T: DeserializeOwned>(&self) -> Result<Option<T>, Failure> {
        let Some(json) = &self.header.checkpoint else {
            return Ok(None);
        };
        serde_json::from_str(json)
            .map(Some)
            .map_err(|error| Failure::permanent("invalid_checkpoint", error))
    }
}

/// Shows the payload's size instead of its bytes, so that a job is safe to log.
impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job")
            .field("function", &self.function())
            .field("id", &self.id())
            .field("attempt", &self.attempt())
            .field("bytes", &self.payload.len())
            .finish_non_exhaustive()
    }
}
