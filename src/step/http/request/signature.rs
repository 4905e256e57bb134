//! Signatures as the Standard Webhooks specification defines them, and the secrets for them.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::envelope::Values;
use crate::step::http::template::invalid;
use crate::step::http::{AUTH, Part};
use crate::step::{Cause, Failure};
use crate::text::prefix;

/// The most bytes of a setting's name that an error shows. A part of it is from the message.
const MAX_SHOWN: usize = 200;

/// One item of `signingSecret`.
pub(crate) enum SigningSecret {
    Fixed(Vec<u8>),
    /// Each message names an app setting.
    Named {
        name: Vec<Part>,
        /// Every setting that has the name's fixed prefix, with its keys if it is valid. A message
        /// can choose no other.
        settings: BTreeMap<String, Option<Vec<Vec<u8>>>>,
    },
}

impl SigningSecret {
    /// Returns every key that a request can be signed with.
    pub(crate) fn all_keys(&self) -> Vec<&Vec<u8>> {
        match self {
            Self::Fixed(key) => vec![key],
            Self::Named { settings, .. } => settings.values().flatten().flatten().collect(),
        }
    }

    pub(super) fn keys_for(&self, values: &Values<'_>) -> Result<&[Vec<u8>], Failure> {
        let (parts, settings) = match self {
            Self::Fixed(key) => return Ok(std::slice::from_ref(key)),
            Self::Named { name, settings } => (name, settings),
        };
        let mut name = String::new();
        for part in parts {
            match part {
                Part::Text(text) | Part::Setting(text) => name += text,
                Part::Placeholder(field) => match values.text(field) {
                    Ok(value) if value.is_empty() => return Err(invalid(field, "is empty")),
                    Ok(value) => name += &value,
                    Err(why) => return Err(invalid(field, why)),
                },
            }
        }
        let problem = match settings.get(&name) {
            Some(Some(keys)) => return Ok(keys),
            Some(None) => "is not `whsec_` followed by a key in base64; correct it",
            None => "is not set; add it in exactly this letter case",
        };
        let message = format!("the app setting {} {problem}", prefix(&name, MAX_SHOWN));
        // One receiver's missing secret says nothing about the others.
        Err(Failure::retry(AUTH, message).with_cause(Cause::NotSent))
    }
}

/// Returns the value of `webhook-signature`, with one signature for each key to allow rotation.
pub(super) fn sign(keys: &[&Vec<u8>], id: &str, timestamp: i64, body: &[u8]) -> String {
    // HMAC takes a key of any length, so none is dropped here.
    let macs = keys
        .iter()
        .filter_map(|key| Hmac::<Sha256>::new_from_slice(key).ok());
    let signatures = macs.map(|mac| {
        let tag = mac
            .chain_update(format!("{id}.{timestamp}."))
            .chain_update(body)
            .finalize();
        format!("v1,{}", BASE64_STANDARD.encode(tag.into_bytes()))
    });
    signatures.collect::<Vec<_>>().join(" ")
}
