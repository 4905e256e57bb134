//! The envelope: a message's payload, with all of its retry state. Version 1 is a stored format.

mod history;
mod read;
#[cfg(test)]
mod tests;
mod write;

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use self::history::History;
pub use self::history::PastFailure;
pub(crate) use self::read::{MessageKind, decode, parse, top_level_keys, without_stale_encoding};
use crate::storage::{BlobName, MAX_VISIBILITY_TIMEOUT};
use crate::util::time::{Time, ceil_seconds};

/// The most bytes of JSON in a checkpoint.
pub(crate) const MAX_CHECKPOINT: usize = 8 * 1024;

/// The kind of a message that is parked because its payload's blob no longer exists.
pub(crate) const BLOB_GONE: &str = "blob_gone";

/// The kind of a message that is parked because it names a blob of another queue.
pub(crate) const FOREIGN_BLOB: &str = "foreign_blob";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Envelope {
    pub(crate) header: Header,
    pub(crate) payload: Payload,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Payload {
    Inline(Bytes),
    Blob(BlobName),
}

/// What stands under `$requeue`, less the version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Header {
    pub(crate) id: String,
    /// The attempt that this copy is for, from 1.
    #[serde(deserialize_with = "read::saturating")]
    pub(crate) attempt: u32,
    /// The first delivery, which `giveUpAfter` counts from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) first_attempt_at: Option<Time>,
    #[serde(default, skip_serializing_if = "History::is_empty")]
    pub(crate) history: History,
    /// How often it went back unrun, because of the breaker or `maxConcurrency`.
    #[serde(
        default,
        deserialize_with = "read::saturating",
        skip_serializing_if = "is_default"
    )]
    pub(crate) returns: u32,
    #[serde(
        default,
        deserialize_with = "read::saturating",
        skip_serializing_if = "is_default"
    )]
    pub(crate) replays: u32,
    /// The end of a delay that is too long for Storage, and so is taken in hops.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) not_before: Option<Time>,
    /// JSON that the step saved when it snoozed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) checkpoint: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) parked: Option<Parked>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Why, when and from where a message was parked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Parked {
    pub(crate) reason: Reason,
    #[serde(default)]
    pub(crate) at: Time,
    #[serde(default)]
    pub(crate) queue: String,
    /// What to group it by. When absent, it is the kind of the latest failure.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kind: Option<String>,
    /// The attempts that it used. When absent, it is the header's `attempt`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) attempts: Option<u32>,
}

/// Why a message was parked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reason {
    /// It used all of `maxAttempts`.
    Exhausted,
    /// The step said that it can never work.
    Permanent,
    /// Its next run would have come after `giveUpAfter`.
    Deadline,
    /// Its envelope is malformed or from a later version, or its payload's blob is gone or is
    /// another queue's.
    Unreadable,
    /// The Functions host gave up on it.
    Host,
    /// It is not base64, so the Functions host never delivered it.
    Encoding,
}

impl Reason {
    pub(crate) const ALL: [Self; 6] = [
        Self::Exhausted,
        Self::Permanent,
        Self::Deadline,
        Self::Unreadable,
        Self::Host,
        Self::Encoding,
    ];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Exhausted => "exhausted",
            Self::Permanent => "permanent",
            Self::Deadline => "deadline",
            Self::Unreadable => "unreadable",
            Self::Host => "host",
            Self::Encoding => "encoding",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl Header {
    /// The header of a message that has no past.
    pub(crate) fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            attempt: 1,
            ..Self::default()
        }
    }

    /// The same message on a fresh schedule. Only its id and history stay.
    pub(crate) fn replayed(self) -> Self {
        Self {
            history: self.history,
            replays: self.replays.saturating_add(1),
            ..Self::new(self.id)
        }
    }

    /// Makes the message due after `delay`, and returns the visibility timeout to send it with.
    ///
    /// If the delay is longer than Storage allows, the header records the due time, and the message
    /// is sent again each time that it appears early.
    pub(crate) fn schedule(&mut self, delay: Duration, now: Time) -> Duration {
        self.not_before = (delay > MAX_VISIBILITY_TIMEOUT).then(|| now.plus(delay));
        ceil_seconds(delay).min(MAX_VISIBILITY_TIMEOUT)
    }

    /// The kind that the message is grouped by.
    pub(crate) fn kind(&self) -> &str {
        let parked = self
            .parked
            .as_ref()
            .and_then(|parked| parked.kind.as_deref());
        parked
            .or(self.history.latest().map(PastFailure::kind))
            .unwrap_or("unknown")
    }

    /// The attempts that the message has used, if it ends here.
    pub(crate) fn attempts(&self) -> u32 {
        self.parked
            .as_ref()
            .and_then(|parked| parked.attempts)
            .unwrap_or(self.attempt)
    }

    /// Whether the payload is a whole message that could not be read, and goes back as it was.
    pub(crate) fn wraps_original(&self) -> bool {
        self.parked
            .as_ref()
            .is_some_and(|parked| parked.reason == Reason::Unreadable)
            && ![BLOB_GONE, FOREIGN_BLOB].contains(&self.kind())
    }
}

impl Envelope {
    /// A message that has no past.
    pub(crate) fn new(id: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self {
            header: Header::new(id),
            payload: Payload::Inline(payload.into()),
        }
    }
}

impl Payload {
    pub(crate) fn blob(&self) -> Option<&BlobName> {
        match self {
            Self::Inline(_) => None,
            Self::Blob(name) => Some(name),
        }
    }
}
