//! The query languages that a URL can have around a placeholder. Percent-encoding does not keep a
//! value in its place there, because the server decodes it first.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// Stands in for each placeholder while the URL is parsed. No part of a URL would alter it.
pub(super) const MARKER: &str = "requeueplaceholdermarker";

const COMPARISONS: [&str; 6] = ["eq", "ne", "gt", "ge", "lt", "le"];

/// What the server makes of the text around a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Plain,
    /// The value is between single quotes, as in an `OData` string.
    Quoted,
    /// The value is between double quotes, as in JSON, a SCIM filter or `$search`.
    DoubleQuoted,
    /// The value is an operand of an `OData` filter, without quotes.
    Operand,
    /// The value is the list of such operands after `in`.
    List,
}

impl Syntax {
    /// Returns the escaped value, or the rest of the sentence "the value at /order/id …".
    pub(super) fn escape(self, value: &str) -> Result<Cow<'_, str>, &'static str> {
        match self {
            Self::Plain => Ok(value.into()),
            Self::Quoted => Ok(value.replace('\'', "''").into()),
            Self::DoubleQuoted => Ok(value.replace('\\', r"\\").replace('"', "\\\"").into()),
            Self::Operand if is_literal(value) => Ok(value.into()),
            Self::List if items(value).all(|it| is_literal(it.trim())) => Ok(value.into()),
            Self::Operand | Self::List => Err(
                "is not a single number or word, so it could change the filter; for text, put the \
                 placeholder in single quotes",
            ),
        }
    }
}

fn is_literal(text: &str) -> bool {
    match text.strip_prefix('\'').and_then(|it| it.strip_suffix('\'')) {
        Some(inside) => !inside.replace("''", "").contains('\''),
        None => (text.chars()).all(|c| c.is_alphanumeric() || "+-.:_".contains(c)),
    }
}

/// Splits a list at the commas outside its strings.
fn items(list: &str) -> impl Iterator<Item = &str> {
    let mut is_in_string = false;
    list.split(move |c| {
        is_in_string ^= c == '\'';
        c == ',' && !is_in_string
    })
}

/// Returns the syntax around each marker in a path.
pub(super) fn in_path(path: &str) -> impl Iterator<Item = Syntax> {
    surroundings(path).map(|(before, after)| match open_quote(&before, true) {
        Some('\'') if after.contains('\'') => Syntax::Quoted,
        _ => Syntax::Plain,
    })
}

/// Returns the syntax around each marker in one parameter of a query.
pub(super) fn in_parameter(pair: &str) -> impl Iterator<Item = Syntax> {
    surroundings(pair).map(|(before, after)| {
        let (name, before) = before.split_once('=').unwrap_or(("", &before));
        match open_quote(before, false).filter(|&quote| after.contains(quote)) {
            Some('\'') => Syntax::Quoted,
            Some(_) => Syntax::DoubleQuoted,
            None => outside_quotes(name, before, &after),
        }
    })
}

fn outside_quotes(name: &str, before: &str, after: &str) -> Syntax {
    let is_gap = |c| "() +".contains(c);
    let previous = before.split(is_gap).rfind(|it| !it.is_empty());
    let next = after.split(is_gap).find(|it| !it.is_empty());
    // Other APIs have a `filter` too, so without the dollar sign it takes an operator to tell.
    let is_compared = ["filter", "$apply", "$expand"].contains(&name)
        && [previous, next]
            .iter()
            .flatten()
            .any(|it| COMPARISONS.contains(it));
    // A placeholder that stands for a whole condition is meant to be one.
    let is_condition = matches!(previous, None | Some("and" | "or" | "not"))
        && matches!(next, None | Some("and" | "or"));
    let is_in_filter = name.eq_ignore_ascii_case("$filter") && !is_condition;
    if is_in_filter && previous == Some("in") {
        Syntax::List
    } else if is_in_filter || is_compared {
        Syntax::Operand
    } else {
        Syntax::Plain
    }
}

/// Returns the decoded text before and after each marker.
fn surroundings(marked: &str) -> impl Iterator<Item = (String, String)> {
    marked.match_indices(MARKER).map(|(at, _)| {
        let (before, rest) = marked.split_at(at);
        (decode(before), decode(rest).replacen(MARKER, "", 1))
    })
}

/// Returns the quote of the string that `text` ends in. In a path, an apostrophe after a letter opens
/// one only in parentheses, so `/p(guid'…')` has a string, and `/o'brien` has none.
fn open_quote(text: &str, is_path: bool) -> Option<char> {
    let (mut open, mut previous, mut depth) = (None, ' ', 0_usize);
    for c in text.chars() {
        match (open, c) {
            (Some('"'), '"') if previous == '\\' => {}
            (Some(quote), _) if c == quote => open = None,
            (None, '\'') if is_path && depth == 0 && previous.is_alphanumeric() => {}
            (None, '\'' | '"') => open = Some(c),
            (None, '(') => depth += 1,
            (None, ')') => depth = depth.saturating_sub(1),
            _ => {}
        }
        previous = c;
    }
    open
}

pub(super) fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
