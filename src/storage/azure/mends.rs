//! Corrections to the SDK's queue calls. They run before a request is signed.

use std::sync::Arc;

use async_trait::async_trait;
use azure_core::headers::CONTENT_LENGTH;
use azure_core::{Body, Context, Method, Policy, PolicyResult, Request};
use bytes::Bytes;

use super::transport;

/// Stands on each side of a message's text while the SDK parses it, since the SDK trims white space.
const GUARD: char = '|';

#[derive(Debug)]
pub(super) struct Mends;

#[async_trait]
impl Policy for Mends {
    async fn send(&self, context: &Context, request: &mut Request, next: &[Arc<dyn Policy>]) -> PolicyResult {
        match request.method() {
            Method::Post => {
                // The SDK's time to live is unsigned, so it cannot say "never".
                request.url_mut().query_pairs_mut().append_pair("messagettl", "-1");
                keep_line_breaks(request);
            }
            // With a body, an update would replace the message's text.
            Method::Put => set_body(request, Bytes::new()),
            _ => {}
        }
        let response = next[0].send(context, request, &next[1..]).await?;
        if *request.method() != Method::Get {
            return Ok(response);
        }
        let (status, headers) = (response.status(), response.headers().clone());
        let xml = transport::body(response).await?;
        Ok(transport::response(status, headers, guard(&String::from_utf8_lossy(&xml)).into()))
    }
}

/// An XML parser turns a literal CR or CRLF into LF, and leaves a character reference alone.
fn keep_line_breaks(request: &mut Request) {
    if let Body::Bytes(xml) = request.body()
        && memchr::memchr2(b'\r', b'\n', xml).is_some()
    {
        let xml = String::from_utf8_lossy(xml).replace('\r', "&#13;").replace('\n', "&#10;");
        set_body(request, xml.into());
    }
}

fn set_body(request: &mut Request, body: Bytes) {
    request.insert_header(CONTENT_LENGTH, body.len().to_string());
    request.set_body(body);
}

/// A `<` in a message's text is always escaped, so these tags can only be Storage's own.
fn guard(xml: &str) -> String {
    xml.replace("<MessageText>", &format!("<MessageText>{GUARD}"))
        .replace("</MessageText>", &format!("{GUARD}</MessageText>"))
}

/// The text that was guarded. An empty message may come as `<MessageText/>`, with no guards.
pub(super) fn unguard(text: &str) -> String {
    text.strip_prefix(GUARD).and_then(|text| text.strip_suffix(GUARD)).unwrap_or(text).to_owned()
}
