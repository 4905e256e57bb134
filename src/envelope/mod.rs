//! The envelope: a message's payload, with all of its retry state. Version 1 is a stored format.

mod digest;
mod field;
mod fingerprint;
mod history;
mod key;
mod position;
mod properties;
mod read;
mod stored;
#[cfg(test)]
mod tests;
mod trace_parent;
mod unknown;
mod wake_up;
mod write;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use self::digest::Digest;
pub(crate) use self::field::{Field, Unusable, Values};
pub(crate) use self::fingerprint::Fingerprint;
pub use self::history::PastFailure;
pub(crate) use self::history::{History, MAX_KIND, MAX_MESSAGE, is_refusal};
pub(crate) use self::key::{Key, KeyField, KeyHash};
pub(crate) use self::position::Position;
pub(crate) use self::properties::{Fields as PropertyFields, PropertyName};
pub use self::properties::{Properties, PropertyValue};
pub(crate) use self::read::{
    MessageKind, decode, is_valid_id, parse, top_level_keys, without_stale_encoding,
};
pub(crate) use self::stored::{BlobFault, Payload, Stored};
pub(crate) use self::trace_parent::TraceParent;
pub(crate) use self::unknown::{UnknownFields, WithUnknown};
pub(crate) use self::wake_up::WakeUp;
pub(crate) use self::write::BEFORE_ID;
use crate::storage::{BlobName, MAX_VISIBILITY_TIMEOUT, QueueName};
use crate::time::{Time, ceil_seconds};

/// The most bytes in a payload that requeue accepts from a producer.
pub(crate) const MAX_PAYLOAD: usize = 10 << 20;

/// The most bytes in an id.
pub(crate) const MAX_ID: usize = 1024;

/// The most bytes of JSON in a checkpoint.
pub(crate) const MAX_CHECKPOINT: usize = 8 * 1024;

/// The kind of a message that waits, or is parked, because its step has snoozed.
pub(crate) const SNOOZED: &str = "snoozed";

/// The kind of a waiting message that has never failed.
pub(crate) const NO_FAILURE: &str = "no_failure";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Envelope {
    pub(crate) header: Header,
    pub(crate) payload: Payload,
    /// `None` unless the message came from Service Bus.
    pub(crate) properties: Option<Stored<Arc<Properties>>>,
}

/// The retry state: the object under `$requeue`, without its version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Header {
    pub(crate) id: String,
    /// The attempt that this copy is for, starting at 1.
    #[serde(deserialize_with = "read::saturating")]
    pub(crate) attempt: u32,
    /// `None` until the message is delivered to a function that has keys.
    #[serde(
        default,
        deserialize_with = "read::lenient",
        skip_serializing_if = "Option::is_none"
    )]
    pub(crate) key: Option<Key>,
    /// Its place among the messages of an ordered key.
    #[serde(
        default,
        deserialize_with = "read::lenient",
        skip_serializing_if = "Option::is_none"
    )]
    pub(crate) position: Option<Position>,
    /// The time of the first delivery, from which `giveUpAfter` is measured.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) first_attempt_at: Option<Time>,
    #[serde(default, skip_serializing_if = "History::is_empty")]
    pub(crate) history: History,
    /// How often the gate sent the message back to the queue without running the step.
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
    /// How often the message has failed as the circuit breaker's probe.
    #[serde(
        default,
        deserialize_with = "read::saturating",
        skip_serializing_if = "is_default"
    )]
    pub(crate) probes: u32,
    /// How often the message was throttled, other than as one of many.
    #[serde(
        default,
        deserialize_with = "read::saturating",
        skip_serializing_if = "is_default"
    )]
    pub(crate) throttles: u32,
    /// Whether the API might still be processing an earlier run. It is stored only if the history
    /// implies otherwise.
    #[serde(skip)]
    pub(crate) in_doubt: bool,
    /// The step's process crashed during the latest run, so the next run shares it with no other.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) runs_alone: bool,
    /// Set on a held message, and on the copy that its release puts on the queue.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) released_as: Option<ReleasedAs>,
    /// The end of a delay that is longer than the maximum visibility timeout.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) not_before: Option<Time>,
    /// When this copy was first due, if it is a probe or is in the index of retries. It leads to the
    /// copy's row.
    #[serde(
        default,
        deserialize_with = "read::lenient",
        skip_serializing_if = "Option::is_none"
    )]
    pub(crate) due_at: Option<Time>,
    /// An operator has cancelled the message, so whoever receives this copy parks it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) cancelled: bool,
    /// The parent of every attempt's span.
    #[serde(
        default,
        deserialize_with = "read::lenient",
        skip_serializing_if = "Option::is_none"
    )]
    pub(crate) traceparent: Option<TraceParent>,
    /// JSON that the step saved when it snoozed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) checkpoint: Option<String>,
    #[serde(
        default,
        deserialize_with = "read::parked",
        skip_serializing_if = "Option::is_none"
    )]
    pub(crate) parked: Option<Parked>,
    #[serde(flatten, skip_deserializing)]
    pub(crate) unknown: UnknownFields,
    /// The unknown fields beside `$requeue`. They are kept here so that every copy has them.
    #[serde(skip)]
    pub(crate) unknown_top_level: UnknownFields,
}

