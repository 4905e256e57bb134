//! Reads a function's `http` key, which configures the HTTP step.

mod auth;
mod destination;
mod headers;
pub(crate) mod keys;
mod rules;
mod signing;
pub(crate) mod tls;

use std::path::Path;

use http::Method;

use crate::config::reader::values::flag;
use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::Node;
use crate::net::Network;
use crate::step::http::{HttpTarget, RequestBody};

const KEYS: &[&str] = &[
    "url",
    "urlFrom",
    "allowedHosts",
    "method",
    "headers",
    "propertyHeaders",
    "bodyFrom",
    "sendBody",
    "signingSecret",
    "auth",
    "tls",
    "retryStatuses",
    "doneStatuses",
    "doneWhen",
    "outcomeHeaders",
];

/// What a step needs from the machine that runs it.
#[derive(Clone, Copy)]
pub(crate) struct Machine<'a> {
    /// The app's folder.
    pub(crate) root: &'a Path,
    pub(crate) network: &'a Network,
}

/// Checks the values that are the same on every machine. It reads no app setting and no file.
pub(crate) fn validate(reader: &mut Reader<'_>, http: &Node) {
    reader.without_settings(|reader| {
        read(reader, http, None);
    });
}

pub(crate) fn resolve(
    reader: &mut Reader<'_>,
    http: &Node,
    machine: Machine<'_>,
) -> Option<HttpTarget> {
    read(reader, http, Some(machine))
}

fn read(reader: &mut Reader<'_>, http: &Node, machine: Option<Machine<'_>>) -> Option<HttpTarget> {
    reader.object(Some(http), KEYS);
    let destination = destination::read(reader, http);
    let method = (reader.value(http.get("method"), method)).unwrap_or(Method::POST);
    let property_headers = headers::read_properties(reader, http.get("propertyHeaders"));
    let headers = headers::read(reader, http.get("headers"));
    let body = body(reader, http, &method);
    let signing_secrets = signing::read(reader, http.get("signingSecret"));
    let auth = auth::read(reader, http.get("auth"));
    let tls = tls::read(reader, http.get("tls"));
    let rules = rules::read(reader, http);

    let machine = machine?;
    let network = tls.apply(reader, machine);
    let auth = auth.and_then(|auth| auth.resolve(reader, machine, &network));
    let target = HttpTarget {
        destination: destination?,
        method,
        headers,
        property_headers,
        body,
        signing_secrets,
        auth,
        rules,
        network,
    };
    tls::require_https(reader, http, &target);
    Some(target)
}

fn body(reader: &mut Reader<'_>, http: &Node, method: &Method) -> RequestBody {
    let part = reader.value(http.get("bodyFrom"), str::parse);
    // Many CDNs and gateways refuse a GET that has a body.
    let is_usual = part.is_some() || method != Method::GET;
    if reader.value(http.get("sendBody"), flag).unwrap_or(is_usual) {
        part.map_or(RequestBody::Payload, RequestBody::Part)
    } else {
        RequestBody::None
    }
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
