//! Finds routes that let a client reach another function's path without that function's key.
//!
//! The host checks the key of the first function whose route matches. It then decodes the path
//! again, replaces `\` with `/`, resolves `..`, and forwards the request without identifying the
//! function. As a result, a caller of any forwarded route that has a parameter can reach every path
//! of the handler, and the handler cannot detect this from the path.

use crate::config::{Config, ConfigError, HttpTrigger, OtherFunction};

/// The suggested fix, which makes the host wrap a function's requests and so identify the function.
const WRAP_REQUESTS: &str = concat!(
    r#"add {"name": "$return", "type": "http", "direction": "out"} to its bindings "#,
    "as a second output, so that the host identifies the function in each request"
);

/// An enabled function with an HTTP trigger.
#[derive(Clone, Copy)]
pub(crate) struct HttpFunction<'a> {
    pub(crate) function: &'a OtherFunction,
    pub(crate) http: &'a HttpTrigger,
}

impl HttpFunction<'_> {
    /// Returns whether the host sends this function any request that also matches `other`. The host
    /// tries functions in case-insensitive alphabetical order.
    pub(crate) fn shadows(self, other: Self) -> bool {
        self.function.name.to_uppercase() < other.function.name.to_uppercase()
            && self.http.route.overlaps(&other.http.route)
    }

    /// Returns whether a caller of this function can send a request to the path of `other`.
    fn reaches(self, other: Self) -> bool {
        let route = &self.http.route;
        (route.has_parameter() && route.shares_method(&other.http.route)) || self.shadows(other)
    }

    fn is_same(self, other: Self) -> bool {
        self.function.name == other.function.name
    }
}

/// A forwarded function whose key can be bypassed.
pub(crate) struct Unprotected<'a> {
    pub(crate) function: &'a OtherFunction,
    /// The function whose callers can reach it.
    through: &'a OtherFunction,
}

impl Unprotected<'_> {
    pub(crate) fn error(&self) -> ConfigError {
        let (name, through) = (&self.function.name, &self.through.name);
        let problem = if self.function.is_ours() {
            format!(
                "the route of {through} lets a forwarded request bypass the key of {name}, \
                 so {name} responds with 403"
            )
        } else {
            format!("a caller of {through} can reach {name} without its key")
        };
        ConfigError::new(format!("{name}/function.json"), problem, WRAP_REQUESTS)
    }
}

impl Config {
    pub(crate) fn http_functions(&self) -> impl Iterator<Item = HttpFunction<'_>> {
        self.enabled_others().filter_map(|function| {
            Some(HttpFunction {
                function,
                http: function.http.as_ref()?,
            })
        })
    }

    /// Returns whether a client could send a request to a path that the host has not authorized.
    pub(crate) fn is_exposed(&self) -> bool {
        self.exposing_functions().next().is_some()
    }

    /// Returns the forwarded functions that require a key but are reachable without it.
    pub(crate) fn unprotected(&self) -> impl Iterator<Item = Unprotected<'_>> {
        self.http_functions().filter_map(|target| {
            let through = self.key_bypass(target)?;
            Some(Unprotected {
                function: target.function,
                through: through.function,
            })
        })
    }

    /// Returns a function whose callers can bypass the key of `target`.
    fn key_bypass(&self, target: HttpFunction<'_>) -> Option<HttpFunction<'_>> {
        if !target.http.forwarded {
            return None;
        }
        let through = self
            .untrusted_functions()
            .find(|other| !other.is_same(target) && other.reaches(target));
        if target.function.is_poison_replay() {
            // It can read every parked payload, so it is blocked in any exposed app.
            through.or_else(|| self.exposing_functions().next())
        } else if target.http.anonymous {
            None
        } else {
            through
        }
    }

    /// Returns every forwarded function except `PoisonReplay`, whose callers can already run the
    /// step on any payload.
    fn untrusted_functions(&self) -> impl Iterator<Item = HttpFunction<'_>> {
        self.http_functions()
            .filter(|it| it.http.forwarded && !it.function.is_poison_replay())
    }

    /// Returns the untrusted functions whose route has a parameter, or overlaps the route of
    /// another function that requeue serves.
    fn exposing_functions(&self) -> impl Iterator<Item = HttpFunction<'_>> {
        self.untrusted_functions().filter(|it| {
            let mut ours = self
                .http_functions()
                .filter(|other| other.function.is_ours() && !other.is_same(*it));
            it.http.route.has_parameter()
                || ours.any(|ours| it.http.route.overlaps(&ours.http.route))
        })
    }
}
