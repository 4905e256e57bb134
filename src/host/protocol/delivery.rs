//! Parses the invocation of a queue trigger.

use std::num::IntErrorKind;

use sha2::{Digest, Sha256};

use super::invocation::Invocation;
use crate::config::TriggerBinding;
use crate::engine::Delivery;
use crate::envelope::{TraceParent, top_level_keys};
use crate::util::web::HttpError;

/// The most bytes in a message id from the host. Storage's own ids are UUIDs.
const MAX_MESSAGE_ID: usize = 256;

pub(in crate::host) fn parse_delivery(
    body: &[u8],
    trigger: &TriggerBinding,
    span: Option<TraceParent>,
) -> Result<Delivery, HttpError> {
    let invocation = Invocation::parse(body)?;
    let bytes = invocation.payload(trigger)?;
    let overwritten = if trigger.binary {
        OverwrittenMetadata::None
    } else {
        OverwrittenMetadata::by(&bytes)
    };
    let missing = |key, expected| {
        HttpError::bad_request(format!("Metadata.{key} is missing, or is not {expected}"))
    };

    let dequeue_count = if overwritten.contains("DequeueCount") {
        1
    } else {
        let text = invocation.metadata("DequeueCount").unwrap_or_default();
        parse_count(&text).ok_or_else(|| missing("DequeueCount", "a count"))?
    };
    let message_id = if overwritten.contains("Id") {
        let times = ["InsertionTime", "ExpirationTime"]
            .into_iter()
            .filter(|key| !overwritten.contains(key))
            .filter_map(|key| invocation.metadata(key));
        derived_id(&bytes, times)
    } else {
        invocation
            .metadata("Id")
            .filter(|id| (1..=MAX_MESSAGE_ID).contains(&id.len()))
            .ok_or_else(|| missing("Id", "an id"))?
    };
    Ok(Delivery {
        message_id,
        dequeue_count,
        bytes,
        invocation: span,
    })
}

fn parse_count(text: &str) -> Option<u32> {
    match text.parse::<u32>() {
        Ok(count) => Some(count),
        Err(error) if *error.kind() == IntErrorKind::PosOverflow => Some(u32::MAX),
        Err(_) => None,
    }
}

/// In string mode, the host overwrites `Metadata` with a JSON message's own top-level fields.
/// Trusting such an `Id` would give two messages about one order the same idempotency key.
enum OverwrittenMetadata {
    None,
    Keys(Vec<String>),
    /// The message is not strict JSON, but the host's lenient parser may have read it as an
    /// object. Any word in this text could have been a key.
    AnyWord(String),
}

impl OverwrittenMetadata {
    fn by(message: &[u8]) -> Self {
        let text = String::from_utf8_lossy(message);
        match top_level_keys(&text) {
            Some(keys) => Self::Keys(keys.collect()),
            None if text.trim_start().starts_with('{') => Self::AnyWord(text.into_owned()),
            None => Self::None,
        }
    }

    fn contains(&self, key: &str) -> bool {
        match self {
            Self::None => false,
            Self::Keys(keys) => keys.iter().any(|own| own.eq_ignore_ascii_case(key)),
            Self::AnyWord(text) => text
                .split(|c: char| !c.is_alphanumeric())
                .any(|word| word.eq_ignore_ascii_case(key)),
        }
    }
}

/// Derives an id from values that are the same on every delivery. The algorithm must not change,
/// because a message that is being redelivered would get a new id.
fn derived_id(message: &[u8], times: impl Iterator<Item = String>) -> String {
    let mut hash = Sha256::new();
    for time in times {
        hash.update(time);
        hash.update("\n");
    }
    hash.update(message);
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&hash.finalize()[..16]);
    uuid::Builder::from_custom_bytes(bytes)
        .into_uuid()
        .to_string()
}
