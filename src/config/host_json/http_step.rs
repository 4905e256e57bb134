//! Reads a function's `http` key, which configures the HTTP step's requests.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::header::{AUTHORIZATION, HOST, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, StatusCode};

use crate::config::reader::values::number;
use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::Node;
use crate::config::{ConfigError, Settings};
use crate::envelope::PropertyName;
use crate::step::http::HttpTarget;
use crate::util::net::{Network, parse_url};

/// Headers that requeue sets for each message.
const RESERVED_HEADERS: &[&str] = &[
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
        &[
            "url",
            "method",
            "headers",
            "propertyHeaders",
            "retryStatuses",
            "signingSecret",
        ],
    );
    let url = reader.secret(node.get("url"), |url| {
        parse_url(url).ok_or("an absolute URL that starts with https:// or http://")
    });
    let method = reader
        .value(node.get("method"), method)
        .unwrap_or(Method::POST);
    let headers = headers(reader, node.get("headers"));
    let property_headers = property_headers(reader, node.get("propertyHeaders"));
    let retry_statuses = reader
        .values(node.get("retryStatuses"), status)
        .unwrap_or_default();
    let secrets = match node.get("signingSecret") {
        Some(one) if one.text().is_some() => vec![one],
        Some(empty) if empty.entries().is_empty() => reader.reject(empty.error(
            "the list of secrets is empty",
            "add a secret, or remove signingSecret",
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
        property_headers,
        retry_statuses,
        signing_keys,
        network,
    })
}

/// Returns whether the `Authorization` header, or a key in the query string, is present but empty.
fn has_empty_credential(target: &HttpTarget) -> bool {
    let has_no_token = |value: &HeaderValue| {
        ["", "basic", "bearer"]
            .iter()
            .any(|scheme| value.as_bytes().eq_ignore_ascii_case(scheme.as_bytes()))
    };
    let is_key = |name: &str| {
        ["code", "key", "sig", "token"]
            .iter()
            .any(|word| name.to_lowercase().ends_with(word))
    };
    target.headers.get(AUTHORIZATION).is_some_and(has_no_token)
        || target
            .url
            .query_pairs()
            .any(|(name, value)| value.is_empty() && is_key(&name))
}

/// Returns an error for each token or key that would be sent empty. An empty setting is allowed in
/// a URL's host or path, because that is a common way to omit a prefix or a suffix.
pub(crate) fn empty_credentials(
    settings: &Settings,
    http: &Node,
    target: &HttpTarget,
) -> Vec<ConfigError> {
    let mut errors = Vec::new();
    for (node, text) in credential_templates(http) {
        // After splitting at percent signs, every second part is a setting's name.
        for name in text.split('%').skip(1).step_by(2) {
            if settings.get_even_if_empty(name).is_some() && settings.get(name).is_none() {
                let problem = format!(
                    "the app setting {name} is empty, so the API will probably reject every \
                     message"
                );
                errors
                    .push(node.error(problem, "set it to a value, or remove this reference to it"));
            }
        }
    }
    if errors.is_empty() && has_empty_credential(target) {
        let problem = "the Authorization header or a key in the URL's query string is empty, so \
            the API will probably reject every message";
        errors.push(http.error(problem, "put the token or key in its app setting"));
    }
    errors
}

/// Returns the unexpanded text that may contain a credential: each header's value, and the URL's
/// user information and query string.
fn credential_templates(http: &Node) -> Vec<(&Node, &str)> {
    let mut templates = Vec::new();
    for (_, header) in http.get("headers").map(Node::entries).unwrap_or_default() {
        if let Some(value) = header.text() {
            templates.push((header, value));
        }
    }
    if let Some(node) = http.get("url")
        && let Some(url) = node.text()
    {
        let (address, query) = url.split_once('?').unwrap_or((url, ""));
        let (user_info, _) = address.split_once('@').unwrap_or_default();
        templates.push((node, user_info));
        templates.push((node, query));
    }
    templates
}

fn headers(reader: &mut Reader<'_>, node: Option<&Node>) -> HeaderMap {
    let parse = |value: &str| {
        HeaderValue::try_from(value).map_err(|_| "a single line without control characters")
    };
    let mut headers = HeaderMap::new();
    for (header, node) in header_entries(reader, node) {
        if let Some(mut value) = reader.secret(Some(node), parse) {
            value.set_sensitive(true);
            headers.insert(header, value);
        }
    }
    headers
}

fn property_headers(
    reader: &mut Reader<'_>,
    node: Option<&Node>,
) -> Vec<(HeaderName, PropertyName)> {
    let mut headers = Vec::new();
    for (header, node) in header_entries(reader, node) {
        if header == HOST {
            let problem = "a message must not choose the host that it is sent to";
            reader.errors.push(node.error(problem, "remove it"));
        } else if let Some(property) = reader.value(Some(node), str::parse) {
            headers.push((header, property));
        }
    }
    headers
}

/// Returns the entries of an object whose keys are header names, except those that are null.
fn header_entries<'n>(
    reader: &mut Reader<'_>,
    node: Option<&'n Node>,
) -> Vec<(HeaderName, &'n Node)> {
    let mut entries = Vec::new();
    let Some(node) = reader.any_object(node) else {
        return entries;
    };
    for (name, entry) in node.entries() {
        match HeaderName::try_from(name) {
            Err(_) => reader.errors.push(entry.error(
                "this is not a valid header name",
                "use letters, digits and dashes",
            )),
            Ok(name) if RESERVED_HEADERS.contains(&name.as_str()) => {
                reader
                    .errors
                    .push(entry.error("requeue sets this header itself", "remove it"));
            }
            Ok(header) => entries.extend(node.get(name).map(|value| (header, value))),
        }
    }
    entries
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
    let code = number(300..600, EXPECTED)(text)?;
    StatusCode::from_u16(code).map_err(|_| EXPECTED)
}

fn signing_key(secret: &str) -> Parsed<Vec<u8>> {
    let encoded = secret.strip_prefix("whsec_").unwrap_or(secret);
    match BASE64_STANDARD.decode(encoded) {
        Ok(key) if !key.is_empty() => Ok(key),
        _ => Err("`whsec_` followed by the key in base64"),
    }
}
