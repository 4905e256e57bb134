//! With forwarding off, the host wraps an HTTP request in an invocation and wants the response
//! wrapped too.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::answer::Answer;
use super::invocation::{INVOCATION_ID, Invocation};
use crate::config::Binding;
use crate::support::web::{Refusal, media_type, read_body};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct HttpInput {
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

/// The client's request, with the only headers that requeue reads.
pub(super) fn unwrap(body: &[u8], binding: &Binding, invocation: &str) -> Result<Request, Refusal> {
    // No error repeats the URL, which holds the function key.
    let invalid = |part: &str| Refusal::bad_request(format!("Data.{} has no valid {part}", binding.name));
    let input: HttpInput = serde_json::from_str(Invocation::parse(body)?.data(binding)?.get())
        .map_err(|_| invalid("HTTP request"))?;
    let url = Url::parse(&input.url).map_err(|_| invalid("Url"))?;

    let content_type = input.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("content-type"));
    let mut headers = HeaderMap::new();
    for (name, value) in [
        (
            header::CONTENT_TYPE.as_str(),
            content_type.and_then(|(_, values)| values.first()).map(String::as_str),
        ),
        (INVOCATION_ID, Some(invocation)),
    ] {
        if let Some(value) = value.and_then(|value| HeaderValue::from_str(value).ok()) {
            headers.insert(name, value);
        }
    }
    let (text, media_type) = (input.body.unwrap_or_default(), media_type(&headers));
    // The host sends these two types as base64, and any other as text.
    let bytes = if media_type == "application/octet-stream" || media_type.starts_with("multipart/") {
        BASE64_STANDARD.decode(text).map_err(|_| invalid("base64 Body"))?
    } else {
        text.into_bytes()
    };
    let request = Request::builder()
        .method(input.method.as_str())
        .uri(&url[Position::BeforePath..Position::AfterQuery]);
    let mut request = request.body(Body::from(bytes)).map_err(|_| invalid("Method or Url"))?;
    *request.headers_mut() = headers;
    Ok(request)
}

pub(super) async fn wrap(response: Response, binding: &str) -> Result<Answer, Refusal> {
    let (parts, body) = response.into_parts();
    let headers = parts
        .headers
        .iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
    let body = String::from_utf8_lossy(&read_body(body, usize::MAX).await?).into_owned();
    Ok(Answer::http(
        binding,
        HttpOutput { status_code: parts.status.as_u16(), headers: headers.collect(), body },
    ))
}
