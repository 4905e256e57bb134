//! An HTTP trigger's route, matched as the host matches it.

use axum::http::Method;

use crate::config::HttpTrigger;

pub(super) struct Route {
    segments: Vec<Segment>,
    /// Each segment's rank: where several routes match, the host takes the lowest.
    precedence: Vec<u8>,
    methods: Vec<String>,
}

enum Segment {
    Literal(String),
    /// `{name}`. Any constraint on it has been checked by the host.
    Parameter {
        optional: bool,
    },
    /// `{*name}`.
    Rest,
}

impl Route {
    pub(super) fn new(prefix: &str, trigger: &HttpTrigger) -> Self {
        let parts = prefix.split('/').chain(trigger.route.split('/')).filter(|part| !part.is_empty());
        let (precedence, segments) = parts
            .map(|part| match part {
                _ if part.starts_with("{*") => (2, Segment::Rest),
                _ if part.contains('{') => {
                    (1, Segment::Parameter { optional: part.ends_with("?}") || part.contains('=') })
                }
                _ => (0, Segment::Literal(part.to_lowercase())),
            })
            .unzip();
        Self { segments, precedence, methods: trigger.methods.clone() }
    }

    pub(super) fn precedence(&self) -> &[u8] {
        &self.precedence
    }

    /// If the request matches, what `{*rest}` has taken of its path.
    pub(super) fn matches<'p>(&self, method: &Method, mut path: &'p [String]) -> Option<&'p [String]> {
        if !self.methods.is_empty()
            && !self.methods.iter().any(|allowed| allowed.eq_ignore_ascii_case(method.as_str()))
        {
            return None;
        }
        for segment in &self.segments {
            path = match (segment, path) {
                (Segment::Rest, rest) => return Some(rest),
                (Segment::Literal(literal), [first, rest @ ..]) if first.to_lowercase() == *literal => rest,
                (Segment::Parameter { .. }, [_, rest @ ..]) => rest,
                (Segment::Parameter { optional: true }, []) => path,
                _ => return None,
            };
        }
        path.is_empty().then_some(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::web::segments;

    fn rest(prefix: &str, route: &str, path: &str) -> Option<String> {
        let trigger = HttpTrigger {
            route: route.into(),
            methods: Vec::new(),
            anonymous: false,
            output: String::new(),
            forwarded: true,
        };
        Route::new(prefix, &trigger).matches(&Method::GET, &segments(path)).map(|rest| rest.join("|"))
    }

    #[test]
    fn matches_as_the_host_does() {
        assert_eq!(rest("api", "poison/{*rest}", "/API/Poison/a%2Fb/c/").unwrap(), "a/b|c");
        assert_eq!(rest("", "poison/{*rest}", "/poison").unwrap(), "");
        assert_eq!(rest("v1/x", "orders/{id:int}/{note?}", "/v1/x/orders/7").unwrap(), "");
        assert_eq!(rest("api", "orders/{id}", "/api/orders"), None);
        assert_eq!(rest("api", "orders", "/api/orders/7"), None);
        assert_eq!(rest("api", "poison/{*rest}", "/api//poison"), None);
    }
}
