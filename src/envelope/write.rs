//! Serializes an envelope so that it fits in a queue message.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Serialize;

use super::{Envelope, Header, Payload, PropertyFields, Stored, UnknownFields};
use crate::storage::{BlobName, Encoding};

/// The start of every envelope that requeue writes. The id follows.
pub(crate) const BEFORE_ID: &str = r#"{"$requeue":{"v":1,"id":""#;

#[derive(Serialize)]
struct Version1<'a> {
    #[serde(rename = "$requeue")]
    header: VersionedHeader<'a>,
    #[serde(flatten)]
    payload: &'a PayloadField<'a>,
    #[serde(flatten)]
    properties: Option<PropertiesField<'a>>,
    #[serde(flatten)]
    unknown: &'a UnknownFields,
}

#[derive(Serialize)]
struct VersionedHeader<'a> {
    v: u8,
    #[serde(flatten)]
    header: &'a Header,
    /// Unlike a flag, a count cannot go stale in a release that only passes it on.
    #[serde(rename = "refusedRuns", skip_serializing_if = "Option::is_none")]
    refused_runs: Option<u32>,
}

#[derive(Serialize)]
enum PayloadField<'a> {
    #[serde(rename = "payload")]
    Text(&'a str),
    #[serde(rename = "payloadBase64")]
    Base64(String),
    #[serde(rename = "payloadBlob")]
    Blob(&'a BlobName),
}

#[derive(Clone, Copy, Serialize)]
enum PropertiesField<'a> {
    #[serde(rename = "serviceBus")]
    Inline(&'a PropertyFields),
    #[serde(rename = "serviceBusBlob")]
    Blob(&'a BlobName),
}

impl Envelope {
    /// Returns the text of the queue message, with as much history as fits.
    ///
    /// `None` means that the payload has to move to a blob. A parked message keeps its latest
    /// failure even if that forces the move, because the operator needs to see it.
    pub(crate) fn to_text(&self, encoding: Encoding) -> Option<String> {
        let properties = self.properties.as_ref().map(|stored| match stored {
            Stored::Inline(properties) => PropertiesField::Inline(&properties.0),
            Stored::Blob(name) => PropertiesField::Blob(name),
        });
        let fit = |field| fit(&self.header, &field, properties, encoding);
        match &self.payload {
            // If every other field is as large as it can be, the next delivery finds the key again.
            Payload::Blob(name) => fit(PayloadField::Blob(name)).or_else(|| {
                let mut without_key = self.clone();
                without_key.header.key.take()?;
                without_key.to_text(encoding)
            }),
            Payload::Inline(bytes) if bytes.len() > encoding.capacity() => None,
            Payload::Inline(bytes) => {
                if let Ok(text) = str::from_utf8(bytes)
                    && let Some(message) = fit(PayloadField::Text(text))
                {
                    return Some(message);
                }
                // Text that needs many escapes is shorter as base64.
                fit(PayloadField::Base64(BASE64_STANDARD.encode(bytes)))
            }
        }
    }
}

/// Serializes the envelope, removing failures from its history until it fits.
fn fit(
    header: &Header,
    payload: &PayloadField<'_>,
    properties: Option<PropertiesField<'_>>,
    encoding: Encoding,
) -> Option<String> {
    let serialize = |header: &Header| {
        encoding.encode_json(&Version1 {
            header: VersionedHeader {
                v: 1,
                header,
                refused_runs: (header.parked.is_none()
                    && header.in_doubt != header.implied_doubt())
                .then(|| header.earlier_runs() * u32::from(!header.in_doubt)),
            },
            payload,
            properties,
            unknown: &header.unknown_top_level,
        })
    };
    if let Some(text) = serialize(header) {
        return Some(text);
    }
    let min_failures = usize::from(header.parked.is_some());
    let mut header = header.clone();
    while header.history.as_slice().len() > min_failures {
        header.history.remove_least_useful();
        if let Some(text) = serialize(&header) {
            return Some(text);
        }
    }
    None
}
