//! The message that goes to `resultQueue` when a message is done or parked.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Serialize;

use crate::envelope::{Header, PastFailure, Reason};
use crate::messages::MessageStore;
use crate::step::Outputs;
use crate::storage::{Encoding, Result, StorageError};
use crate::text::{from_truncated_utf8, prefix};

#[derive(Serialize)]
struct ResultMessage<'a> {
    id: &'a str,
    status: &'static str,
    attempts: u32,
    #[serde(flatten)]
    detail: Detail<'a>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    truncated: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
enum Detail<'a> {
    Output(Option<&'a str>),
    OutputBase64(String),
    Error {
        reason: Reason,
        kind: &'a str,
        message: &'a str,
    },
}

/// Sends the result of a message that is done, if the function has a result queue.
pub(super) async fn send_done(
    store: &MessageStore,
    header: &Header,
    outputs: &Outputs,
) -> Result<()> {
    send(store, |encoding| done(header, outputs, encoding)).await
}

/// Sends the result of a parked message, if the function has a result queue.
pub(super) async fn send_parked(
    store: &MessageStore,
    header: &Header,
    reason: Reason,
) -> Result<()> {
    send(store, |encoding| parked(header, reason, encoding)).await
}

async fn send(store: &MessageStore, encode: impl FnOnce(Encoding) -> Option<String>) -> Result<()> {
    let Some(queue) = store.result_queue() else {
        return Ok(());
    };
    let text = encode(store.encoding())
        .ok_or_else(|| StorageError::new("write a result", "it does not fit in a message"))?;
    queue.send(&text, Duration::ZERO).await
}

/// Encodes the result of a message that is done, with as much of its output as fits.
fn done(header: &Header, outputs: &Outputs, encoding: Encoding) -> Option<String> {
    let write = |detail, truncated| {
        encoding.encode_json(&ResultMessage {
            id: &header.id,
            status: "done",
            attempts: header.attempt,
            detail,
            truncated,
        })
    };
    let Some(output) = &outputs.returned else {
        return write(Detail::Output(None), false);
    };
    let text = if outputs.is_truncated {
        from_truncated_utf8(output)
    } else {
        str::from_utf8(output).ok()
    };
    let with_first = |bytes: usize| {
        let detail = match text {
            Some(text) => Detail::Output(Some(prefix(text, bytes))),
            None => Detail::OutputBase64(BASE64_STANDARD.encode(&output[..bytes])),
        };
        write(detail, outputs.is_truncated || bytes < output.len())
    };
    let max_length = output.len().min(encoding.capacity());
    if let Some(text) = with_first(max_length) {
        return Some(text);
    }
    // Escapes make the encoded size uneven, so a binary search finds the longest prefix that fits.
    let mut fits = 0;
    let mut too_long = max_length;
    while too_long - fits > 1 {
        let middle = usize::midpoint(fits, too_long);
        if with_first(middle).is_some() {
            fits = middle;
        } else {
            too_long = middle;
        }
    }
    with_first(fits)
}

fn parked(header: &Header, reason: Reason, encoding: Encoding) -> Option<String> {
    let latest = header
        .history
        .latest()
        .filter(|failure| failure.kind() == header.kind());
    let detail = Detail::Error {
        reason,
        kind: header.kind(),
        message: latest.map_or("", PastFailure::message),
    };
    encoding.encode_json(&ResultMessage {
        id: &header.id,
        status: "parked",
        attempts: header.attempts(),
        detail,
        truncated: false,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn result(output: &[u8], encoding: Encoding) -> (Value, usize) {
        let outputs = Outputs {
            returned: Some(output.to_vec().into()),
            ..Outputs::default()
        };
        let text = done(&Header::new("a"), &outputs, encoding).unwrap();
        (
            serde_json::from_slice(&encoding.decode(&text).unwrap()).unwrap(),
            text.len(),
        )
    }

    #[test]
    fn an_output_that_is_not_text_goes_as_base64() {
        let expected = json!({"id": "a", "status": "done", "attempts": 1, "outputBase64": "/wA="});
        assert_eq!(result(b"\xFF\0", Encoding::None).0, expected);
    }

    #[test]
    fn a_long_output_is_truncated_to_fit_and_marked() {
        let output = "é\"🚀\n".repeat(20_000);
        for encoding in [Encoding::Base64, Encoding::None] {
            let (result, size) = result(output.as_bytes(), encoding);
            assert_eq!(result["truncated"], true);
            assert!(output.starts_with(result["output"].as_str().unwrap()));
            assert!((65_500..=65_536).contains(&size), "{size}");
        }
    }
}
