//! Workarounds for bugs in the SDK's queue operations. They run before a request is signed, and
//! before its response is parsed.

use std::sync::Arc;

use async_trait::async_trait;
use azure_core::headers::CONTENT_LENGTH;
use azure_core::{Context, Method, Policy, PolicyResult, Request};
use bytes::Bytes;

use super::transport;

/// Surrounds a message's text while the SDK parses it, because the SDK trims whitespace.
const DELIMITER: char = '|';

/// The response headers that the SDK requires and requeue never reads, each with a value that the
/// SDK accepts. Some accounts and proxies omit them, which would make a successful call fail.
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
        let status = response.status();
        let mut headers = response.headers().clone();
        for (name, value) in UNUSED_HEADERS {
            headers.insert(name, value);
        }
        let xml = transport::body(response).await?;
        let xml = add_delimiters(&String::from_utf8_lossy(&xml));
        Ok(transport::response(status, headers, xml.into()))
    }
}

/// Surrounds the text of each message in `xml` with [`DELIMITER`]. A `<` in a message's text is
/// always escaped, so only Storage can have written these tags.
fn add_delimiters(xml: &str) -> String {
    xml.replace("<MessageText>", &format!("<MessageText>{DELIMITER}"))
        .replace("</MessageText>", &format!("{DELIMITER}</MessageText>"))
}

/// Removes the delimiters that [`add_delimiters`] added. An empty message may arrive as
/// `<MessageText/>`, which has none.
pub(super) fn strip_delimiters(text: &str) -> String {
    text.strip_prefix(DELIMITER)
        .and_then(|text| text.strip_suffix(DELIMITER))
        .unwrap_or(text)
        .to_owned()
}
