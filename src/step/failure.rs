//! The result of a step that failed.

use std::error::Error;
use std::time::{Duration, SystemTime};
use std::{fmt, io, iter};

use crate::envelope::is_refusal;
use crate::redact;
use crate::text::with_causes;
use crate::time::{HumanDuration, Time};

/// The kind of a failure that was not given one.
const DEFAULT_KIND: &str = "error";

/// The kind of a run that something else has cut short.
pub(crate) const INTERRUPTED: &str = "interrupted";

/// A failed attempt, which is either retryable or permanent.
///
/// The `?` operator converts any error into a failure of kind `error`. It is retryable, unless it comes
/// from a permanent [`SendError`](crate::SendError). Operators group and replay parked messages by
/// kind, so use a separate kind for each cause.
///
/// ```
/// use requeue::{Failure, Job};
///
/// async fn ship(job: Job) -> Result<(), Failure> {
///     match job.text()? {
///         "recalled" => Err(Failure::permanent("recalled", "this product cannot be shipped")),
///         "sold out" => Err(Failure::retry("sold_out", "the warehouse has none in stock")),
///         _ => Ok(()),
///     }
/// }
/// ```
///
/// The kind is logged. The message is stored with the payload, and is never logged. Any URL in it
/// is stored without its password, its query values, and any path segment that looks like a token.
#[derive(Clone, Debug)]
pub struct Failure {
    kind: String,
    message: String,
    cause: Cause,
    after: Duration,
    not_before: Time,
}

/// What a failure says about the API and about the message. It decides whether the run uses an
/// attempt, what the breaker makes of it, and whether a later 409 is retried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The API may be down. Unless it `refused` the request, it may also have begun to process it.
    Unavailable { refused: bool },
    /// A rate limit or a quota is used up. `refused` means the same as for `Unavailable`.
    Throttled { refused: bool },
    /// This message failed, and others need not.
    Message { is_permanent: bool },
    /// This message lacks something, so the API was not called. It still uses an attempt.
    NotSent,
    /// The step's process exited or stopped answering. Unless this message `was_alone` in it,
    /// another may be to blame.
    Crashed { was_alone: bool },
    /// The step did nothing, so the run says nothing about the API or the message.
    NotStarted,
}

impl Cause {
    pub(crate) fn suggests_outage(self) -> bool {
        matches!(
            self,
            Self::Unavailable { .. } | Self::Throttled { .. } | Self::Crashed { was_alone: true }
        )
    }

    /// Returns whether the run says nothing about the API or the message.
    pub(crate) fn is_inconclusive(self) -> bool {
        matches!(self, Self::NotStarted | Self::Crashed { was_alone: false })
    }

    /// Returns whether the API might still be processing the request.
    pub(crate) fn leaves_doubt(self) -> bool {
        matches!(
            self,
            Self::Unavailable { refused: false }
                | Self::Throttled { refused: false }
                | Self::Message { .. }
                | Self::Crashed { .. }
        )
    }
}

/// The source of a permanent `SendError`. A wrapper such as anyhow's hides an error's type, but not
/// that of its source.
#[derive(Debug, thiserror::Error)]
#[error("this message can never be sent")]
pub(crate) struct InvalidMessage;

impl Failure {
    /// Creates a retryable failure. The message is retried according to its function's policy.
    ///
    /// ```
    /// let failure = requeue::Failure::retry("sold_out", "the warehouse has none in stock");
    /// ```
    #[must_use]
    pub fn retry(kind: impl Into<String>, message: impl fmt::Display) -> Self {
        let mut kind = kind.into();
        // An operator could not select an empty kind for a replay.
        if kind.is_empty() {
            kind.push_str(DEFAULT_KIND);
        }
        Self {
            cause: Cause::Unavailable {
                refused: is_refusal(&kind),
            },
            kind,
            message: message.to_string(),
            after: Duration::ZERO,
            not_before: Time::default(),
        }
    }

    /// Creates a permanent failure. The message is parked immediately.
    ///
    /// ```
    /// let failure = requeue::Failure::permanent("card_expired", "the card expired in May");
    /// ```
    #[must_use]
    pub fn permanent(kind: impl Into<String>, message: impl fmt::Display) -> Self {
        Self::retry(kind, message).with_cause(Cause::Message { is_permanent: true })
    }

    /// Creates the failure of a call that the API refused because of a rate limit or a quota.
    ///
    /// With `adaptiveRate`, it uses no attempt, does not count toward the breaker, and slows the
    /// function down. Otherwise, it is retried like any other.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use requeue::Failure;
    /// let failure = Failure::throttled("quota", "too many orders").after(Duration::from_secs(2));
    /// ```
    #[must_use]
    pub fn throttled(kind: impl Into<String>, message: impl fmt::Display) -> Self {
        Self::retry(kind, message).with_cause(Cause::Throttled { refused: true })
    }

