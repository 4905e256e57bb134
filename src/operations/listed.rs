//! A message with its payload and its properties, and its JSON form.

use std::io;
use std::sync::Arc;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::{Entry, Standing};
use crate::envelope::{BlobFault, Envelope, Payload, Properties, Stored};
use crate::messages::MessageStore;
use crate::storage::Result;
use crate::text::charset::{self, Charset};

/// An entry with its payload and its properties, as the routes and `export` return it.
pub(crate) struct Listed {
    pub(crate) entry: Entry,
    pub(crate) body: MessageBody,
    pub(crate) properties: MessageProperties,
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

pub(crate) enum MessageProperties {
    /// The message did not come from Service Bus.
    None,
    Loaded(Arc<Properties>),
    /// Their blob was not read, as for [`MessageBody::InBlob`], or it is damaged.
    InBlob,
    /// Their blob no longer exists.
    Gone,
}

impl MessageProperties {
    pub(super) async fn load(
        store: &MessageStore,
        properties: Option<&Stored<Arc<Properties>>>,
    ) -> Result<Self> {
        let Some(properties) = properties else {
            return Ok(Self::None);
        };
        Ok(
            match unless_container_is_missing(store.load_properties(properties).await)? {
                Some(Ok(properties)) => Self::Loaded(properties),
                Some(Err(BlobFault::Gone)) => Self::Gone,
                Some(Err(BlobFault::Foreign | BlobFault::Damaged)) | None => Self::InBlob,
            },
        )
    }
}

/// That error would recur on every scan, and must not block access to the messages without a blob.
fn unless_container_is_missing<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_missing_container() => {
            tracing::warn!("{error}");
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl MessageBody {
    pub(super) async fn load(store: &MessageStore, payload: &Payload) -> Result<Self> {
        Ok(
            match unless_container_is_missing(store.load(payload).await)? {
                Some(Ok(bytes)) => Self::Bytes(bytes),
                Some(Err(BlobFault::Gone)) => Self::Gone,
                Some(Err(BlobFault::Foreign | BlobFault::Damaged)) | None => Self::InBlob,
            },
        )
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
    /// Reads the entry's blobs, unless `load_blobs` is false.
    pub(super) async fn load(
        store: &MessageStore,
        entry: &Entry,
        load_blobs: bool,
    ) -> Result<Self> {
        let Envelope {
            payload,
            properties,
            ..
        } = &entry.envelope;
        let body = match payload {
            Stored::Blob(_) if !load_blobs => MessageBody::InBlob,
            _ => MessageBody::load(store, payload).await?,
        };
        let properties = match properties {
            Some(Stored::Blob(_)) if !load_blobs => MessageProperties::InBlob,
            _ => MessageProperties::load(store, properties.as_ref()).await?,
        };
        Ok(Self {
            entry: entry.clone(),
            body,
            properties,
        })
    }

    /// Returns whether a part of the message is in a blob that was not read, and may exist.
    pub(crate) fn has_unread_blob(&self) -> bool {
        matches!(self.body, MessageBody::InBlob)
            || matches!(self.properties, MessageProperties::InBlob)
    }

    pub(super) fn has_lost_blob(&self) -> bool {
        matches!(self.body, MessageBody::Gone) || matches!(self.properties, MessageProperties::Gone)
    }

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
        let Self {
            entry,
            body,
            properties,
        } = self;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("id", entry.id())?;
        map.serialize_entry("ref", &entry.reference)?;
        if let Some(key) = entry.key() {
            map.serialize_entry("key", key)?;
        }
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
        if entry.is_probing() {
            map.serialize_entry("probing", &true)?;
        }
        if let Some(expires_at) = &entry.expires_at {
            map.serialize_entry("expiresAt", expires_at)?;
        }
        map.serialize_entry("history", &entry.annotated_history())?;
        match properties {
            MessageProperties::None => {}
            MessageProperties::Loaded(it) => map.serialize_entry("properties", &it.0)?,
            MessageProperties::InBlob => {
                let stored = entry.envelope.properties.as_ref();
                map.serialize_entry("propertiesBlob", &stored.and_then(Stored::blob))?;
            }
            MessageProperties::Gone => map.serialize_entry("propertiesGone", &true)?,
        }
        if let Some((_, charset)) = body.bytes().and_then(charset::guess)
            && charset != Charset::Utf8
        {
            map.serialize_entry("charset", &charset)?;
        }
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
