//! Decides which function a request is for, and whether the host can have authorized it.

use std::collections::BTreeSet;

use axum::extract::Request;
use axum::http::{HeaderMap, Method, StatusCode, header};

use crate::config::{Config, POISON_REPLAY, RouteTemplate};
use crate::util::web::HttpError;

/// What a request is.
pub(super) enum Destination<'a> {
    /// The host's invocation of the function with this name.
    Invocation(&'a str),
    /// A client's request that the host has passed on, with what the route's `{*rest}` took.
    Forwarded {
        function: &'a str,
        rest: Vec<String>,
    },
    Unknown,
}

pub(super) struct Routing {
    /// The functions that the host calls as `POST /<name>`.
    invoked: Vec<String>,
    routes: Vec<ForwardedRoute>,
    /// Every function's name in lower case, if a client could forge an invocation.
    forgeable: BTreeSet<String>,
}

struct ForwardedRoute {
    function: String,
    route: RouteTemplate,
    /// Why its requests get a 403, if they do.
    closed: Option<String>,
}

impl Routing {
    pub(super) fn new(config: &Config) -> Self {
        let others = config.other_functions.iter().filter(|function| {
            !function.disabled
                && function
                    .http
                    .as_ref()
                    .is_none_or(crate::config::HttpTrigger::is_wrapped)
        });
        let invoked = config
            .enabled()
            .map(|function| &function.name)
            .chain(others.map(|function| &function.name));
        let is_exposed = config.is_exposed();
        let forgeable = config
            .folders
            .iter()
            .filter(|_| is_exposed)
            .map(|name| name.to_lowercase());

        let mut routes = Vec::new();
        for it in config.http_functions() {
            let closed = if it.http.forwarded {
                let mut ours = config.unprotected().filter(|open| open.function.is_ours());
                ours.find(|open| open.function.name == it.function.name)
                    .map(|open| open.error().to_string())
            } else if is_exposed && it.function.is_poison_replay() {
                Some(format!(
                    "the host gave this request to another function, and did not check the key of {POISON_REPLAY}; \
                     if that function's route covers this path, give it a name that sorts after {POISON_REPLAY}"
                ))
            } else {
                continue;
            };
            routes.push(ForwardedRoute {
                function: it.function.name.clone(),
                route: it.http.route.clone(),
                closed,
            });
        }
        // A forwarded request does not name its function, so the most specific route takes it. Among
        // equals a closed one comes first, and then the host's own order decides.
        routes.sort_by_key(|it| {
            (
                it.route.precedence().to_vec(),
                it.closed.is_none(),
                it.function.to_uppercase(),
            )
        });
        Self {
            invoked: invoked.cloned().collect(),
            routes,
            forgeable: forgeable.collect(),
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
            && let Some(function) = self
                .invoked
                .iter()
                .find(|function| function.eq_ignore_ascii_case(name))
        {
            return Ok(Destination::Invocation(function));
        }
        let forwarded = self
            .routes
            .iter()
            .find_map(|it| Some((it, it.route.matches(request.method(), path)?)));
        match forwarded {
            Some((
                ForwardedRoute {
                    closed: Some(why), ..
                },
                _,
            )) => Err(HttpError::new(StatusCode::FORBIDDEN, why)),
            Some((it, rest)) => Ok(Destination::Forwarded {
                function: &it.function,
                rest: rest.to_vec(),
            }),
            None if is_forged => Err(HttpError::new(
                StatusCode::FORBIDDEN,
                "only the Functions host can invoke a function, and this request has the headers of a client's",
            )),
            None => Ok(Destination::Unknown),
        }
    }
}

/// Whether these are the headers of a client's request. The host's own invocations are chunked. It
/// gives a forwarded body a `Content-Length`, and where it proxies one, it adds `x-ms-invocation-id`.
fn is_forwarded(headers: &HeaderMap) -> bool {
    !headers.contains_key(header::TRANSFER_ENCODING)
        || headers.contains_key(header::CONTENT_LENGTH)
        || headers.contains_key("x-ms-invocation-id")
}
