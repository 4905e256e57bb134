//! Represents any message in a poison store as a parked envelope.

use std::io;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::envelope::{self, Envelope, MessageKind, Parked, PastFailure, Payload, Reason, WakeUp};
use crate::storage::{Encoding, QueueMessage, QueueName, Result};
use crate::store::{FunctionQueues, Loaded, MessageStore};
use crate::util::time::Time;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// The header always has `parked`, even if the stored text does not.
    pub(crate) envelope: Envelope,
    pub(crate) reason: Reason,
    pub(crate) parked_at: Time,
    pub(crate) expires_at: Option<Time>,
    /// Whether the message is already stored as a parked envelope that never expires.
    pub(super) is_parked_permanently: bool,
    /// Set if the message is a wake-up, which only a sweep may see.
    pub(super) wake_up: Option<Box<WakeUp>>,
}

impl Entry {
    /// Parses a message that came from `source`. The same message always produces the same entry.
    pub(super) fn read(message: QueueMessage, encoding: Encoding, source: &QueueName) -> Self {
        let (bytes, reason, kind) = match encoding.decode(&message.text) {
            Some(bytes) => (
                envelope::without_stale_encoding(bytes.into(), encoding),
                Reason::Host,
                "host_gave_up",
            ),
            None => (message.text.into(), Reason::Encoding, "not_base64"),
        };
        let at = message.inserted_at;
        let contents = envelope::parse(&bytes);
        let wake_up = find_wake_up(&contents);
        let (mut envelope, reason, kind, attempts) = match contents {
            // The host does not record how many attempts it made.
            MessageKind::Plain | MessageKind::WakeUp(_) => (
                Envelope::new(message.id, bytes),
                reason,
                Some(kind),
                Some(0),
            ),
            MessageKind::Envelope(envelope) => (*envelope, reason, Some(kind), None),
            // With any other reason, a replay would pass this text to the step as a payload.
            MessageKind::Unreadable(error) => (
                error.wrap(bytes, &message.id, at),
                Reason::Unreadable,
                None,
                Some(0),
            ),
        };
        let is_parked_permanently =
            envelope.header.parked.is_some() && message.expires_at.is_none();
        let parked = envelope.header.parked.get_or_insert_with(|| Parked {
            kind: kind.map(str::to_owned),
            attempts,
            ..Parked::new(reason, at, source)
        });
        Self {
            reason: parked.reason,
            parked_at: parked.at,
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

    pub(crate) fn kind(&self) -> &str {
        self.envelope.header.kind()
    }

    pub(crate) fn attempts(&self) -> u32 {
        self.envelope.header.attempts()
    }

    pub(crate) fn history(&self) -> &[PastFailure] {
        self.envelope.header.history.as_slice()
    }

    /// Returns the latest failure's message, or an empty string if there is none.
    pub(crate) fn error(&self) -> &str {
        self.history().last().map_or("", PastFailure::message)
    }
}

/// Returns the wake-up that the host has moved to the poison queue, or that a release without flow
/// control has parked as unreadable.
fn find_wake_up(message: &MessageKind) -> Option<Box<WakeUp>> {
    match message {
        MessageKind::WakeUp(wake_up) => Some(wake_up.clone()),
        MessageKind::Envelope(wrapper) if wrapper.header.wraps_original() => {
            let Payload::Inline(original) = &wrapper.payload else {
                return None;
            };
            match envelope::parse(original) {
                MessageKind::WakeUp(wake_up) => Some(wake_up),
                _ => None,
            }
        }
        _ => None,
    }
}

/// An entry with its payload, as the routes and `export` return it.
pub(crate) struct Listed {
    pub(crate) entry: Entry,
    pub(crate) body: MessageBody,
}

pub(crate) enum MessageBody {
    Bytes(Bytes),
    /// Text that needs so many JSON escapes that a list returns it as base64.
    ForceBase64(Bytes),
    /// The payload's blob was not read: it was not requested, it belongs to another queue, or its
    /// container is missing.
    InBlob,
    /// The payload's blob no longer exists.
    Gone,
}

impl MessageBody {
    pub(super) async fn load(store: &MessageStore, payload: &Payload) -> Result<Self> {
        match store.load(payload).await {
            Ok(Loaded::Bytes(bytes)) => Ok(Self::Bytes(bytes)),
            Ok(Loaded::Gone) => Ok(Self::Gone),
            Ok(Loaded::Foreign) => Ok(Self::InBlob),
            // This error would recur on every scan, and must not block access to the messages that
            // have no blob.
            Err(error) if error.is_missing_container() => {
                tracing::warn!("{error}");
                Ok(Self::InBlob)
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn into_bytes(self) -> Option<Bytes> {
        match self {
            Self::Bytes(bytes) | Self::ForceBase64(bytes) => Some(bytes),
            Self::InBlob | Self::Gone => None,
        }
    }

    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) | Self::ForceBase64(bytes) => Some(bytes),
            Self::InBlob | Self::Gone => None,
        }
    }
}

impl Listed {
    /// Returns the message's size in a response to the host. That response embeds the list's JSON
    /// in a string, so quotes and backslashes count twice.
    pub(super) fn size_in_response(&self) -> usize {
        struct Counter(usize);

        impl io::Write for Counter {
            fn write(&mut self, json: &[u8]) -> io::Result<usize> {
                let escapes = json.iter().filter(|byte| matches!(byte, b'"' | b'\\'));
                self.0 += json.len() + escapes.count();
                Ok(json.len())
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }

        let mut counter = Counter(0);
        serde_json::to_writer(&mut counter, self).map_or(usize::MAX, |()| counter.0)
    }
}

impl Serialize for Listed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { entry, body } = self;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("id", entry.id())?;
        map.serialize_entry("reason", &entry.reason)?;
        map.serialize_entry("kind", entry.kind())?;
        map.serialize_entry("attempts", &entry.attempts())?;
        map.serialize_entry("replays", &entry.envelope.header.replays)?;
        map.serialize_entry("parkedAt", &entry.parked_at)?;
        if let Some(expires_at) = &entry.expires_at {
            map.serialize_entry("expiresAt", expires_at)?;
        }
        map.serialize_entry("history", entry.history())?;
        match body {
            MessageBody::Bytes(bytes) => match str::from_utf8(bytes) {
                Ok(text) => map.serialize_entry("payload", text)?,
                Err(_) => map.serialize_entry("payloadBase64", &AsBase64(bytes))?,
            },
            MessageBody::ForceBase64(bytes) => {
                map.serialize_entry("payloadBase64", &AsBase64(bytes))?;
            }
            MessageBody::InBlob => {
                map.serialize_entry("payloadBlob", &entry.envelope.payload.blob())?;
            }
            MessageBody::Gone => map.serialize_entry("payloadGone", &true)?,
        }
        map.end()
    }
}

/// Serializes bytes as base64, without holding the whole encoded string in memory.
struct AsBase64<'a>(&'a [u8]);

impl Serialize for AsBase64<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&Base64Display::new(self.0, &BASE64_STANDARD))
    }
}
