//! Formats the error message for a response that is not a success. Only its first 512 bytes are
//! stored, so the message starts with the parts that best explain the failure.

use http::{HeaderMap, StatusCode};
use url::Url;

use super::body::MAX_START;
use crate::redact::{self, MASK, Secrets};
use crate::text::{prefix, readable};

/// The headers that say why a request was rejected, or where it should have gone.
const SHOWN_HEADERS: [&str; 4] = [
    "Location",
    "WWW-Authenticate",
    "Proxy-Authenticate",
    "Allow",
];

/// The most bytes of a header that are shown, so that there is also room for the body.
const MAX_HEADER: usize = 250;

/// The default knows nothing about the request, and masks only the secrets in URLs.
#[derive(Default)]
pub(in crate::step) struct ErrorFormatter {
    url: Option<Url>,
    /// Every part of the request that could be a secret.
    secrets: Secrets,
}

impl ErrorFormatter {
    pub(in crate::step) fn new(url: Option<Url>, secrets: Secrets) -> Self {
        Self { url, secrets }
    }

    pub(in crate::step::http) fn message(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        body: &[u8],
    ) -> String {
        let mut message = status.as_u16().to_string();
        if let Some(reason) = status.canonical_reason() {
            message.extend([" ", reason]);
        }
        for name in SHOWN_HEADERS {
            for value in headers.get_all(name) {
                let value = self.redact_header(name, &String::from_utf8_lossy(value.as_bytes()));
                message.extend([" (", name, ": ", prefix(&value, MAX_HEADER), ")"]);
            }
        }
        // `doneWhen` reads megabytes, which would be slow to mask and would not be stored.
        let body = self.redact(&plain_text(body.get(..MAX_START).unwrap_or(body)));
        if !body.is_empty() {
            message.extend([": ", &body]);
        }
        message
    }

    pub(in crate::step::http) fn redact(&self, text: &str) -> String {
        self.secrets.mask(&redact::urls(text))
    }

    pub(in crate::step::http) fn redact_header(&self, name: &str, value: &str) -> String {
        if name.eq_ignore_ascii_case("Location") {
            self.redact_location(value)
        } else {
            self.redact(value)
        }
    }

    /// Secrets are only recognized in an absolute URL, so a relative one is resolved first.
    fn redact_location(&self, location: &str) -> String {
        const PLACEHOLDER: &str = "http://relative.invalid";
        let base = self.url.clone().or_else(|| PLACEHOLDER.parse().ok());
        match Url::options().base_url(base.as_ref()).parse(location) {
            Ok(url) => self.redact(url.as_str()).replace(PLACEHOLDER, ""),
            Err(_) => MASK.to_owned(),
        }
    }
}

/// Returns the body as one line of text, without any HTML markup.
fn plain_text(body: &[u8]) -> String {
    let text = readable(body);
    let start = prefix(text.trim_start(), 512).to_ascii_lowercase();
    let is_page = start.starts_with('<')
        && ["<!doctype html", "<html", "<head", "<body"]
            .iter()
            .any(|tag| start.contains(tag));
    let text = if is_page { without_markup(&text) } else { text };
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Returns the text of an HTML error page. Such a page often starts with kilobytes of CSS.
fn without_markup(html: &str) -> String {
    let lower = html.to_ascii_lowercase();
    let mut text = String::new();
    let mut at = 0;
    while let Some(open) = lower[at..].find('<').map(|offset| at + offset) {
        text.extend([&html[at..open], " "]);
        let hidden = [
            ("<!--", "-->"),
            ("<style", "</style>"),
            ("<script", "</script>"),
        ];
        let end = hidden
            .iter()
            .find(|(start, _)| lower[open..].starts_with(start))
            .map_or(">", |(_, end)| end);
        at = lower[open..]
            .find(end)
            .map_or(html.len(), |offset| open + offset + end.len());
    }
    text += &html[at..];
    let entities = [
        ("&nbsp;", " "),
        ("&quot;", "\""),
        ("&#39;", "'"),
        ("&lt;", "<"),
        ("&gt;", ">"),
        ("&amp;", "&"),
    ];
    entities
        .iter()
        .fold(text, |text, (entity, plain)| text.replace(entity, plain))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_body_becomes_a_line_of_text() {
        let page = "<!DOCTYPE html>\n<html><head><style>a > b {}</style><title>Blocked</title></head>\n\
                    <!-- a > b --><BODY><p>Zoë &amp; co</p><script>if (a < b) {}</script></BODY><p";
        let utf16: Vec<u8> = "\u{FEFF}no\r\nway"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for (body, expected) in [
            (page.as_bytes(), "Blocked Zoë & co"),
            (
                b"{\n  \"error\": \"a <b>\"\n}\n",
                "{ \"error\": \"a <b>\" }",
            ),
            (
                b"<Error><Code>Busy</Code></Error>",
                "<Error><Code>Busy</Code></Error>",
            ),
            (&utf16, "no way"),
            (b"ung\xFCltig", "ung\u{FFFD}ltig"),
            (
                b"\x1F\x8B\x08\0\0\0\0\0\0\x03\xCB\xC8",
                "(12 bytes, not text)",
            ),
        ] {
            assert_eq!(plain_text(body), expected);
        }
    }
}
