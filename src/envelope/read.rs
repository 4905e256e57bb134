//! Distinguishes an envelope from a producer's plain message, and parses it.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::history::MAX_KIND;
use super::unknown::WithUnknown;
use super::{
    Envelope, Header, MAX_CHECKPOINT, MAX_ID, Parked, PastFailure, Payload, Properties,
    PropertyFields, Stored, WakeUp,
};
use crate::storage::{BlobName, Encoding};
use crate::text::prefix;
use crate::time::Time;

/// The most bytes of unknown fields. With the other limits, it ensures that any header that can be
/// read also fits in a message when it is written again.
pub(super) const MAX_UNKNOWN: usize = 16 * 1024;

/// The result of [`parse`].
#[derive(Debug, PartialEq)]
pub(crate) enum MessageKind {
    /// A producer's own message.
    Plain,
    Envelope(Box<Envelope>),
    WakeUp(Box<WakeUp>),
    Unreadable(Unreadable),
}

/// A message that has a `$requeue` key, but is not an envelope that this release can read.
#[derive(Debug, PartialEq)]
pub(crate) struct Unreadable {
    /// The envelope's id, if it is readable.
    id: Option<String>,
    error: ParseError,
}

#[derive(Debug, PartialEq, thiserror::Error)]
enum ParseError {
    #[error("{0}")]
    Malformed(String),
    #[error("version {0} needs a newer requeue; upgrade, then replay")]
    LaterVersion(u64),
    #[error(
        "the envelope has {0} bytes of fields that this version does not know, and it can keep \
         only {MAX_UNKNOWN}; upgrade, then replay"
    )]
    TooManyUnknownFields(usize),
}

impl ParseError {
    fn malformed(cause: impl Into<String>) -> Self {
        Self::Malformed(cause.into())
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "malformed_envelope",
            Self::LaterVersion(_) | Self::TooManyUnknownFields(_) => "later_version",
        }
    }
}

impl Unreadable {
    /// Returns a new envelope whose payload is the whole `original`, with the error in its history.
    pub(crate) fn wrap(self, original: Bytes, message_id: &str, now: Time) -> Envelope {
        let mut envelope = Envelope::new(self.id.as_deref().unwrap_or(message_id), original);
        let failure = PastFailure::new(1, now, self.error.kind(), &self.error.to_string());
        envelope.header.history.push(failure);
        envelope
    }
}

/// Decodes a queue message's text, or returns `None` if the host would reject it. An envelope is
/// decoded regardless of the `messageEncoding` that it was written with.
pub(crate) fn decode(text: &str, encoding: Encoding) -> Option<Bytes> {
    match encoding.decode(text) {
        Some(bytes) => Some(without_stale_encoding(bytes.into(), encoding)),
        None => envelope_text(text.as_bytes()).map(|text| text.to_owned().into()),
    }
}

/// Decodes an envelope that was written as base64 but is read with `messageEncoding` set to `none`.
/// That happens if the setting changed while it waited, or if its writer had another host.json.
/// Any other message is returned unchanged.
pub(crate) fn without_stale_encoding(bytes: Bytes, encoding: Encoding) -> Bytes {
    // The base64 of a JSON object starts with `e`.
    if encoding == Encoding::None
        && bytes.starts_with(b"e")
        && let Ok(text) = str::from_utf8(&bytes)
        && let Some(decoded) = Encoding::Base64.decode(text)
        && envelope_text(&decoded).is_some()
    {
        return decoded.into();
    }
    bytes
}

pub(crate) fn parse(bytes: &[u8]) -> MessageKind {
    let Some(text) = envelope_text(bytes) else {
        return MessageKind::Plain;
    };
    let AnyVersion { header } = serde_json::from_str(text).unwrap_or_default();
    if header.v.is_none()
        && let Some(wake_up) = WakeUp::parse(text)
    {
        return MessageKind::WakeUp(Box::new(wake_up));
    }
    let parsed = match header.v {
        Some(1) => parse_version_1(text),
        Some(later @ 2..) => Err(ParseError::LaterVersion(later)),
        _ => Err(ParseError::malformed(
            "`$requeue` must be an object with a version `v` and a string `id`",
        )),
    };
    match parsed {
        Ok(envelope) => MessageKind::Envelope(Box::new(envelope)),
        Err(error) => MessageKind::Unreadable(Unreadable {
            id: header.id.filter(|id| is_valid_id(id)),
            error,
        }),
    }
}

/// The fields that every version of the envelope has.
#[derive(Default, Deserialize)]
struct AnyVersion {
    #[serde(rename = "$requeue")]
    header: AnyVersionHeader,
}

