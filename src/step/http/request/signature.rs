//! Signatures as the Standard Webhooks specification defines them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, Mac};
use sha2::Sha256;

/// Returns the value of `webhook-signature`, with one signature for each key to allow rotation.
pub(super) fn sign(keys: &[Vec<u8>], id: &str, timestamp: i64, body: &[u8]) -> String {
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