    /// Creates a retryable failure for a request that got no response, as the HTTP step does. Its
    /// kind is `timeout` if the request timed out, and otherwise `connect`.
    ///
    /// ```
    /// # use requeue::Failure;
    /// # async fn example(request: reqwest::RequestBuilder) -> Result<(), Failure> {
    /// let response = request.send().await.map_err(Failure::network)?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn network(error: impl Into<Box<dyn Error>>) -> Self {
        let error = error.into();
        let kind = if chain(&*error).any(is_timeout) {
            "timeout"
        } else {
            "connect"
        };
        Self::retry(kind, with_causes(&*error)).without_url_secrets()
    }

    /// Waits at least `delay` before the retry. This can lengthen the policy's delay, but never
    /// shortens it. If the retry would start after `giveUpAfter`, the message is parked.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use requeue::Failure;
    /// let failure = Failure::retry("busy", "the order is busy").after(Duration::from_secs(60));
    /// ```
    #[must_use]
    pub fn after(self, delay: Duration) -> Self {
        Self {
            after: delay,
            ..self
        }
    }

    /// Waits at least until `time` before the retry, in the same way as [`Self::after`].
    ///
    /// ```
    /// # use requeue::Failure;
    /// # let opening_time = std::time::SystemTime::now();
    /// let failure = Failure::retry("closed", "the market is closed").not_before(opening_time);
    /// ```
    #[must_use]
    pub fn not_before(self, time: SystemTime) -> Self {
        Self {
            not_before: time.into(),
            ..self
        }
    }

    /// Appends `detail`, such as the body of a response, to the failure's message.
    ///
    /// ```
    /// # use requeue::Failure;
    /// let failure = Failure::permanent("http_402", "402 Payment Required");
    /// let failure = failure.with_detail("declined");
    /// assert_eq!(failure.message(), "402 Payment Required: declined");
    /// ```
    #[must_use]
    pub fn with_detail(mut self, detail: impl fmt::Display) -> Self {
        let detail = detail.to_string();
        if !detail.is_empty() {
            self.message.extend([": ", &detail]);
        }
        self
    }

    /// Returns the short, stable name that failures are grouped by.
    ///
    /// ```
    /// # use requeue::Failure;
    /// assert_eq!(Failure::from(std::fmt::Error).kind(), "error");
    /// ```
    #[must_use]
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// Returns the description of the failure that an operator sees.
    ///
    /// ```
    /// # use requeue::Failure;
    /// assert_eq!(Failure::retry("sold_out", "none in stock").message(), "none in stock");
    /// ```
    #[must_use]
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Returns whether the message is parked without another attempt.
    ///
    /// ```
    /// # use requeue::Failure;
    /// assert!(!Failure::retry("sold_out", "none in stock").is_permanent());
    /// ```
    #[must_use]
    pub fn is_permanent(&self) -> bool {
        self.cause == Cause::Message { is_permanent: true }
    }

    pub(super) fn timed_out(limit: Duration) -> Self {
        let message = format!("the step did not finish in {}", HumanDuration(limit));
        Self::retry("timeout", message)
    }

    /// Creates the failure of a message that the step cannot take now. It uses no attempt.
    pub(crate) fn not_ready(cause: impl fmt::Display) -> Self {
        Self::retry("not_ready", cause).with_cause(Cause::NotStarted)
    }

    pub(crate) fn with_cause(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }

    pub(crate) fn cause(&self) -> Cause {
        self.cause
    }

    pub(crate) fn is_throttled(&self) -> bool {
        matches!(self.cause, Cause::Throttled { .. })
    }

    /// An HTTP client's error quotes its URL, which often contains a key.
    pub(super) fn without_url_secrets(self) -> Self {
        Self {
            message: redact::urls(&self.message),
            ..self
        }
    }

    /// Returns the minimum delay that the step requested.
    pub(crate) fn min_delay(&self, now: Time) -> Duration {
        self.after.max(self.not_before.since(now))
    }
}

fn chain<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&cause| cause.source())
}

fn is_timeout(error: &(dyn Error + 'static)) -> bool {
    match error.downcast_ref::<io::Error>() {
        Some(error) => error.kind() == io::ErrorKind::TimedOut,
        // HTTP clients keep the types of their timeout errors private.
        None => {
            error.is::<tokio::time::error::Elapsed>() || error.to_string().ends_with("timed out")
        }
    }
}

// `Failure` cannot implement `Error`, because this impl would then overlap with `From<T> for T`.
impl<E: Into<Box<dyn Error>>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error = error.into();
        let message = redact::urls(&with_causes(&*error));
        if chain(&*error).any(<dyn Error>::is::<InvalidMessage>) {
            Self::permanent(DEFAULT_KIND, message)
        } else {
            Self::retry(DEFAULT_KIND, message)
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind, self.message)
    }
}
