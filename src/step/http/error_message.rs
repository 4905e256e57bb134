//! Formats the error message for a response that is not a success. Only its first 512 bytes are
//! stored, so the message starts with the parts that best explain the failure.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;
use url::Url;

use super::HttpTarget;
use crate::util::redact::{self, MASK, SHORTEST_TOKEN};
use crate::util::text::{self, counted, prefix};

/// The headers that say why a request was rejected, or where it should have gone.
const SHOWN_HEADERS: [&str; 4] = [
    "Location",
    "WWW-Authenticate",
    "Proxy-Authenticate",
    "Allow",
];

/// The most bytes of a header that are shown, so that there is also room for the body.
const MAX_HEADER: usize = 250;

/// Anything shorter is too likely to be a common word.
const SHORTEST_SECRET: usize = 8;

/// The default knows nothing about the request, and masks only the secrets in URLs.
#[derive(Default)]
pub(super) struct ErrorFormatter {
    url: Option<Url>,
    /// Every part of the request that could be a secret, in each form in which an API may echo it.
    secrets: Vec<String>,
}

impl ErrorFormatter {
    pub(super) fn new(HttpTarget { url, headers, .. }: &HttpTarget) -> Self {
        Self {
            url: Some(url.clone()),
            secrets: secrets(url, headers),
        }
    }

    pub(super) fn message(&self, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> String {
        let mut message = status.as_u16().to_string();
        if let Some(reason) = status.canonical_reason() {
            message.extend([" ", reason]);
        }
        for name in SHOWN_HEADERS {
            for value in headers.get_all(name) {
                let value = String::from_utf8_lossy(value.as_bytes());
                let value = match name {
                    "Location" => self.redact_location(&value),
                    _ => self.redact(&value),
                };
                message.extend([" (", name, ": ", prefix(&value, MAX_HEADER), ")"]);
            }
        }
        let body = self.redact(&plain_text(body));
        if !body.is_empty() {
            message.extend([": ", &body]);
        }
        message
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

    fn redact(&self, text: &str) -> String {
        self.secrets
            .iter()
            .fold(redact::urls(text), |text, secret| {
                text.replace(secret, MASK)
            })
    }
}

fn secrets(url: &Url, headers: &HeaderMap) -> Vec<String> {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let values = headers
        .iter()
        .filter(|(name, _)| *name != CONTENT_TYPE)
        .filter_map(|(_, value)| value.to_str().ok());
    let in_query = url
        .query()
        .unwrap_or_default()
        .split('&')
        .filter_map(|pair| Some(pair.split_once('=')?.1));
    // A webhook's token is often in its path, but a word such as `payments` is not a token.
    let in_path = url
        .path()
        .split('/')
        .filter(|segment| segment.len() >= SHORTEST_TOKEN);
    let basic = url
        .password()
        .map(|password| BASE64_STANDARD.encode(decoded(&format!("{}:{password}", url.username()))));
    let parts = values
        .flat_map(str::split_whitespace)
        .chain(in_query)
        .chain(in_path)
        .chain(url.password());
    let mut secrets: Vec<String> = parts
        .flat_map(|part| [part.to_owned(), decoded(part)])
        .chain(basic)
        .filter(|part| part.len() >= SHORTEST_SECRET)
        .flat_map(|secret| {
            // These are the forms in a URL, and in JSON as PHP and .NET write it.
            let in_url = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
            [
                in_url,
                secret.replace('/', r"\/"),
                secret.replace('+', r"\u002B"),
                secret,
            ]
        })
        .collect();
    // The longest come first, so that masking one secret does not split another that contains it.
    secrets.sort_by(|a, b| b.len().cmp(&a.len()).then(a.cmp(b)));
    secrets.dedup();
    secrets
}

/// Returns the body as one line of text, without any HTML markup.
fn plain_text(body: &[u8]) -> String {
    let text = text::decode(body).unwrap_or_else(|_| String::from_utf8_lossy(body).into_owned());
    // A legacy code page or terminal colours produce a few of these, and binary data produces many.
    let is_noise =
        |c: &char| *c == char::REPLACEMENT_CHARACTER || (c.is_control() && !c.is_whitespace());
    if text.chars().filter(is_noise).count() * 4 > text.chars().count() {
        return format!("({}, not text)", counted(body.len(), "byte"));
    }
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
    fn an_echo_of_the_url_keeps_no_secret() {
        let url = "https://user:PASSWORD123@a/payments/PATHSECRET1234567?code=QUERY%2BSE/CRET"
            .parse()
            .unwrap();
        let formatter = ErrorFormatter {
            secrets: secrets(&url, &HeaderMap::new()),
            url: Some(url),
        };
        let echo = r"/payments/PATHSECRET1234567 QUERY+SE/CRET QUERY+SE\/CRET QUERY\u002BSE/CRET QUERY%2BSE%2FCRET Basic dXNlcjpQQVNTV09SRDEyMw==";
        assert_eq!(
            formatter.redact(echo),
            "/payments/<secret> <secret> <secret> <secret> <secret> Basic <secret>"
        );
    }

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
