//! A message with its payload, and its JSON form.

use std::io;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::{Entry, Standing};
use crate::envelope::Payload;
use crate::storage::Result;
use crate::store::{Loaded, MessageStore};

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
        let time_key = match &entry.standing {
            Standing::Parked(reason) => map.serialize_entry("reason", reason).map(|()| "parkedAt"),
            Standing::Waiting(state) => map.serialize_entry("state", state).map(|()| "since"),
        }?;
        map.serialize_entry("kind", entry.kind())?;
        map.serialize_entry("attempts", &entry.attempts())?;
        map.serialize_entry("replays", &entry.envelope.header.replays)?;
        map.serialize_entry(time_key, &entry.since)?;
        if let Some(due_at) = &entry.due_at {
            map.serialize_entry("dueAt", due_at)?;
        }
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
