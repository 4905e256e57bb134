//! Builds a message's request.

mod header;
mod properties;
mod signature;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, Entry};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::{AsciiSet, utf8_percent_encode};
use url::Url;

pub(crate) use self::header::HeaderTemplate;
pub(crate) use self::signature::SigningSecret;
use super::response::CHECKPOINT;
use super::template::{NOT_IN_HEADER, invalid};
use super::{HttpTarget, RequestBody, ResponseRules};
use crate::envelope::{TraceParent, Values};
use crate::redact::{Secrets, is_credential_name};
use crate::step::{Failure, Job};
use crate::text::json_pointer;
use crate::time::now;

/// The ASCII characters that are percent-encoded when an id goes in a header.
const NOT_IN_ID: &AsciiSet = &NOT_IN_HEADER.add(b' ');

const JSON: &str = "application/json";

pub(super) const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
const ATTEMPT: HeaderName = HeaderName::from_static("requeue-attempt");
const TRACEPARENT: HeaderName = HeaderName::from_static(TraceParent::NAME);
const WEBHOOK_ID: HeaderName = HeaderName::from_static("webhook-id");
const WEBHOOK_TIMESTAMP: HeaderName = HeaderName::from_static("webhook-timestamp");
const WEBHOOK_SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");

/// A request without its token.
pub(super) struct Request {
    pub(super) url: Url,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
}

impl Request {
    pub(super) fn new(target: &HttpTarget, job: &Job) -> Result<Self, Failure> {
        let values = values(job);
        let url = target.destination.url(&values)?;
        let body = match &target.body {
            RequestBody::None => Bytes::new(),
            RequestBody::Payload => job.payload.clone(),
            RequestBody::Part(field) => values.json(field).map_err(|why| invalid(field, why))?,
        };
        let mut headers = HeaderMap::new();
        for header in &target.headers {
            headers.insert(header.name(), header.render(&values)?);
        }
        properties::add_headers(&mut headers, &target.property_headers, job.properties());
        if let Entry::Vacant(entry) = headers.entry(CONTENT_TYPE) {
            match target.body {
                RequestBody::None => {}
                RequestBody::Payload => {
                    entry.insert(payload_type(job));
                }
                RequestBody::Part(_) => {
                    entry.insert(HeaderValue::from_static(JSON));
                }
            }
        }
        // hyper leaves the header out when the body is empty, and many servers then return 411.
        if body.is_empty() && target.method != Method::GET {
            headers.insert(CONTENT_LENGTH, 0.into());
        }
        if !target.signing_secrets.is_empty() {
            let mut keys = Vec::new();
            for secret in &target.signing_secrets {
                keys.extend(secret.keys_for(&values)?);
            }
            let id = encoded_id(job);
            let timestamp = now().millis() / 1000;
            let signature = signature::sign(&keys, &id, timestamp, &body);
            headers.insert(WEBHOOK_ID, visible(id));
            headers.insert(WEBHOOK_TIMESTAMP, timestamp.into());
            headers.insert(WEBHOOK_SIGNATURE, visible(signature));
        }
        add_job_headers(&mut headers, job, &target.rules);
        Ok(Self { url, headers, body })
    }

    /// Adds the secrets that come from the message, or are computed from it.
    pub(super) fn add_secrets(&self, target: &HttpTarget, job: &Job, secrets: &mut Secrets) {
        let values = values(job);
        (target.destination).add_message_secrets(&self.url, &values, secrets);
        for header in &target.headers {
            header.add_secret_values(&values, secrets);
        }
        for secret in &target.signing_secrets {
            for key in secret.keys_for(&values).unwrap_or_default() {
                secrets.add(&BASE64_STANDARD.encode(key));
            }
        }
        let from_properties = target.property_headers.iter().map(|(name, _)| name);
        let credentials = from_properties.filter(|name| is_credential_name(name.as_str()));
        for name in credentials.chain([&WEBHOOK_SIGNATURE]) {
            let value = self.headers.get(name).and_then(|it| it.to_str().ok());
            for word in value.unwrap_or_default().split([' ', ',']) {
                secrets.add(word);
            }
        }
    }
}

/// Adds the headers that describe the attempt.
pub(in crate::step) fn add_job_headers(headers: &mut HeaderMap, job: &Job, rules: &ResponseRules) {
    if let Some(traceparent) = job.traceparent() {
        headers.entry(TRACEPARENT).or_insert(visible(traceparent));
    }
    headers.insert(IDEMPOTENCY_KEY, visible(encoded_id(job)));
    headers.insert(ATTEMPT, job.attempt().into());
    if let Some(json) = (job.header.checkpoint.as_ref()).filter(|_| rules.outcome_headers) {
        headers.insert(CHECKPOINT, base64(json));
    }
}

/// Returns the `Content-Type` of the whole payload.
pub(in crate::step) fn payload_type(job: &Job) -> HeaderValue {
    properties::content_type(job.properties())
        .unwrap_or_else(|| HeaderValue::from_static(content_type(&job.payload)))
}

pub(in crate::step) fn base64(bytes: impl AsRef<[u8]>) -> HeaderValue {
    visible(BASE64_STANDARD.encode(bytes))
}

fn encoded_id(job: &Job) -> String {
    utf8_percent_encode(job.id(), NOT_IN_ID).to_string()
}

/// Returns every part of the configuration that could be a secret.
pub(super) fn fixed_secrets(target: &HttpTarget) -> Secrets {
    let mut secrets = Secrets::default();
    target.destination.add_fixed_secrets(&mut secrets);
    for header in &target.headers {
        header.add_fixed_secrets(&mut secrets);
    }
    for secret in target.auth.iter().flat_map(|it| it.grant.secrets()) {
        secrets.add(secret.expose());
    }
    secrets
}

pub(super) fn values(job: &Job) -> Values<'_> {
    Values::new(&job.payload, Some(job.properties()))
}

pub(super) fn bearer(token: &str) -> HeaderValue {
    let mut value = visible(format!("Bearer {token}"));
    value.set_sensitive(true);
    value
}

/// Converts text that has no control characters, which is always a valid value.
fn visible(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}

fn content_type(payload: &[u8]) -> &'static str {
    if json_pointer::parse(payload).is_some() {
        return JSON;
    }
    match str::from_utf8(payload) {
        // UTF-16 can also be valid UTF-8, but then it contains NULs, which text does not.
        Ok(text) if !text.contains('\0') => "text/plain; charset=utf-8",
        _ => "application/octet-stream",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_that_is_not_text_is_binary() {
        for payload in [&b"\"a\0\""[..], b"1\0", b"{\"a\": \"\xFF\"}"] {
            assert_eq!(content_type(payload), "application/octet-stream");
        }
    }
}
