//! Finds the routes through which a client can reach a path without that path's key.
//!
//! The host checks the key of the first function whose route matches. Then it decodes the path
//! again, turns `\` into `/`, resolves `..`, and forwards the request without naming the function.
//! So a caller of any forwarded route with a parameter can reach every path of the handler, and no
//! check of the path can tell.

use crate::config::{Config, ConfigError, HttpTrigger, OtherFunction};

/// How to make the host wrap a function's requests, and so name the function.
const WRAP: &str = r#"add {"name": "$return", "type": "http", "direction": "out"} to its bindings as a second output, so that the host names the function"#;

/// An enabled function with an HTTP trigger.
#[derive(Clone, Copy)]
pub(crate) struct HttpFunction<'a> {
    pub(crate) function: &'a OtherFunction,
    pub(crate) http: &'a HttpTrigger,
}

impl HttpFunction<'_> {
    /// Whether the host gives this function some request that `other` matches too. It tries the
    /// functions in alphabetical order, ignoring case.
    pub(crate) fn shadows(self, other: Self) -> bool {
        self.function.name.to_uppercase() < other.function.name.to_uppercase()
            && self.http.route.overlaps(&other.http.route)
    }

    /// Whether a caller of this function can send a request to the path of `other`.
    fn reaches(self, other: Self) -> bool {
        let route = &self.http.route;
        (route.has_parameter() && route.shares_method(&other.http.route)) || self.shadows(other)
    }

    fn is(self, other: Self) -> bool {
        self.function.name == other.function.name
    }
}

/// A forwarded function whose key cannot be relied on.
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
                "the route of {through} means that a forwarded request may not have had the key of {name}, so {name} answers 403"
            )
        } else {
            format!("a caller of {through} can reach {name} without its key")
        };
        ConfigError::new(format!("{name}/function.json"), problem, WRAP)
    }
}

impl Config {
    pub(crate) fn http_functions(&self) -> impl Iterator<Item = HttpFunction<'_>> {
        let enabled = self
            .other_functions
            .iter()
            .filter(|function| !function.disabled);
        enabled.filter_map(|function| {
            Some(HttpFunction {
                function,
                http: function.http.as_ref()?,
            })
        })
    }

    /// Whether a client could send a request to a path that the host has not authorized.
    pub(crate) fn is_exposed(&self) -> bool {
        self.exposing().next().is_some()
    }

    /// The forwarded functions that have a key, and can be reached without it.
    pub(crate) fn unprotected(&self) -> impl Iterator<Item = Unprotected<'_>> {
        self.http_functions()
            .filter(|target| target.http.forwarded)
            .filter_map(|target| {
                let through = self
                    .untrusted()
                    .find(|other| !other.is(target) && other.reaches(target));
                let through = if target.function.is_poison_replay() {
                    // It can read every parked payload, so it is closed in any exposed app.
                    through.or_else(|| self.exposing().next())
                } else {
                    through.filter(|_| !target.http.anonymous)
                };
                Some(Unprotected {
                    function: target.function,
                    through: through?.function,
                })
            })
    }

    /// Every forwarded function but `PoisonReplay`, whose callers can run the step on any payload anyway.
    fn untrusted(&self) -> impl Iterator<Item = HttpFunction<'_>> {
        self.http_functions()
            .filter(|it| it.http.forwarded && !it.function.is_poison_replay())
    }

    fn exposing(&self) -> impl Iterator<Item = HttpFunction<'_>> {
        self.untrusted().filter(|it| {
            let mut ours = self
                .http_functions()
                .filter(|other| other.function.is_ours() && !other.is(*it));
            it.http.route.has_parameter()
                || ours.any(|ours| it.http.route.overlaps(&ours.http.route))
        })
    }
}
