//! The request that the host sends for any trigger.

use std::borrow::Cow;
use std::collections::BTreeMap;

use axum::http::HeaderMap;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::config::TriggerBinding;
use crate::net::server::HttpError;

pub(super) const INVOCATION_ID: &str = "x-azure-functions-invocationid";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(in crate::host) struct Invocation<'a> {
    #[serde(borrow)]
    data: BTreeMap<String, &'a RawValue>,
    #[serde(borrow, default)]
    metadata: BTreeMap<String, &'a RawValue>,
}

impl<'a> Invocation<'a> {
    pub(in crate::host) fn parse(body: &'a [u8]) -> Result<Self, HttpError> {
        // serde's error message could quote a payload.
        serde_json::from_slice(body).map_err(|error| {
            let problem = if error.is_data() {
                "is not an object with the objects Data and Metadata"
            } else {
                "is not JSON"
            };
            HttpError::bad_request(format!(
                "the request is not an invocation: the body {problem} (line {}, column {})",
                error.line(),
                error.column()
            ))
        })
    }

    /// Returns the trigger's value as JSON.
    pub(super) fn data(&self, binding: &TriggerBinding) -> Result<&'a RawValue, HttpError> {
        find(&self.data, &binding.name).ok_or_else(|| {
            HttpError::bad_request(format!(
                "Data has no `{}`, which is the trigger's name in function.json",
                binding.name
            ))
        })
    }

    /// Returns the trigger's value as the bytes that its producer sent.
    pub(in crate::host) fn payload(&self, binding: &TriggerBinding) -> Result<Bytes, HttpError> {
        let json = self.data(binding)?;
        let invalid = |problem| HttpError::bad_request(format!("Data.{} {problem}", binding.name));
        if binding.binary {
            let decoded = parse_string(json).and_then(|text| BASE64_STANDARD.decode(&*text).ok());
            return decoded
                .map(Bytes::from)
                .ok_or_else(|| invalid("is not base64, as dataType binary requires"));
        }
        if json.get() == "null" {
            return Err(invalid("is null"));
        }
        Ok(unquoted(json).into())
    }

    pub(super) fn metadata(&self, key: &str) -> Option<String> {
        let json = find(&self.metadata, key)?;
        (json.get() != "null").then(|| unquoted(json))
    }
}

fn find<'a>(map: &BTreeMap<String, &'a RawValue>, key: &str) -> Option<&'a RawValue> {
    map.iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(key))
        .map(|(_, value)| *value)
}

/// Returns the text of `json`, if it is a JSON string.
fn parse_string(json: &RawValue) -> Option<Cow<'_, str>> {
    let text = json.get().strip_prefix('"')?.strip_suffix('"')?;
    if text.contains('\\') {
        serde_json::from_str(json.get()).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(text))
    }
}

/// Removes up to two levels of JSON string encoding. The host encodes text twice, although its
/// documentation shows it encoded once. A value that is not a string is returned as JSON.
fn unquoted(json: &RawValue) -> String {
    let Some(once) = parse_string(json) else {
        return json.get().to_owned();
    };
    if once.starts_with('"')
        && let Ok(twice) = serde_json::from_str(&once)
    {
        return twice;
    }
    once.into_owned()
}

/// Returns the invocation's id. The host appends its id to any that the client sent.
pub(in crate::host) fn invocation_id(headers: &HeaderMap) -> String {
    let ids = headers.get(INVOCATION_ID).and_then(|ids| ids.to_str().ok());
    let last = ids.and_then(|ids| ids.rsplit(',').next());
    last.unwrap_or("-").trim().to_owned()
}
