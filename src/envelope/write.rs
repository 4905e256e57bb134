//! Writes an envelope so that it fits in a message.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Serialize;

use super::{Envelope, Header, Payload};
use crate::storage::{BlobName, Encoding};

#[derive(Serialize)]
struct Wire<'a> {
    #[serde(rename = "$requeue")]
    header: Versioned<'a>,
    #[serde(flatten)]
    payload: &'a PayloadField<'a>,
}

#[derive(Serialize)]
struct Versioned<'a> {
    v: u8,
    #[serde(flatten)]
    header: &'a Header,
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

impl Envelope {
    /// The text for a queue, with as much history as fits.
    ///
    /// `None` means that the payload has to move to a blob. A parked message keeps its latest
    /// failure even at that price, since it is what the operator came to see.
    pub(crate) fn to_text(&self, encoding: Encoding) -> Option<String> {
        let fit = |field| fit(&self.header, &field, encoding);
        match &self.payload {
            Payload::Blob(name) => fit(PayloadField::Blob(name)),
            Payload::Inline(bytes) if bytes.len() > encoding.capacity() => None,
            Payload::Inline(bytes) => {
                // Text that is full of escapes is shorter as base64.
                let as_text = str::from_utf8(bytes)
                    .ok()
                    .and_then(|text| fit(PayloadField::Text(text)));
                as_text.or_else(|| fit(PayloadField::Base64(BASE64_STANDARD.encode(bytes))))
            }
        }
    }
}

fn fit(header: &Header, payload: &PayloadField<'_>, encoding: Encoding) -> Option<String> {
    let write = |header: &Header| {
        encoding.encode_json(&Wire {
            header: Versioned { v: 1, header },
            payload,
        })
    };
    write(header).or_else(|| {
        let least = usize::from(header.parked.is_some());
        let mut header = header.clone();
        while header.history.as_slice().len() > least {
            header.history.shed();
            if let Some(text) = write(&header) {
                return Some(text);
            }
        }
        None
    })
}
