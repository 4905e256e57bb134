//! The part of an invocation's `Metadata` that can be trusted, and ids that are derived from it.

use std::num::IntErrorKind;

use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use super::invocation::Invocation;
use crate::config::TriggerBinding;
use crate::envelope::top_level_keys;

/// In string mode, the host overwrites `Metadata` with a JSON message's own top-level fields.
/// Trusting such an id would give two messages about one order the same idempotency key.
pub(super) struct Metadata<'a> {
    invocation: &'a Invocation<'a>,
    overwritten: Overwritten,
}

enum Overwritten {
    None,
    Keys(Vec<String>),
    /// The message is not strict JSON, but the host's lenient parser may have read it as an
    /// object. Any word in this text could have been a key.
    AnyWord(String),
}

impl<'a> Metadata<'a> {
    pub(super) fn new(
        invocation: &'a Invocation<'a>,
        trigger: &TriggerBinding,
        message: &[u8],
    ) -> Self {
        let overwritten = if trigger.binary {
            Overwritten::None
        } else {
            Overwritten::by(&String::from_utf8_lossy(message))
        };
        Self {
            invocation,
            overwritten,
        }
    }

    pub(super) fn is_overwritten(&self, key: &str) -> bool {
        match &self.overwritten {
            Overwritten::None => false,
            Overwritten::Keys(keys) => keys.iter().any(|own| own.eq_ignore_ascii_case(key)),
            Overwritten::AnyWord(text) => text
                .split(|c: char| !c.is_alphanumeric())
                .any(|word| word.eq_ignore_ascii_case(key)),
        }
    }

    /// Returns a value as text, unless it is missing, null or overwritten.
    pub(super) fn text(&self, key: &str) -> Option<String> {
        self.invocation
            .metadata(key)
            .filter(|_| !self.is_overwritten(key))
    }

    /// Returns a count, unless it is missing, invalid or overwritten. It saturates.
    pub(super) fn count(&self, key: &str) -> Option<u32> {
        match self.text(key)?.parse::<u32>() {
            Ok(count) => Some(count),
            Err(error) if *error.kind() == IntErrorKind::PosOverflow => Some(u32::MAX),
            Err(_) => None,
        }
    }

    /// Returns a JSON object, unless it is missing, invalid or overwritten.
    pub(super) fn object<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(&self.text(key)?).ok()
    }
}

impl Overwritten {
    fn by(text: &str) -> Self {
        match top_level_keys(text) {
            Some(keys) => Self::Keys(keys.collect()),
            None if text.trim_start().starts_with('{') => Self::AnyWord(unescape_letters(text)),
            None => Self::None,
        }
    }
}

/// Replaces each `\uXXXX` that stands for an ASCII letter, because a key can be spelled that way.
fn unescape_letters(text: &str) -> String {
    let mut parts = text.split(r"\u");
    let mut unescaped = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let letter = part.split_at_checked(4).and_then(|(hex, rest)| {
            let byte = u8::from_str_radix(hex, 16).ok()?;
            byte.is_ascii_alphabetic()
                .then_some((char::from(byte), rest))
        });
        match letter {
            Some((letter, rest)) => unescaped.extend([letter].into_iter().chain(rest.chars())),
            None => unescaped.extend([r"\u", part]),
        }
    }
    unescaped
}

/// Derives an id from values that are the same on every delivery. The algorithm must not change,
/// because a message that is being redelivered would get a new id.
pub(super) fn derived_id(lines: impl IntoIterator<Item = String>, message: &[u8]) -> String {
    let mut hash = Sha256::new();
    for line in lines {
        hash.update(line);
        hash.update("\n");
    }
    hash.update(message);
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&hash.finalize()[..16]);
    uuid::Builder::from_custom_bytes(bytes)
        .into_uuid()
        .to_string()
}
