//! Finds the function that a request is for, and rejects a request whose key the host may not have
//! checked. `docs/guides/deploying.md` explains how a key can be bypassed.

use std::collections::BTreeSet;

use axum::extract::Request;
use axum::http::{HeaderMap, Method, StatusCode, header};

use crate::config::{Config, HttpTrigger, OtherFunction, POISON_REPLAY, RouteTemplate};
use crate::net::server::HttpError;

pub(super) enum Destination<'a> {
    /// The host's invocation of the function with this name.
    Invocation(&'a str),
    /// A client's request that the host has forwarded, with the segments that `{*rest}` matched.
    Forwarded {
        function: &'a str,
        rest: Vec<String>,
    },
    Unknown,
}

pub(super) struct Routing {
    /// The functions that the host invokes with `POST /<name>`.
    invoked: Vec<String>,
    /// The routes of forwarded requests, in the order in which they are matched.
    routes: Vec<ForwardedRoute>,
    /// Every function's name in lowercase, if a client could forge an invocation. Otherwise empty.
    forgeable: BTreeSet<String>,
}

struct ForwardedRoute {
    function: String,
    route: RouteTemplate,
    /// If it is set, every request gets a 403 with this reason.
    forbidden: Option<String>,
}

impl Routing {
    pub(super) fn new(config: &Config) -> Self {
        let mut invoked: Vec<String> = config.enabled().map(|it| it.name.clone()).collect();
        for function in &config.other_functions {
            if !function.disabled && function.http.as_ref().is_none_or(HttpTrigger::is_wrapped) {
                invoked.push(function.name.clone());
            }
        }
        let mut forgeable = BTreeSet::new();
        if config.is_exposed() {
            forgeable.extend(config.folders.iter().map(|name| name.to_lowercase()));
        }
        Self {
            invoked,
            routes: forwarded_routes(config),
            forgeable,
        }
    }

    pub(super) fn find(
        &self,
        request: &Request,
        path: &[String],
    ) -> Result<Destination<'_>, HttpError> {
        let name = if let [name] = path { name.as_str() } else { "" };
        let is_forged =
            is_forwarded(request.headers()) && self.forgeable.contains(&name.to_lowercase());
        if !is_forged
            && request.method() == Method::POST
            && let Some(function) = self.invoked.iter().find(|it| it.eq_ignore_ascii_case(name))
        {
            return Ok(Destination::Invocation(function));
        }
        for candidate in &self.routes {
            let Some(rest) = candidate.route.matches(request.method(), path) else {
                continue;
            };
            if let Some(reason) = &candidate.forbidden {
                return Err(HttpError::new(StatusCode::FORBIDDEN, reason));
            }
            return Ok(Destination::Forwarded {
                function: &candidate.function,
                rest: rest.to_vec(),
            });
        }
        if is_forged {
            let reason = "only the Functions host can invoke a function, \
                          and this request has the headers of a client's request";
            return Err(HttpError::new(StatusCode::FORBIDDEN, reason));
        }
        Ok(Destination::Unknown)
    }
}

fn forwarded_routes(config: &Config) -> Vec<ForwardedRoute> {
    let mut routes = Vec::new();
    for it in config.http_functions() {
        let forbidden = if it.http.forwarded {
            unprotected_reason(config, it.function)
        } else if config.is_exposed() && it.function.is_poison_replay() {
            // Its own requests arrive wrapped, so a forwarded one was matched to another function.
            Some(format!(
                "the host gave this request to another function, and did not check the key of \
                 {POISON_REPLAY}; if that function's route covers this path, give it a name that \
                 sorts after {POISON_REPLAY}"
            ))
        } else {
            continue;
        };
        routes.push(ForwardedRoute {
            function: it.function.name.clone(),
            route: it.http.route.clone(),
            forbidden,
        });
    }
    // A forwarded request does not name its function, so the most specific route gets it. Among
    // equally specific routes, a forbidden one comes first, and then the host's own order applies.
    routes.sort_by_key(|it| {
        (
            it.route.precedence().to_vec(),
            it.forbidden.is_none(),
            it.function.to_uppercase(),
        )
    });
    routes
}

/// Returns how the key of one of requeue's own functions could be bypassed, if it could.
fn unprotected_reason(config: &Config, function: &OtherFunction) -> Option<String> {
    let unprotected = config
        .unprotected()
        .find(|it| it.function.is_ours() && it.function.name == function.name)?;
    Some(unprotected.error().to_string())
}

/// Returns whether these are the headers of a client's request. The host's own invocations are
/// chunked. It gives a forwarded body a `Content-Length`, and a proxied one `x-ms-invocation-id`.
fn is_forwarded(headers: &HeaderMap) -> bool {
    !headers.contains_key(header::TRANSFER_ENCODING)
        || headers.contains_key(header::CONTENT_LENGTH)
        || headers.contains_key("x-ms-invocation-id")
}
