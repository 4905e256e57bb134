//! The multipart form of an entity group transaction.

use bytes::Bytes;

use super::{HEADERS, Header, WriteRequest};
use crate::storage::azure::error::{Cause, table_error_code};

/// A boundary counts only at the start of a line, and JSON has no line break, so no entity can fake one.
pub(super) const CONTENT_TYPE: Header<'_> = ("content-type", "multipart/mixed; boundary=batch_0");

pub(super) fn body(requests: &[WriteRequest<'_>]) -> Bytes {
    let mut lines = vec![
        "--batch_0".to_owned(),
        "Content-Type: multipart/mixed; boundary=changeset_0\r\n".to_owned(),
    ];
    for request in requests {
        lines.extend([
            "--changeset_0".to_owned(),
            "Content-Type: application/http".to_owned(),
            "Content-Transfer-Encoding: binary\r\n".to_owned(),
            format!("{} {} HTTP/1.1", request.method, request.url),
        ]);
        lines.extend(HEADERS.iter().map(|(name, it)| format!("{name}: {it}")));
        lines.extend(request.if_match.map(|etag| format!("If-Match: {etag}")));
        lines.push(format!("\r\n{}", String::from_utf8_lossy(&request.body)));
    }
    lines.push("--changeset_0--\r\n--batch_0--\r\n".to_owned());
    lines.join("\r\n").into()
}

/// The response has the status 202 in any case. It contains a response for each write, or only the
/// one for the write that failed.
pub(super) fn check(response: &str) -> Result<(), Cause> {
    let status = |line: &str| line.strip_prefix("HTTP/1.1 ")?.get(..3)?.parse().ok();
    match response.lines().filter_map(status).max() {
        Some(200..=299) => Ok(()),
        Some(status) => {
            let json = response.find('{').zip(response.rfind('}'));
            let json = json.and_then(|(start, end)| response.get(start..=end));
            let code = json.and_then(|json| table_error_code(json.as_bytes()));
            Err(Cause::rejected(status, code.as_deref()))
        }
        None => Err(Cause::Other("the response is not a batch".to_owned())),
    }
}
