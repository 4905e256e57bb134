//! Parsers for the value types that several keys share.

use std::ops::RangeBounds;
use std::str::FromStr;
use std::time::Duration;

use crate::config::reader::Parsed;
use crate::text::parse_number;
use crate::time::parse_duration;

#[expect(
    clippy::unnecessary_wraps,
    reason = "it must have the same signature as the other parsers"
)]
pub(crate) fn text(text: &str) -> Parsed<String> {
    Ok(text.to_owned())
}

pub(crate) fn flag(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("true or false"),
    }
}

/// Returns a parser for numbers within `range`. `expected` describes the range in errors.
pub(crate) fn number<T: FromStr + PartialOrd>(
    range: impl RangeBounds<T>,
    expected: &'static str,
) -> impl Fn(&str) -> Parsed<T> {
    move |text| {
        parse_number(text)
            .filter(|number| range.contains(number))
            .ok_or(expected)
    }
}

pub(crate) fn count(text: &str) -> Parsed<u32> {
    number(1.., "a whole number from 1 to 4294967295")(text)
}

pub(crate) fn duration(text: &str) -> Parsed<Duration> {
    parse_duration(text)
        .ok_or(r#"a duration of up to 100 years, such as "90s", "1h30m", "2d" or "00:00:10""#)
}

pub(crate) fn positive_duration(text: &str) -> Parsed<Duration> {
    let value = duration(text)?;
    if value.is_zero() {
        return Err("a duration greater than zero");
    }
    Ok(value)
}
