//! An HTTP trigger's route, matched as the host matches it.

use std::cmp::Ordering;

use axum::http::Method;

#[derive(Clone, Debug)]
pub(crate) struct RouteTemplate {
    segments: Vec<Segment>,
    /// Each segment's rank. The lower it is, the more specific the route.
    precedence: Vec<u8>,
    /// Whether the host tests a parameter further, as in `{id:int}` or `{name}.json`.
    is_constrained: bool,
    /// Empty if every method is allowed.
    methods: Vec<String>,
}

#[derive(Clone, Debug)]
enum Segment {
    Literal(String),
    /// `{name}`.
    Parameter {
        optional: bool,
    },
    /// `{*name}`.
    Rest,
}

impl RouteTemplate {
    pub(crate) fn new(prefix: &str, template: &str, methods: Vec<String>) -> Self {
        let mut parts = prefix
            .split('/')
            .chain(template.split('/'))
            .filter(|part| !part.is_empty());
        let (precedence, segments) = parts
            .clone()
            .map(|part| match part {
                _ if part.starts_with("{*") => (2, Segment::Rest),
                _ if part.contains('{') => (
                    1,
                    Segment::Parameter {
                        optional: part.ends_with("?}") || part.contains('='),
                    },
                ),
                _ => (0, Segment::Literal(part.to_lowercase())),
            })
            .unzip();
        let is_plain = |part: &str| {
            part.strip_prefix('{')
                .and_then(|part| part.strip_suffix('}'))
                .is_some_and(|name| !name.contains([':', '{']))
        };
        Self {
            segments,
            precedence,
            is_constrained: parts.any(|part| part.contains('{') && !is_plain(part)),
            methods,
        }
    }

    pub(crate) fn precedence(&self) -> &[u8] {
        &self.precedence
    }

    /// Whether this route could be given a request that the host meant for `other`. A forwarded
    /// request does not name its function, and constraints are not evaluated here.
    pub(crate) fn could_take_from(&self, other: &Self) -> bool {
        let is_decided_by_constraint = match self.precedence.cmp(&other.precedence) {
            Ordering::Less => self.is_constrained,
            Ordering::Equal => self.is_constrained || other.is_constrained,
            Ordering::Greater => false,
        };
        is_decided_by_constraint && self.overlaps(other)
    }

    /// Whether some request matches both routes, apart from their constraints.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.shares_method(other) && overlap(&self.segments, &other.segments)
    }

    pub(crate) fn shares_method(&self, other: &Self) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|method| other.allows(method))
    }

    pub(crate) fn has_parameter(&self) -> bool {
        self.segments
            .iter()
            .any(|segment| !matches!(segment, Segment::Literal(_)))
    }

    pub(crate) fn allows(&self, method: &str) -> bool {
        self.methods.is_empty()
            || self
                .methods
                .iter()
                .any(|allowed| allowed.eq_ignore_ascii_case(method))
    }

    /// If the request matches, what `{*rest}` has taken of its path.
    pub(crate) fn matches<'p>(
        &self,
        method: &Method,
        mut path: &'p [String],
    ) -> Option<&'p [String]> {
        if !self.allows(method.as_str()) {
            return None;
        }
        for segment in &self.segments {
            path = match (segment, path) {
                (Segment::Rest, rest) => return Some(rest),
                (Segment::Literal(literal), [first, rest @ ..])
                    if first.to_lowercase() == *literal =>
                {
                    rest
                }
                (Segment::Parameter { .. }, [_, rest @ ..]) => rest,
                (Segment::Parameter { optional: true }, []) => path,
                _ => return None,
            };
        }
        path.is_empty().then_some(path)
    }
}

/// Whether some path has the shape of both.
fn overlap(a: &[Segment], b: &[Segment]) -> bool {
    match (a, b) {
        ([Segment::Rest, ..], _) | (_, [Segment::Rest, ..]) => true,
        ([Segment::Literal(x), ..], [Segment::Literal(y), ..]) if x != y => false,
        ([_, a @ ..], [_, b @ ..]) => overlap(a, b),
        ([], rest) | (rest, []) => rest
            .iter()
            .all(|it| matches!(it, Segment::Parameter { optional: true } | Segment::Rest)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::web::segments;

    fn rest(prefix: &str, route: &str, path: &str) -> Option<String> {
        RouteTemplate::new(prefix, route, Vec::new())
            .matches(&Method::GET, &segments(path))
            .map(|rest| rest.join("|"))
    }

    #[test]
    fn matches_as_the_host_does() {
        assert_eq!(
            rest("api", "poison/{*rest}", "/API/Poison/a%2Fb/c/").unwrap(),
            "a/b|c"
        );
        assert_eq!(rest("", "poison/{*rest}", "/poison").unwrap(), "");
        assert_eq!(
            rest("v1/x", "orders/{id:int}/{note?}", "/v1/x/orders/7").unwrap(),
            ""
        );
        assert_eq!(rest("api", "orders/{id}", "/api/orders"), None);
        assert_eq!(rest("api", "orders", "/api/orders/7"), None);
        assert_eq!(rest("api", "poison/{*rest}", "/api//poison"), None);
    }
}