/// The purpose for which a held message goes back on its queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum ReleasedAs {
    Probe,
    KeyProbe,
    KeyBacklog,
    #[serde(other)]
    Backlog,
}

impl ReleasedAs {
    pub(crate) fn is_probe(self) -> bool {
        matches!(self, Self::Probe | Self::KeyProbe)
    }

    /// Returns whether the message's key has released it, and not its function.
    pub(crate) fn is_by_key(self) -> bool {
        matches!(self, Self::KeyProbe | Self::KeyBacklog)
    }
}

/// Why, when and from where a message was parked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Parked {
    pub(crate) reason: Reason,
    #[serde(default)]
    pub(crate) at: Time,
    #[serde(default)]
    pub(crate) queue: String,
    /// The kind to group the message by. The default is the kind of the latest failure.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kind: Option<String>,
    /// The number of attempts that were used. The default is the header's `attempt`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) attempts: Option<u32>,
    #[serde(flatten, skip_deserializing)]
    pub(crate) unknown: UnknownFields,
}

impl Parked {
    pub(crate) fn new(reason: Reason, at: Time, queue: &QueueName) -> Self {
        Self {
            reason,
            at,
            queue: queue.to_string(),
            kind: None,
            attempts: None,
            unknown: UnknownFields::default(),
        }
    }
}

/// Why a message was parked.
///
/// ```
/// use requeue::Reason;
///
/// assert_eq!(Reason::Exhausted.to_string(), "exhausted");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reason {
    /// The message failed `maxAttempts` times.
    Exhausted,
    /// The step returned a permanent failure.
    Permanent,
    /// The next attempt would have started after `giveUpAfter`.
    Deadline,
    /// The envelope is malformed or has a later version, or one of its blobs is missing, is
    /// damaged or belongs to another queue.
    Unreadable,
    /// The Functions host moved the message to the poison queue.
    Host,
    /// The message is not base64, so the Functions host never delivered it.
    Encoding,
    /// An operator parked the message while it was waiting for a retry, or was held.
    Cancelled,
    /// Service Bus dead-lettered the message, and a function with `parkIn` moved it here.
    #[serde(rename = "dead_letter")]
    DeadLetter,
    /// The key is ordered, and the message has no sequence number, or one that was already passed.
    #[serde(rename = "out_of_order")]
    OutOfOrder,
    /// Another message has had the same id, with a different payload or key.
    #[serde(rename = "duplicate_id")]
    DuplicateId,
}

