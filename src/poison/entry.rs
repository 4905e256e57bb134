//! Anything in a poison store, seen as a parked envelope.

use std::{fmt, io};

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::envelope::{self, Envelope, MessageKind, Parked, PastFailure, Payload, Reason};
use crate::storage::{Encoding, QueueMessage, QueueName, Result};
use crate::store::{FunctionQueues, Loaded, MessageStore};
use crate::util::time::Time;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// Its header always has `parked`, whether or not the stored text does.
    pub(crate) envelope: Envelope,
    pub(crate) reason: Reason,
    pub(crate) parked_at: Time,
    pub(crate) expires_at: Option<Time>,
    /// Whether it is stored as requeue parks messages: as `envelope`, for ever.
    pub(super) is_settled: bool,
}

impl Entry {
    /// Reads a message that came from `source`. The same message always gives the same entry.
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
        let (mut envelope, reason, kind, attempts) = match envelope::parse(&bytes) {
            // The host keeps no record of how often it tried.
            MessageKind::Plain => (
                Envelope::new(message.id, bytes),
                reason,
                Some(kind),
                Some(0),
            ),
            MessageKind::Envelope(envelope) => (*envelope, reason, Some(kind), None),
            // Under any other reason, a replay would hand its text to the step as a payload.
            MessageKind::Unreadable(fault) => (
                fault.wrap(bytes, &message.id, at),
                Reason::Unreadable,
                None,
                Some(0),
            ),
        };
        let is_settled = envelope.header.parked.is_some() && message.expires_at.is_none();
        let parked = envelope.header.parked.get_or_insert_with(|| Parked {
            reason,
            at,
            queue: source.to_string(),
            kind: kind.map(str::to_owned),
            attempts,
            unknown: envelope::UnknownFields::default(),
        });
        Self {
            reason: parked.reason,
            parked_at: parked.at,
            expires_at: message.expires_at,
            is_settled,
            envelope,
        }
    }

    /// The queue that it was parked from, if that is known and is not the function's own.
    pub(super) fn other_queue(&self, own: &FunctionQueues) -> Option<QueueName> {
        self.envelope
            .header
            .parked
            .as_ref()?
            .queue
            .parse()
            .ok()
            .filter(|queue| !own.owns(queue))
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

    /// The latest failure's message, if there is one.
    pub(crate) fn error(&self) -> &str {
        self.history().last().map_or("", PastFailure::message)
    }
}

/// An entry with its payload, as the routes and `export` give it.
pub(crate) struct Listed {
    pub(crate) entry: Entry,
    pub(crate) body: Body,
}

pub(crate) enum Body {
    Bytes(Bytes),
    /// Text with so many escapes that a list gives it as base64.
    Bulky(Bytes),
    /// In a blob that was not asked for, is another queue's, or whose container is missing.
    InBlob,
    /// In a blob that no longer exists.
    Gone,
}

impl Body {
    pub(super) async fn load(store: &MessageStore, payload: &Payload) -> Result<Self> {
        match store.load(payload).await {
            Ok(Loaded::Bytes(bytes)) => Ok(Self::Bytes(bytes)),
            Ok(Loaded::Gone) => Ok(Self::Gone),
            Ok(Loaded::Foreign) => Ok(Self::InBlob),
            // It would fail every time, and must not bar the way to the messages that need no blob.
            Err(error) if error.is_missing_container() => {
                tracing::warn!("{error}");
                Ok(Self::InBlob)
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn into_bytes(self) -> Option<Bytes> {
        match self {
            Self::Bytes(bytes) | Self::Bulky(bytes) => Some(bytes),
            Self::InBlob | Self::Gone => None,
        }
    }

    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) | Self::Bulky(bytes) => Some(bytes),
            Self::InBlob | Self::Gone => None,
        }
    }
}

impl Listed {
    /// The bytes that it takes in an answer to the host, which holds the list's JSON as a string.
    pub(super) fn size_in_answer(&self) -> usize {
        struct Counter(usize);

        impl io::Write for Counter {
            fn write(&mut self, json: &[u8]) -> io::Result<usize> {
                self.0 += json.len()
                    + json
                        .iter()
                        .filter(|byte| matches!(byte, b'"' | b'\\'))
                        .count();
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
            Body::Bytes(bytes) | Body::Bulky(bytes) => match (body, str::from_utf8(bytes)) {
                (Body::Bytes(_), Ok(text)) => map.serialize_entry("payload", text)?,
                _ => map.serialize_entry(
                    "payloadBase64",
                    &Streamed(Base64Display::new(bytes, &BASE64_STANDARD)),
                )?,
            },
            Body::InBlob => map.serialize_entry("payloadBlob", &entry.envelope.payload.blob())?,
            Body::Gone => map.serialize_entry("payloadGone", &true)?,
        }
        map.end()
    }
}

/// A string that is written as it is made, and so never held whole.
struct Streamed<T>(T);

impl<T: fmt::Display> Serialize for Streamed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
