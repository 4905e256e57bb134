//! A parked or waiting message, as operators see it.

use std::fmt;

use serde::Serialize;

use super::Reference;
use super::reference::Place;
use crate::engine::{Contents, Intake};
use crate::envelope::{
    self, Envelope, Header, Key, MessageKind, Parked, PastFailure, Reason, WakeUp,
};
use crate::messages::{FunctionQueues, HeldMessage, IndexedRetry};
use crate::storage::{Encoding, QueueMessage, QueueName};
use crate::time::Time;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) reference: Reference,
    /// The header of a parked message always has `parked`, even if the stored text does not.
    pub(crate) envelope: Envelope,
    pub(crate) standing: Standing,
    kind: String,
    /// When the message was parked, or began to wait.
    pub(crate) since: Time,
    pub(crate) due_at: Option<Time>,
    pub(crate) expires_at: Option<Time>,
    /// Whether the message is already stored as a parked envelope that never expires.
    pub(super) is_parked_permanently: bool,
    /// Set if the message is a wake-up, which only a sweep may see.
    pub(super) wake_up: Option<Box<WakeUp>>,
}

/// Why a message is parked, or how it waits. It is serialized as one field of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) enum Standing {
    #[serde(rename = "reason")]
    Parked(Reason),
    #[serde(rename = "state")]
    Waiting(Waiting),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Waiting {
    /// The message waits for its next attempt: invisible on its queue, or in its row if it is ordered.
    Retrying,
    /// The message is in the state table, or has been taken from there as the breaker's probe.
    Held,
}

impl Waiting {
    pub(super) const ALL: [Self; 2] = [Self::Retrying, Self::Held];

    fn as_str(self) -> &'static str {
        match self {
            Self::Retrying => "retrying",
            Self::Held => "held",
        }
    }
}

impl Standing {
    pub(super) fn waiting(place: Place) -> Self {
        Self::Waiting(match place {
            Place::Retrying => Waiting::Retrying,
            _ => Waiting::Held,
        })
    }
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Parked(reason) => reason.as_str(),
            Self::Waiting(state) => state.as_str(),
        })
    }
}

impl Entry {
    pub(super) fn retrying(retry: &IndexedRetry) -> Self {
        let IndexedRetry {
            key,
            envelope: envelope @ Envelope { header, .. },
            delay,
            ..
        } = retry;
        // A probe that fails with a `Retry-After` goes on waiting on the queue.
        let is_probe = |it: &PastFailure| it.attempt() == header.attempt && it.kind() == delay.kind;
        let since = if header.probes > 0 && header.history.latest().is_some_and(is_probe) {
            held_since(header, header.first_attempt_at.unwrap_or(delay.sent_at))
        } else {
            delay.sent_at
        };
        Self {
            kind: delay.kind.clone(),
            due_at: Some(delay.due_at),
            ..Self::waiting(envelope, Place::Retrying, key, since)
        }
    }

    pub(super) fn held(message: &HeldMessage, place: Place) -> Self {
        let HeldMessage { key, envelope, .. } = message;
        let header = &envelope.header;
        let first_attempt_at = header.first_attempt_at.unwrap_or(key.first_attempt_at());
        let since = held_since(header, first_attempt_at);
        let mut entry = Self::waiting(envelope, place, key.as_str(), since);
        if key.is_ordered() {
            // Its reference must stay the same when it becomes the first, and gets that time.
            let mut unstarted = envelope.clone();
            unstarted.header.first_attempt_at = None;
            entry.reference.fingerprint = Some(unstarted.fingerprint());
        }
        match &message.delay {
            Some(delay) => Self {
                standing: Standing::Waiting(Waiting::Retrying),
                kind: delay.kind.clone(),
                since: delay.sent_at,
                due_at: Some(delay.due_at),
                ..entry
            },
            None => entry,
        }
    }

    pub(super) fn waiting(envelope: &Envelope, place: Place, key: &str, since: Time) -> Self {
        Self {
            reference: Reference {
                place,
                key: key.to_owned(),
                fingerprint: Some(envelope.fingerprint()),
            },
            envelope: envelope.clone(),
            standing: Standing::waiting(place),
            kind: envelope.header.waiting_kind().to_owned(),
            since,
            due_at: None,
            expires_at: None,
            is_parked_permanently: false,
            wake_up: None,
        }
    }

