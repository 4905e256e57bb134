//! Corrections to the SDK's queue calls. They run before a request is signed, and before its
//! answer is parsed.

use std::sync::Arc;

use async_trait::async_trait;
use azure_core::headers::CONTENT_LENGTH;
use azure_core::{Context, Method, Policy, PolicyResult, Request};
use bytes::Bytes;

use super::transport;

/// Stands on each side of a message's text while the SDK parses it, since the SDK trims white space.
const GUARD: char = '|';

/// The headers that the SDK insists on and requeue never reads, each with a value that the SDK
/// accepts. Some accounts and proxies leave them out, which would fail a call that has succeeded.
const UNUSED_HEADERS: [(&str, &str); 5] = [
    ("server", "-"),
    ("date", "Thu, 01 Jan 1970 00:00:00 GMT"),
    ("x-ms-time-next-visible", "Thu, 01 Jan 1970 00:00:00 GMT"),
    ("x-ms-request-id", "00000000-0000-0000-0000-000000000000"),
    ("x-ms-version", "-"),
];

#[derive(Debug)]
pub(super) struct Workarounds;

#[async_trait]
impl Policy for Workarounds {
    async fn send(
        &self,
        context: &Context,
        request: &mut Request,
        next: &[Arc<dyn Policy>],
    ) -> PolicyResult {
        // With a body, an update would replace the message's text.
        if *request.method() == Method::Put {
            request.insert_header(CONTENT_LENGTH, "0");
            request.set_body(Bytes::new());
        }
        let response = next[0].send(context, request, &next[1..]).await?;
        let (status, mut headers) = (response.status(), response.headers().clone());
        for (name, value) in UNUSED_HEADERS {
            headers.insert(name, value);
        }
        let xml = transport::body(response).await?;
        Ok(transport::response(
            status,
            headers,
            guard(&String::from_utf8_lossy(&xml)).into(),
        ))
    }
}

/// A `<` in a message's text is always escaped, so these tags can only be Storage's own.
fn guard(xml: &str) -> String {
    xml.replace("<MessageText>", &format!("<MessageText>{GUARD}"))
        .replace("</MessageText>", &format!("{GUARD}</MessageText>"))
}

/// The text that was guarded. An empty message may come as `<MessageText/>`, with no guards.
pub(super) fn unguard(text: &str) -> String {
    text.strip_prefix(GUARD)
        .and_then(|text| text.strip_suffix(GUARD))
        .unwrap_or(text)
        .to_owned()
}
