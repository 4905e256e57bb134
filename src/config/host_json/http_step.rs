//! A function's `http` key: where the HTTP step sends its messages.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, StatusCode};

use crate::config::reader::values::number;
use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::Node;
use crate::config::{ConfigError, Settings};
use crate::step::http::HttpTarget;
use crate::util::net::{Network, parse_url};

/// Headers that requeue sets for each message.
const RESERVED: &[&str] = &[
    "content-length",
    "transfer-encoding",
    "idempotency-key",
    "requeue-attempt",
    "webhook-id",
    "webhook-timestamp",
    "webhook-signature",
];

pub(crate) fn read(reader: &mut Reader<'_>, node: &Node, network: Network) -> Option<HttpTarget> {
    reader.object(
        Some(node),
        &["url", "method", "headers", "retryStatuses", "signingSecret"],
    );
    let url = reader.secret(node.get("url"), |url| {
        parse_url(url).ok_or("a whole URL that starts with https:// or http://")
    });
    let method = reader
        .value(node.get("method"), method)
        .unwrap_or(Method::POST);
    let headers = headers(reader, node.get("headers"));
    let retry_statuses = reader
        .values(node.get("retryStatuses"), status)
        .unwrap_or_default();
    let secrets = match node.get("signingSecret") {
        Some(one) if one.text().is_some() => vec![one],
        Some(empty) if empty.entries().is_empty() => reader.refuse(empty.error(
            "there is no secret in this list",
            "add one, or remove signingSecret",
        ))?,
        several => reader.list(several).unwrap_or_default(),
    };
    let signing_keys = secrets
        .into_iter()
        .filter_map(|secret| reader.secret(Some(secret), signing_key))
        .collect();
    Some(HttpTarget {
        url: url?,
        method,
        headers,
        retry_statuses,
        signing_keys,
        network,
    })
}

/// Whether it has a place for a credential, with nothing in it.
fn lacks_credential(target: &HttpTarget) -> bool {
    let is_bare = |value: &HeaderValue| {
        ["", "basic", "bearer"]
            .iter()
            .any(|scheme| value.as_bytes().eq_ignore_ascii_case(scheme.as_bytes()))
    };
    let is_key = |name: &str| {
        ["code", "key", "sig", "token"]
            .iter()
            .any(|word| name.to_lowercase().ends_with(word))
    };
    target.headers.get(AUTHORIZATION).is_some_and(is_bare)
        || target
            .url
            .query_pairs()
            .any(|(name, value)| value.is_empty() && is_key(&name))
}

/// Finds the tokens and keys that would be sent empty. In a URL's host or path, an empty setting is
/// left alone, as it is a common way to leave out a prefix or a suffix.
pub(crate) fn empty_credentials(
    settings: &Settings,
    http: &Node,
    target: &HttpTarget,
) -> Vec<ConfigError> {
    let headers = http.get("headers").map(Node::entries).unwrap_or_default();
    let headers = headers
        .iter()
        .filter_map(|(_, node)| Some((node, node.text()?)));
    let in_url = http.get("url").and_then(|node| {
        let (address, query) = node
            .text()
            .map(|url| url.split_once('?').unwrap_or((url, "")))?;
        Some([
            (node, address.split_once('@').unwrap_or_default().0),
            (node, query),
        ])
    });
    let mut errors = Vec::new();
    for (node, text) in headers.chain(in_url.into_iter().flatten()) {
        // Between percent signs, every second part is a setting's name.
        for name in text.split('%').skip(1).step_by(2) {
            if settings.get_even_if_empty(name).is_some() && settings.get(name).is_none() {
                let problem = format!(
                    "the app setting {name} is empty, so the API will probably refuse every message"
                );
                errors.push(node.error(problem, "give it a value, or remove it from here"));
            }
        }
    }
    if errors.is_empty() && lacks_credential(target) {
        let problem = "the Authorization header or a key in the URL's query is empty, so the API will probably refuse every message";
        errors.push(http.error(problem, "put the token or key in its app setting"));
    }
    errors
}

fn headers(reader: &mut Reader<'_>, node: Option<&Node>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    let Some(node) = reader.any_object(node) else {
        return headers;
    };
    for (name, entry) in node.entries() {
        match HeaderName::try_from(name) {
            Err(_) => reader.errors.push(entry.error(
                "this is not a header's name",
                "use letters, digits and dashes",
            )),
            Ok(name) if RESERVED.contains(&name.as_str()) => {
                reader
                    .errors
                    .push(entry.error("requeue sets this header itself", "remove it"));
            }
            Ok(header) => {
                let parse = |value: &str| {
                    HeaderValue::try_from(value).map_err(|_| "one line, with no control characters")
                };
                if let Some(mut value) = reader.secret(node.get(name), parse) {
                    value.set_sensitive(true);
                    headers.insert(header, value);
                }
            }
        }
    }
    headers
}

fn method(text: &str) -> Parsed<Method> {
    let known = [
        Method::POST,
        Method::PUT,
        Method::PATCH,
        Method::DELETE,
        Method::GET,
    ];
    known
        .into_iter()
        .find(|method| method.as_str().eq_ignore_ascii_case(text))
        .ok_or("POST, PUT, PATCH, DELETE or GET")
}

fn status(text: &str) -> Parsed<StatusCode> {
    const EXPECTED: &str = "a status from 300 to 599";
    StatusCode::from_u16(number(300..600, EXPECTED)(text)?).map_err(|_| EXPECTED)
}

fn signing_key(secret: &str) -> Parsed<Vec<u8>> {
    let key = BASE64_STANDARD
        .decode(secret.strip_prefix("whsec_").unwrap_or(secret))
        .ok();
    key.filter(|key| !key.is_empty())
        .ok_or("`whsec_` and then the key in base64")
}
