//! How a step fails.

use std::error::Error;
use std::fmt;
use std::time::{Duration, SystemTime};

use crate::util::redact;
use crate::util::text::with_causes;
use crate::util::time::Time;

/// A failed attempt: one to retry, or one that can never work.
///
/// `?` turns any error into a retry of kind `error`. Give a kind of your own where an operator
/// would want to tell causes apart: parked messages are grouped and replayed by it.
///
/// ```
/// use std::time::Duration;
/// use requeue::Failure;
///
/// let busy = Failure::retry("rate_limited", "the API asked for a minute").after(Duration::from_secs(60));
/// let hopeless = Failure::permanent("card_expired", "the card expired in May");
/// assert!(!busy.is_permanent() && hopeless.is_permanent());
/// ```
///
/// The kind is logged. The message is stored with the payload, and never logged. Any URL in it is
/// stored without its password, its query's values, and whatever looks like a token in its path.
#[derive(Clone, Debug)]
pub struct Failure {
    kind: String,
    message: String,
    permanent: bool,
    after: Duration,
    not_before: Time,
}

impl Failure {
    /// A failure that may pass. The message is tried again, as its policy allows.
    #[must_use]
    pub fn retry(kind: impl Into<String>, message: impl fmt::Display) -> Self {
        Self {
            // An empty kind could not be selected for a replay.
            kind: Some(kind.into())
                .filter(|kind| !kind.is_empty())
                .unwrap_or_else(|| "error".to_owned()),
            message: message.to_string(),
            permanent: false,
            after: Duration::ZERO,
            not_before: Time::default(),
        }
    }

    /// A failure that no retry can mend. The message is parked at once.
    #[must_use]
    pub fn permanent(kind: impl Into<String>, message: impl fmt::Display) -> Self {
        Self {
            permanent: true,
            ..Self::retry(kind, message)
        }
    }

    /// Retries no sooner than `delay` from now. This lengthens the policy's delay and never
    /// shortens it. If that is past `giveUpAfter`, the message is parked.
    #[must_use]
    pub fn after(self, delay: Duration) -> Self {
        Self {
            after: delay,
            ..self
        }
    }

    /// Retries no sooner than `time`, in the same way as [`Self::after`].
    #[must_use]
    pub fn not_before(self, time: SystemTime) -> Self {
        Self {
            not_before: time.into(),
            ..self
        }
    }

    /// The short, stable name that failures are grouped by.
    #[must_use]
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// What went wrong, for the operator.
    #[must_use]
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether the message is parked without another attempt.
    #[must_use]
    pub fn is_permanent(&self) -> bool {
        self.permanent
    }

    /// An HTTP client's error quotes its URL, which often holds a key.
    pub(super) fn without_url_secrets(self) -> Self {
        Self {
            message: redact::urls(&self.message),
            ..self
        }
    }

    /// The least delay that the step asked for.
    pub(crate) fn least_delay(&self, now: Time) -> Duration {
        self.after.max(self.not_before.since(now))
    }
}

// This is why `Failure` is not itself an `Error`: the impl would overlap with `From<T> for T`.
impl<E: Into<Box<dyn Error>>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::retry("error", with_causes(&*error.into())).without_url_secrets()
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind, self.message)
    }
}
