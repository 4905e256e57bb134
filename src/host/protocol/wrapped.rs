//! An HTTP request that the host has wrapped in an invocation, and its wrapped response.

use std::collections::BTreeMap;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use url::{Position, Url};

use super::invocation::{INVOCATION_ID, Invocation};
use super::response::{InvocationResponse, OutputValue};
use crate::config::TriggerBinding;
use crate::envelope::TraceParent;
use crate::net::server::{HttpError, ReadBody, media_type};

/// The client's request, as the host describes it.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(in crate::host) struct WrappedRequest {
    url: String,
    method: String,
    #[serde(default)]
    headers: BTreeMap<String, Vec<String>>,
    body: Option<String>,
}

impl WrappedRequest {
    pub(in crate::host) fn parse(body: &[u8], binding: &TriggerBinding) -> Result<Self, HttpError> {
        // serde's error message could quote the URL, which contains the function key.
        serde_json::from_str(Invocation::parse(body)?.data(binding)?.get()).map_err(|_| {
            HttpError::bad_request(format!("Data.{} has no valid HTTP request", binding.name))
        })
    }

    /// Rebuilds the request, with only the headers that requeue reads. An error is for the client.
    ///
    /// If the client sent no valid `traceparent`, the request gets the `span` of the invocation.
    pub(in crate::host) fn into_request(
        self,
        invocation: &str,
        span: Option<TraceParent>,
    ) -> Result<Request, HttpError> {
        let invalid = || HttpError::bad_request("the request has no valid method or URL");
        let url = Url::parse(&self.url).map_err(|_| invalid())?;
        let request = Request::builder()
            .method(self.method.as_str())
            .uri(&url[Position::BeforePath..Position::AfterQuery]);

        let client_span = self.header(TraceParent::NAME).and_then(TraceParent::parse);
        let traceparent = client_span.or(span).map(|span| span.to_string());
        let mut headers = HeaderMap::new();
        for (name, value) in [
            (header::CONTENT_TYPE.as_str(), self.header("content-type")),
            (INVOCATION_ID, Some(invocation)),
            (TraceParent::NAME, traceparent.as_deref()),
        ] {
            if let Some(value) = value.and_then(|value| HeaderValue::from_str(value).ok()) {
                headers.insert(name, value);
            }
        }
        let body = self.into_body(&media_type(&headers))?;
        let request = request.extension(ReadBody(body.into()));
        let mut request = request.body(Body::empty()).map_err(|_| invalid())?;
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// Returns the bytes that the client sent, or an error if the host dropped or corrupted them.
    fn into_body(self, media_type: &str) -> Result<Vec<u8>, HttpError> {
        let is_chunked = self.header("transfer-encoding").is_some();
        let length = self
            .header("content-length")
            .and_then(|length| length.parse::<usize>().ok());
        let text = self.body.unwrap_or_default();
        if text.is_empty() && (is_chunked || length.is_some_and(|length| length > 0)) {
            return Err(HttpError::new(
                StatusCode::LENGTH_REQUIRED,
                "the Functions host dropped the body, so nothing was done; \
                 send it with a Content-Length, and not chunked",
            ));
        }
        // The host sends these two types as base64, and any other as text.
        if media_type == "application/octet-stream" || media_type.starts_with("multipart/") {
            return BASE64_STANDARD
                .decode(text)
                .map_err(|_| HttpError::bad_request("the host's Body is not base64"));
        }
        // The host replaces invalid UTF-8, which changes the length. It also removes a byte-order
        // mark, which is harmless.
        let sent_lengths = [text.len(), text.len() + '\u{FEFF}'.len_utf8()];
        if length.is_some_and(|length| !sent_lengths.contains(&length))
            && text.contains(char::REPLACEMENT_CHARACTER)
        {
            return Err(HttpError::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "the body is not UTF-8, and the Functions host has corrupted it, so nothing was \
                 done; send it as UTF-8, or with Content-Type: application/octet-stream",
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

/// Wraps `response`, so that the host passes it to the client through the output `binding`.
pub(in crate::host) async fn wrap_response(
    response: Response,
    binding: Option<&str>,
) -> Result<InvocationResponse, HttpError> {
    let (parts, body) = response.into_parts();
    let Some(binding) = binding else {
        // The client sees only whether the invocation failed, so an error response must fail it.
        return Ok(InvocationResponse::new([], parts.status.is_success()));
    };
    let headers = parts
        .headers
        .iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
    let body = to_bytes(body, usize::MAX).await.ok();
    let Some(body) = body.and_then(|bytes| String::from_utf8(bytes.into()).ok()) else {
        let cause = "the response is not text";
        return Err(HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, cause));
    };
    let output = OutputValue::Http {
        status_code: parts.status.as_u16(),
        headers: headers.collect(),
        body,
    };
    let mut wrapped = InvocationResponse::new([], true);
    wrapped.set_output(binding, output);
    Ok(wrapped)
}