#[derive(Default, Deserialize)]
struct AnyVersionHeader {
    v: Option<u64>,
    id: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Version1 {
    #[serde(rename = "$requeue")]
    header: WithUnknown<Header>,
    payload: Option<String>,
    payload_base64: Option<String>,
    payload_blob: Option<BlobName>,
    service_bus: Option<WithUnknown<PropertyFields>>,
    service_bus_blob: Option<BlobName>,
}

/// Returns the message as text if it is a JSON object with a top-level `$requeue` key.
fn envelope_text(bytes: &[u8]) -> Option<&str> {
    // Most messages can be ruled out without parsing, because the key has a `$` or an escape.
    memchr::memchr2(b'$', b'\\', bytes)?;
    let text = str::from_utf8(bytes).ok()?;
    let has_key = top_level_keys(text)?.any(|key| key == "$requeue");
    has_key.then_some(text)
}

/// Returns the keys of `text`, if it is a JSON object.
#[expect(
    clippy::zero_sized_map_values,
    reason = "a set cannot be deserialized from an object"
)]
pub(crate) fn top_level_keys(text: &str) -> Option<impl Iterator<Item = String> + use<>> {
    serde_json::from_str::<BTreeMap<String, IgnoredAny>>(text)
        .ok()
        .map(BTreeMap::into_keys)
}

fn parse_version_1(text: &str) -> Result<Envelope, ParseError> {
    let WithUnknown { known, unknown } = WithUnknown::<Version1>::parse(text)
        .map_err(|error| ParseError::malformed(error.to_string()))?;
    let payload = match (known.payload, known.payload_base64, known.payload_blob) {
        (Some(text), None, None) => Payload::Inline(text.into()),
        (None, Some(encoded), None) => match BASE64_STANDARD.decode(encoded) {
            Ok(bytes) => Payload::Inline(bytes.into()),
            Err(_) => return Err(ParseError::malformed("payloadBase64 is not base64")),
        },
        (None, None, Some(name)) => Payload::Blob(name),
        _ => {
            return Err(ParseError::malformed(
                "the envelope must have exactly one of payload, payloadBase64 and payloadBlob",
            ));
        }
    };
    let properties = match (known.service_bus, known.service_bus_blob) {
        (None, None) => None,
        (Some(fields), None) => Some(Stored::Inline(Arc::new(Properties::from_stored(fields)))),
        (None, Some(name)) => Some(Stored::Blob(name)),
        (Some(_), Some(_)) => {
            return Err(ParseError::malformed(
                "the envelope must not have both serviceBus and serviceBusBlob",
            ));
        }
    };
    let mut header = Header {
        unknown: known.header.unknown,
        unknown_top_level: unknown,
        ..known.header.known
    };
    header.unknown.remove("v");
    header.in_doubt = match header.unknown.remove("refusedRuns") {
        Some(refused) => refused.get().parse() != Ok(header.earlier_runs()),
        None => header.parked.is_none() && header.implied_doubt(),
    };
    validate(&header)?;
    Ok(Envelope {
        header,
        payload,
        properties,
    })
}

fn validate(header: &Header) -> Result<(), ParseError> {
    if !is_valid_id(&header.id) {
        let cause = format!("id must have 1 to {MAX_ID} bytes");
        return Err(ParseError::malformed(cause));
    }
    if header.attempt == 0 {
        return Err(ParseError::malformed("attempt must be 1 or more"));
    }
    if let Some(json) = &header.checkpoint
        && (json.len() > MAX_CHECKPOINT || serde_json::from_str::<IgnoredAny>(json).is_err())
    {
        let cause = format!("checkpoint must be JSON of at most {MAX_CHECKPOINT} bytes");
        return Err(ParseError::malformed(cause));
    }
    let unknown_size = header.unknown_top_level.size()
        + header.unknown.size()
        + header.history.unknown_size()
        + header.parked.as_ref().map_or(0, |it| it.unknown.size());
    if unknown_size > MAX_UNKNOWN {
        return Err(ParseError::TooManyUnknownFields(unknown_size));
    }
    Ok(())
}

pub(crate) fn is_valid_id(id: &str) -> bool {
    (1..=MAX_ID).contains(&id.len())
}

/// Deserializes `parked` with its unknown fields, and truncates its names.
pub(super) fn parked<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Parked>, D::Error> {
    let stored = Option::<WithUnknown<Parked>>::deserialize(deserializer)?;
    let truncate = |name: String| prefix(&name, MAX_KIND).to_owned();
    Ok(stored.map(|WithUnknown { known, unknown }| Parked {
        queue: truncate(known.queue),
        kind: known.kind.map(truncate),
        unknown,
        ..known
    }))
}

/// Deserializes a field that delivery does not depend on, and ignores it if it is not valid.
pub(super) fn lenient<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    let json = Box::<RawValue>::deserialize(deserializer)?;
    Ok(serde_json::from_str(json.get()).ok())
}

/// Deserializes a count. One that is too large becomes `u32::MAX`.
pub(super) fn saturating<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    u64::deserialize(deserializer).map(|count| count.try_into().unwrap_or(u32::MAX))
}
