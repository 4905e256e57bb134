//! A queue trigger's invocation, as a delivery.

use std::num::IntErrorKind;

use sha2::{Digest, Sha256};

use super::invocation::Invocation;
use crate::config::TriggerBinding;
use crate::engine::Delivery;
use crate::envelope::top_level_keys;
use crate::util::web::HttpError;

/// A queue's own ids are UUIDs, and an envelope has room for no more than this.
const MAX_ID: usize = 256;

pub(super) fn delivery(body: &[u8], binding: &TriggerBinding) -> Result<Delivery, HttpError> {
    let invocation = Invocation::parse(body)?;
    let bytes = invocation.payload(binding)?;
    let shadows = if binding.binary {
        Shadows::None
    } else {
        Shadows::of(&bytes)
    };
    let missing = |key, expected| {
        HttpError::bad_request(format!("Metadata.{key} is missing, or is not {expected}"))
    };

    let dequeue_count = if shadows.hide("DequeueCount") {
        1
    } else {
        invocation
            .metadata("DequeueCount")
            .as_deref()
            .and_then(count)
            .ok_or_else(|| missing("DequeueCount", "a count"))?
    };
    let message_id = if shadows.hide("Id") {
        let times = ["InsertionTime", "ExpirationTime"]
            .into_iter()
            .filter(|key| !shadows.hide(key));
        derived_id(&bytes, times.filter_map(|key| invocation.metadata(key)))
    } else {
        invocation
            .metadata("Id")
            .filter(|id| (1..=MAX_ID).contains(&id.len()))
            .ok_or_else(|| missing("Id", "an id"))?
    };
    Ok(Delivery {
        message_id,
        dequeue_count,
        bytes,
    })
}

fn count(text: &str) -> Option<u32> {
    text.parse::<u32>().map_or_else(
        |error| (*error.kind() == IntErrorKind::PosOverflow).then_some(u32::MAX),
        Some,
    )
}

/// In string mode the host overwrites `Metadata` with a JSON message's own top-level fields.
/// Trusting an `Id` from there would give two messages about one order the same idempotency key.
enum Shadows {
    None,
    Keys(Vec<String>),
    /// The message is not strict JSON, but the host's lenient parser may have read it as an
    /// object. Any of its words could have been a key.
    Words(String),
}

impl Shadows {
    fn of(message: &[u8]) -> Self {
        let text = String::from_utf8_lossy(message);
        match top_level_keys(&text) {
            Some(keys) => Self::Keys(keys.collect()),
            None if text.trim_start().starts_with('{') => Self::Words(text.into_owned()),
            None => Self::None,
        }
    }

    fn hide(&self, key: &str) -> bool {
        match self {
            Self::None => false,
            Self::Keys(keys) => keys.iter().any(|own| own.eq_ignore_ascii_case(key)),
            Self::Words(text) => text
                .split(|c: char| !c.is_alphanumeric())
                .any(|word| word.eq_ignore_ascii_case(key)),
        }
    }
}

/// An id from what is the same on every delivery. Messages in flight depend on this staying so.
fn derived_id(message: &[u8], times: impl Iterator<Item = String>) -> String {
    let hash = times.fold(Sha256::new(), |hash, time| {
        hash.chain_update(time).chain_update("\n")
    });
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&hash.chain_update(message).finalize()[..16]);
    uuid::Builder::from_custom_bytes(bytes)
        .into_uuid()
        .to_string()
}
