//! Tells an envelope from a producer's own message, and reads it.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use super::history::MAX_KIND;
use super::{Envelope, Header, MAX_CHECKPOINT, PastFailure, Payload};
use crate::storage::{BlobName, Encoding};
use crate::util::text::prefix;
use crate::util::time::Time;

/// With the other limits, this makes sure that any header fits in a message.
const MAX_ID: usize = 1024;

/// What a message turned out to be.
#[derive(Debug, PartialEq)]
pub(crate) enum MessageKind {
    /// A producer's own message.
    Plain,
    Envelope(Box<Envelope>),
    Unreadable(Unreadable),
}

/// A message that claims to be an envelope, and is not one that this version can read.
#[derive(Debug, PartialEq)]
pub(crate) struct Unreadable {
    /// Its id, if that much can be read.
    id: Option<String>,
    kind: &'static str,
    why: String,
}

impl Unreadable {
    /// A new envelope with the whole `original` as its payload, and the fault as its history.
    pub(crate) fn wrap(self, original: Bytes, message_id: &str, now: Time) -> Envelope {
        let mut envelope = Envelope::new(self.id.as_deref().unwrap_or(message_id), original);
        envelope
            .header
            .history
            .push(PastFailure::new(1, now, self.kind, &self.why));
        envelope
    }
}

/// The bytes in a message's text, or `None` where the host would refuse it. An envelope is read
/// whichever `messageEncoding` it was written under.
pub(crate) fn decode(text: &str, encoding: Encoding) -> Option<Bytes> {
    match encoding.decode(text) {
        Some(bytes) => Some(without_stale_encoding(bytes.into(), encoding)),
        None => claims_to_be_envelope(text.as_bytes()).map(|text| text.to_owned().into()),
    }
}

/// Decodes an envelope that was written in base64, and is read under `messageEncoding` `none`: the
/// setting has changed while it waited, or its writer had another host.json. Any other message is
/// left as it is.
pub(crate) fn without_stale_encoding(bytes: Bytes, encoding: Encoding) -> Bytes {
    // The base64 of a JSON object starts with `e`.
    let text = str::from_utf8(&bytes)
        .ok()
        .filter(|text| encoding == Encoding::None && text.starts_with('e'));
    let decoded = text.and_then(|text| Encoding::Base64.decode(text));
    decoded
        .filter(|decoded| claims_to_be_envelope(decoded).is_some())
        .map_or(bytes, Bytes::from)
}

pub(crate) fn parse(bytes: &[u8]) -> MessageKind {
    /// The part that every version has.
    #[derive(Default, Deserialize)]
    struct Label {
        v: Option<u64>,
        id: Option<String>,
    }

    let Some(text) = claims_to_be_envelope(bytes) else {
        return MessageKind::Plain;
    };
    let label = serde_json::from_str(text)
        .map(|it: Labelled<Label>| it.header)
        .unwrap_or_default();
    let read = match label.v {
        Some(1) => version_1(text).map_err(|why| ("malformed_envelope", why)),
        Some(later @ 2..) => Err((
            "later_version",
            format!("version {later} needs a newer requeue; upgrade, then replay"),
        )),
        _ => Err((
            "malformed_envelope",
            "`$requeue` must be an object with a version `v` and a text `id`".to_owned(),
        )),
    };
    match read {
        Ok(envelope) => MessageKind::Envelope(Box::new(envelope)),
        Err((kind, why)) => MessageKind::Unreadable(Unreadable {
            id: label.id.filter(|id| is_id(id)),
            kind,
            why,
        }),
    }
}

#[derive(Deserialize)]
struct Labelled<T> {
    #[serde(rename = "$requeue")]
    header: T,
}

fn claims_to_be_envelope(bytes: &[u8]) -> Option<&str> {
    // Most messages can be ruled out without parsing: the key has a `$`, plain or escaped.
    memchr::memchr2(b'$', b'\\', bytes)?;
    let text = str::from_utf8(bytes).ok()?;
    top_level_keys(text)?
        .any(|key| key == "$requeue")
        .then_some(text)
}

/// The keys of `text`, if it is a JSON object.
#[expect(
    clippy::zero_sized_map_values,
    reason = "a set would not be read from an object"
)]
pub(crate) fn top_level_keys(text: &str) -> Option<impl Iterator<Item = String> + use<>> {
    serde_json::from_str::<BTreeMap<String, IgnoredAny>>(text)
        .ok()
        .map(BTreeMap::into_keys)
}

fn version_1(text: &str) -> Result<Envelope, String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Wire {
        #[serde(rename = "$requeue")]
        header: Header,
        payload: Option<String>,
        payload_base64: Option<String>,
        payload_blob: Option<BlobName>,
    }

    let wire: Wire = serde_json::from_str(text).map_err(|error| error.to_string())?;
    let payload = match (wire.payload, wire.payload_base64, wire.payload_blob) {
        (Some(text), None, None) => Payload::Inline(text.into()),
        (None, Some(encoded), None) => Payload::Inline(
            BASE64_STANDARD
                .decode(encoded)
                .map_err(|_| "payloadBase64 is not base64")?
                .into(),
        ),
        (None, None, Some(name)) => Payload::Blob(name),
        _ => {
            return Err(
                "it must have exactly one of payload, payloadBase64 and payloadBlob".into(),
            );
        }
    };
    let mut header = wire.header;
    if !is_id(&header.id) {
        return Err(format!("id must have 1 to {MAX_ID} bytes"));
    }
    if header.attempt == 0 {
        return Err("attempt must be 1 or more".into());
    }
    let is_checkpoint = |json: &str| {
        json.len() <= MAX_CHECKPOINT && serde_json::from_str::<IgnoredAny>(json).is_ok()
    };
    if !header.checkpoint.as_deref().is_none_or(is_checkpoint) {
        return Err(format!(
            "checkpoint must be JSON of at most {MAX_CHECKPOINT} bytes"
        ));
    }
    if let Some(parked) = &mut header.parked {
        for label in parked.kind.iter_mut().chain([&mut parked.queue]) {
            label.truncate(prefix(label, MAX_KIND).len());
        }
    }
    Ok(Envelope { header, payload })
}

fn is_id(id: &str) -> bool {
    (1..=MAX_ID).contains(&id.len())
}

/// Reads a count, taking any that is too large as the largest.
pub(super) fn saturating<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    u64::deserialize(deserializer).map(|count| count.try_into().unwrap_or(u32::MAX))
}
