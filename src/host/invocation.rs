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
use crate::util::web::HttpError;

pub(super) const INVOCATION_ID: &str = "x-azure-functions-invocationid";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Invocation<'a> {
    #[serde(borrow)]
    data: BTreeMap<String, &'a RawValue>,
    #[serde(borrow, default)]
    metadata: BTreeMap<String, &'a RawValue>,
}

impl<'a> Invocation<'a> {
    pub(super) fn parse(body: &'a [u8]) -> Result<Self, HttpError> {
        // serde's own message could quote a payload.
        serde_json::from_slice(body).map_err(|error| {
            let problem = if error.is_data() {
                "is not an object with the objects Data and Metadata"
            } else {
                "is not JSON"
            };
            HttpError::bad_request(format!(
                "this is no invocation: the body {problem} (line {}, column {})",
                error.line(),
                error.column()
            ))
        })
    }

    /// The trigger's value, as JSON.
    pub(super) fn data(&self, binding: &TriggerBinding) -> Result<&'a RawValue, HttpError> {
        find(&self.data, &binding.name).ok_or_else(|| {
            HttpError::bad_request(format!(
                "Data has no `{}`, which is the trigger's name in function.json",
                binding.name
            ))
        })
    }

    /// The bytes that the trigger's source holds.
    pub(super) fn payload(&self, binding: &TriggerBinding) -> Result<Bytes, HttpError> {
        let json = self.data(binding)?.get();
        let not_base64 = || {
            HttpError::bad_request(format!(
                "Data.{} is not base64, as dataType binary requires",
                binding.name
            ))
        };
        match string(json) {
            Some(text) if binding.binary => BASE64_STANDARD
                .decode(&*text)
                .map(Bytes::from)
                .map_err(|_| not_base64()),
            None if binding.binary => Err(not_base64()),
            None if json == "null" => Err(HttpError::bad_request(format!(
                "Data.{} is null",
                binding.name
            ))),
            _ => Ok(unquoted(json).into()),
        }
    }

    pub(super) fn metadata(&self, key: &str) -> Option<String> {
        find(&self.metadata, key)
            .map(RawValue::get)
            .filter(|json| *json != "null")
            .map(unquoted)
    }
}

fn find<'a>(map: &BTreeMap<String, &'a RawValue>, key: &str) -> Option<&'a RawValue> {
    map.iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(key))
        .map(|(_, value)| *value)
}

/// The text of `json`, if it is a string.
fn string(json: &str) -> Option<Cow<'_, str>> {
    json.starts_with('"').then_some(())?;
    serde_json::from_str(json)
        .map(Cow::Borrowed)
        .or_else(|_| serde_json::from_str(json).map(Cow::Owned))
        .ok()
}

/// The host encodes text as a JSON string twice, and its documentation shows it encoded once. A
/// value that is no string stays as its JSON.
fn unquoted(json: &str) -> String {
    let Some(once) = string(json) else {
        return json.to_owned();
    };
    string(&once).as_deref().unwrap_or(&once).to_owned()
}

/// The host adds its id after any that the client sent.
pub(super) fn invocation_id(headers: &HeaderMap) -> String {
    let ids = headers
        .get(INVOCATION_ID)
        .and_then(|value| value.to_str().ok());
    ids.and_then(|ids| ids.rsplit(',').next())
        .unwrap_or("-")
        .trim()
        .to_owned()
}
