//! An HTTP request that the host has wrapped in an invocation, and the response that it wants
//! wrapped too.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::answer::InvocationResponse;
use super::invocation::{INVOCATION_ID, Invocation};
use crate::config::TriggerBinding;
use crate::util::web::{HttpError, media_type, read_body};

/// The client's request, as the host describes it.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Input {
    url: String,
    method: String,
    #[serde(default)]
    headers: BTreeMap<String, Vec<String>>,
    body: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct HttpOutput {
    status_code: u16,
    headers: BTreeMap<String, String>,
    body: String,
}

impl Input {
    pub(super) fn parse(body: &[u8], binding: &TriggerBinding) -> Result<Self, HttpError> {
        // serde's own message could quote the URL, which holds the function key.
        serde_json::from_str(Invocation::parse(body)?.data(binding)?.get()).map_err(|_| {
            HttpError::bad_request(format!("Data.{} has no valid HTTP request", binding.name))
        })
    }

    /// The request, with the only headers that requeue reads. A refusal is for the client.
    pub(super) fn into_request(self, invocation: &str) -> Result<Request, HttpError> {
        let invalid = || HttpError::bad_request("the request has no valid method or URL");
        let url = Url::parse(&self.url).map_err(|_| invalid())?;
        let request = Request::builder()
            .method(self.method.as_str())
            .uri(&url[Position::BeforePath..Position::AfterQuery]);

        let mut headers = HeaderMap::new();
        for (name, value) in [
            (header::CONTENT_TYPE.as_str(), self.header("content-type")),
            (INVOCATION_ID, Some(invocation)),
        ] {
            if let Some(value) = value.and_then(|value| HeaderValue::from_str(value).ok()) {
                headers.insert(name, value);
            }
        }
        let body = self.into_body(&media_type(&headers))?;
        let mut request = request.body(Body::from(body)).map_err(|_| invalid())?;
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// The bytes that the client sent, unless the host has dropped or damaged them.
    fn into_body(self, media_type: &str) -> Result<Vec<u8>, HttpError> {
        let is_chunked = self.header("transfer-encoding").is_some();
        let length = self
            .header("content-length")
            .and_then(|length| length.parse::<usize>().ok());
        let text = self.body.unwrap_or_default();
        if text.is_empty() && (is_chunked || length.is_some_and(|length| length > 0)) {
            return Err(HttpError::new(
                StatusCode::LENGTH_REQUIRED,
                "the Functions host dropped the body, so nothing was done; send it with a Content-Length, and not chunked",
            ));
        }
        // The host sends these two types as base64, and any other as text.
        if media_type == "application/octet-stream" || media_type.starts_with("multipart/") {
            return BASE64_STANDARD
                .decode(text)
                .map_err(|_| HttpError::bad_request("the host's Body is not base64"));
        }
        // The host replaces what is not UTF-8, which changes the length. It also drops a byte-order mark.
        let sent_lengths = [text.len(), text.len() + '\u{FEFF}'.len_utf8()];
        if length.is_some_and(|length| !sent_lengths.contains(&length))
            && text.contains(char::REPLACEMENT_CHARACTER)
        {
            return Err(HttpError::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "the body is not UTF-8, and the Functions host has damaged it, so nothing was done; \
                 send it as UTF-8, or with Content-Type: application/octet-stream",
            ));
        }
        Ok(text.into_bytes())
    }

    fn header(&self, name: &str) -> Option<&str> {
        let (_, values) = self
            .headers
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        values.first().map(String::as_str)
    }
}

/// The answer that has the host pass `response` to the client, through the output `binding`.
pub(super) async fn wrap(
    response: Response,
    binding: Option<&str>,
) -> Result<InvocationResponse, HttpError> {
    let (parts, body) = response.into_parts();
    let Some(binding) = binding else {
        // The client sees only whether the invocation failed, so a refusal must fail it.
        return Ok(InvocationResponse::logging([], parts.status.is_success()));
    };
    let headers = parts
        .headers
        .iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
    let body = String::from_utf8(read_body(body, usize::MAX).await?.into())
        .map_err(|_| HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, "the answer is not text"))?;
    Ok(InvocationResponse::http(
        binding,
        HttpOutput {
            status_code: parts.status.as_u16(),
            headers: headers.collect(),
            body,
        },
    ))
}