    /// Represents any message in the poison store of `source` as a parked envelope. The same message
    /// always produces the same entry.
    pub(super) fn read(
        message: QueueMessage,
        place: Place,
        encoding: Encoding,
        source: &QueueName,
        intake: &Intake,
    ) -> Self {
        let (bytes, reason, kind) = match encoding.decode(&message.text) {
            Some(bytes) => (
                envelope::without_stale_encoding(bytes.into(), encoding),
                Reason::Host,
                "host_gave_up",
            ),
            None => (message.text.into(), Reason::Encoding, "not_base64"),
        };
        let at = message.inserted_at;
        let reference = Reference {
            place,
            key: message.id.clone(),
            fingerprint: None,
        };
        let mut wake_up = None;
        let (mut envelope, reason, kind, attempts) =
            match intake.open(&message.id, &bytes, None, at) {
                // The host does not record how many attempts it made.
                Contents::New(envelope) => (envelope, reason, Some(kind), Some(0)),
                Contents::WakeUp(found) => {
                    wake_up = Some(found);
                    let envelope = intake.wrap(|| &message.id, bytes, None);
                    (envelope, reason, Some(kind), Some(0))
                }
                Contents::Stored(envelope) => {
                    wake_up = wrapped_wake_up(&envelope);
                    (envelope, reason, Some(kind), None)
                }
                // With any other reason, a replay would pass this text to the step as a payload.
                Contents::Unreadable(wrapper) => (wrapper, Reason::Unreadable, None, Some(0)),
            };
        let is_parked_permanently =
            envelope.header.parked.is_some() && message.expires_at.is_none();
        let parked = envelope.header.parked.get_or_insert_with(|| Parked {
            kind: kind.map(str::to_owned),
            attempts,
            ..Parked::new(reason, at, source)
        });
        Self {
            reference,
            standing: Standing::Parked(parked.reason),
            since: parked.at,
            kind: envelope.header.kind().to_owned(),
            due_at: None,
            expires_at: message.expires_at,
            is_parked_permanently,
            wake_up,
            envelope,
        }
    }

    /// Returns the queue that the message was parked from, if that is known and is not one of the
    /// function's own queues.
    pub(super) fn other_queue(&self, own: &FunctionQueues) -> Option<QueueName> {
        let parked = self.envelope.header.parked.as_ref()?;
        let queue = parked.queue.parse().ok()?;
        if own.owns(&queue) { None } else { Some(queue) }
    }

    pub(crate) fn id(&self) -> &str {
        &self.envelope.header.id
    }

    pub(crate) fn key(&self) -> Option<&Key> {
        self.envelope.header.key.as_ref()
    }

    pub(crate) fn kind(&self) -> &str {
        &self.kind
    }

    pub(crate) fn is_probing(&self) -> bool {
        self.reference.place == Place::Probing
    }

    /// Returns the number of attempts that the message has used.
    pub(crate) fn attempts(&self) -> u32 {
        let header = &self.envelope.header;
        match self.standing {
            Standing::Parked(_) => header.attempts(),
            Standing::Waiting(_) => header.attempt.saturating_sub(1),
        }
    }

    pub(crate) fn history(&self) -> &[PastFailure] {
        self.envelope.header.history.as_slice()
    }

    /// Returns the latest failure's message, or an empty string if there is none.
    pub(crate) fn error(&self) -> &str {
        self.history().last().map_or("", PastFailure::message)
    }
}

/// Returns when a held message began to wait. Its row does not say, so this is the time of its
/// latest attempt, or else of its first delivery. A probe is no attempt, and does not end the wait.
fn held_since(header: &Header, first_attempt_at: Time) -> Time {
    let mut failures = header.history.as_slice().iter();
    let latest = failures.rfind(|failure| failure.attempt() < header.attempt);
    first_attempt_at.max(latest.map(|it| it.at().into()).unwrap_or_default())
}

/// Returns the wake-up that a release without flow control has parked as unreadable.
fn wrapped_wake_up(wrapper: &Envelope) -> Option<Box<WakeUp>> {
    let original = (wrapper.payload.inline()).filter(|_| wrapper.header.wraps_original())?;
    match envelope::parse(original) {
        MessageKind::WakeUp(wake_up) => Some(wake_up),
        _ => None,
    }
}
