//! Matches an HTTP trigger's route template in the same way as the host.

use std::cmp::Ordering;

use axum::http::Method;

#[derive(Clone, Debug)]
pub(crate) struct RouteTemplate {
    segments: Vec<Segment>,
    /// The precedence of each segment. A lower value means a more specific route.
    precedence: Vec<u8>,
    /// Whether a parameter has a constraint, as in `{id:int}` or `{name}.json`.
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
    CatchAll,
}

impl Segment {
    fn parse(text: &str) -> Self {
        if text.starts_with("{*") {
            Self::CatchAll
        } else if text.contains('{') {
            Self::Parameter {
                optional: text.ends_with("?}") || text.contains('='),
            }
        } else {
            Self::Literal(text.to_lowercase())
        }
    }

    fn precedence(&self) -> u8 {
        match self {
            Self::Literal(_) => 0,
            Self::Parameter { .. } => 1,
            Self::CatchAll => 2,
        }
    }
}

impl RouteTemplate {
    pub(crate) fn new(prefix: &str, template: &str, methods: Vec<String>) -> Self {
        let mut parts = prefix
            .split('/')
            .chain(template.split('/'))
            .filter(|part| !part.is_empty());
        let segments: Vec<Segment> = parts.clone().map(Segment::parse).collect();
        let precedence = segments.iter().map(Segment::precedence).collect();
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

    /// Returns whether this route could match a request that the host routed to `other`. A
    /// forwarded request does not identify its function, and requeue does not evaluate route
    /// constraints.
    pub(crate) fn is_ambiguous_with(&self, other: &Self) -> bool {
        let is_decided_by_constraint = match self.precedence.cmp(&other.precedence) {
            Ordering::Less => self.is_constrained,
            Ordering::Equal => self.is_constrained || other.is_constrained,
            Ordering::Greater => false,
        };
        is_decided_by_constraint && self.overlaps(other)
    }

    /// Returns whether any request matches both routes, ignoring their constraints.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.shares_method(other) && segments_overlap(&self.segments, &other.segments)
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

    /// If the request matches, returns the path segments that the catch-all parameter captured.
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
                (Segment::CatchAll, rest) => return Some(rest),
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
        if path.is_empty() { Some(&[]) } else { None }
    }
}

/// Returns whether any path matches both lists of segments.
fn segments_overlap(a: &[Segment], b: &[Segment]) -> bool {
    match (a, b) {
        ([Segment::CatchAll, ..], _) | (_, [Segment::CatchAll, ..]) => true,
        ([Segment::Literal(x), ..], [Segment::Literal(y), ..]) if x != y => false,
        ([_, a @ ..], [_, b @ ..]) => segments_overlap(a, b),
        ([], rest) | (rest, []) => rest.iter().all(|it| {
            matches!(
                it,
                Segment::Parameter { optional: true } | Segment::CatchAll
            )
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::server::segments;

    fn catch_all(prefix: &str, route: &str, path: &str) -> Option<String> {
        RouteTemplate::new(prefix, route, Vec::new())
            .matches(&Method::GET, &segments(path))
            .map(|rest| rest.join("|"))
    }

    #[test]
    fn matches_routes_like_the_host() {
        assert_eq!(
            catch_all("api", "poison/{*rest}", "/API/Poison/a%2Fb/c/").unwrap(),
            "a/b|c"
        );
        assert_eq!(catch_all("", "poison/{*rest}", "/poison").unwrap(), "");
        assert_eq!(
            catch_all("v1/x", "orders/{id:int}/{note?}", "/v1/x/orders/7").unwrap(),
            ""
        );
        assert_eq!(catch_all("api", "orders/{id}", "/api/orders"), None);
        assert_eq!(catch_all("api", "orders", "/api/orders/7"), None);
        assert_eq!(catch_all("api", "poison/{*rest}", "/api//poison"), None);
    }
}