impl Reason {
    pub(crate) const ALL: [Self; 10] = [
        Self::Exhausted,
        Self::Permanent,
        Self::Deadline,
        Self::Unreadable,
        Self::Host,
        Self::Encoding,
        Self::Cancelled,
        Self::DeadLetter,
        Self::OutOfOrder,
        Self::DuplicateId,
    ];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Exhausted => "exhausted",
            Self::Permanent => "permanent",
            Self::Deadline => "deadline",
            Self::Unreadable => "unreadable",
            Self::Host => "host",
            Self::Encoding => "encoding",
            Self::Cancelled => "cancelled",
            Self::DeadLetter => "dead_letter",
            Self::OutOfOrder => "out_of_order",
            Self::DuplicateId => "duplicate_id",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl Header {
    /// Returns the header for the first attempt at a message.
    pub(crate) fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            attempt: 1,
            ..Self::default()
        }
    }

    /// Restarts the retry schedule. Only the id, the key, the position, the history, the trace and
    /// unknown fields are kept.
    pub(crate) fn replayed(self) -> Self {
        Self {
            key: self.key,
            position: self.position,
            history: self.history,
            replays: self.replays.saturating_add(1),
            traceparent: self.traceparent,
            unknown: self.unknown,
            unknown_top_level: self.unknown_top_level,
            ..Self::new(self.id)
        }
    }

    /// Returns what the history keeps, which has nothing that could quote the payload.
    pub(crate) fn summary(&self) -> Self {
        Self {
            attempt: self.attempt,
            key: self.key.clone(),
            first_attempt_at: self.first_attempt_at,
            history: self.history.without_messages(),
            replays: self.replays,
            probes: self.probes,
            parked: self.parked.clone().map(|it| Parked {
                unknown: UnknownFields::default(),
                ..it
            }),
            ..Self::new(&self.id)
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

    /// Returns the kind that the message is grouped by.
    pub(crate) fn kind(&self) -> &str {
        let parked = self
            .parked
            .as_ref()
            .and_then(|parked| parked.kind.as_deref());
        parked
            .or(self.history.latest().map(PastFailure::kind))
            .unwrap_or("unknown")
    }

    /// Returns the kind of a message that waits, unless something more specific is known.
    pub(crate) fn waiting_kind(&self) -> &str {
        self.history.latest().map_or(NO_FAILURE, PastFailure::kind)
    }

    /// Returns the number of attempts that a done or parked message has used.
    pub(crate) fn attempts(&self) -> u32 {
        self.parked
            .as_ref()
            .and_then(|parked| parked.attempts)
            .unwrap_or(self.attempt)
    }

    fn earlier_runs(&self) -> u32 {
        self.attempt.saturating_sub(1).saturating_add(self.probes)
    }

    /// Returns `in_doubt` for an envelope without `refusedRuns`. It is false only if the history has
    /// every earlier run, and the API refused each one.
    fn implied_doubt(&self) -> bool {
        let failures = self.history.as_slice();
        let Some(start) = failures.len().checked_sub(self.earlier_runs() as usize) else {
            return true;
        };
        let latest = &failures[start..];
        let has_failure = |attempt| latest.iter().any(|it| it.attempt() == attempt);
        !(latest.iter().all(|it| is_refusal(it.kind())) && (1..self.attempt).all(has_failure))
    }

    /// Returns whether the payload is a whole unreadable message, which a replay sends unchanged.
    pub(crate) fn wraps_original(&self) -> bool {
        self.parked
            .as_ref()
            .is_some_and(|parked| parked.reason == Reason::Unreadable)
            && !BlobFault::ALL.map(BlobFault::kind).contains(&self.kind())
    }
}

impl Envelope {
    /// Returns the envelope for the first attempt at a message.
    pub(crate) fn new(id: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self {
            header: Header::new(id),
            payload: Payload::Inline(payload.into()),
            properties: None,
        }
    }

    /// Returns the parent of the message's spans, as far as it is known without reading a blob.
    #[cfg(feature = "opentelemetry")]
    pub(crate) fn traceparent(&self) -> Option<TraceParent> {
        let in_payload = || TraceParent::in_payload(self.payload.inline()?);
        let in_properties = || self.properties.as_ref()?.inline()?.traceparent();
        (self.header.traceparent)
            .or_else(in_payload)
            .or_else(in_properties)
    }

    /// Returns the names of the blobs that hold the payload and the properties.
    pub(crate) fn blobs(&self) -> impl Iterator<Item = &BlobName> {
        let of_properties = self.properties.as_ref().and_then(Stored::blob);
        self.payload.blob().into_iter().chain(of_properties)
    }
}

/// Tells serde to leave out a field that has its default value.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
