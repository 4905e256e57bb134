//! Reads the delay that a response requests, from `Retry-After` or from rate limit headers.

use std::time::Duration;

use http::HeaderMap;
use jiff::fmt::rfc2822::DateTimeParser;

use crate::step::{Cause, Failure};
use crate::time::{Time, parse_duration};

/// Azure's headers for a delay in milliseconds. They are more precise than `Retry-After`.
const IN_MILLISECONDS: [&str; 2] = ["retry-after-ms", "x-ms-retry-after-ms"];

/// For each kind of quota, the header with the remaining amount, and those with the reset time.
const QUOTAS: &[(&str, &[&str])] = &[
    // GitHub, Atlassian, Reddit and Discord.
    (
        "x-ratelimit-remaining",
        &["x-ratelimit-reset-after", "x-ratelimit-reset"],
    ),
    // Okta and X.
    ("x-rate-limit-remaining", &["x-rate-limit-reset"]),
    // GitLab, Zendesk and the first IETF drafts.
    ("ratelimit-remaining", &["ratelimit-reset"]),
    (
        "x-sentry-rate-limit-remaining",
        &["x-sentry-rate-limit-reset"],
    ),
    (
        "x-ms-user-quota-remaining",
        &["x-ms-user-quota-resets-after"],
    ),
    // OpenAI.
    (
        "x-ratelimit-remaining-requests",
        &["x-ratelimit-reset-requests"],
    ),
    (
        "x-ratelimit-remaining-tokens",
        &["x-ratelimit-reset-tokens"],
    ),
    (
        "anthropic-ratelimit-requests-remaining",
        &["anthropic-ratelimit-requests-reset"],
    ),
    (
        "anthropic-ratelimit-tokens-remaining",
        &["anthropic-ratelimit-tokens-reset"],
    ),
];

/// As a number of seconds, these would be over 31 years, so they are Unix times.
const UNIX_SECONDS: std::ops::Range<f64> = 1e9..1e12;
const UNIX_MILLISECONDS: std::ops::Range<f64> = 1e12..1e15;

/// What a response says about when to retry.
pub(super) struct Throttle {
    /// Whether the response requests a retry, or reports that a quota is used up.
    pub(super) is_declared: bool,
    pub(super) is_quota_spent: bool,
    pub(super) delay: Duration,
}

#[derive(Default)]
struct Quota {
    remaining: Option<f64>,
    reset: Option<Duration>,
}

impl Throttle {
    pub(super) fn read(headers: &HeaderMap, now: Time) -> Self {
        let header = |name| text(headers, name);
        let requested = requested_delay(headers, now);
        let named = QUOTAS.iter().map(|(remaining, resets)| Quota {
            remaining: header(remaining).and_then(number),
            reset: resets
                .iter()
                .find_map(|name| parse_delay(header(name)?, now)),
        });
        let fields = headers
            .get_all("ratelimit")
            .iter()
            .filter_map(|value| value.to_str().ok());
        // Many APIs report their quota in every response. The reset matters only if none is left.
        let quotas: Vec<Quota> = named
            .chain(fields.flat_map(|field| ietf_quotas(field, now)))
            .filter(|quota| quota.remaining.is_none_or(|remaining| remaining < 1.0))
            .collect();
        let latest_reset = quotas.iter().filter_map(|quota| quota.reset).max();
        let is_quota_spent = quotas.iter().any(|quota| quota.remaining.is_some());
        Self {
            is_declared: requested.is_some()
                || headers.contains_key("retry-after")
                || is_quota_spent,
            is_quota_spent,
            delay: requested.or(latest_reset).unwrap_or_default(),
        }
    }

    /// Returns the retryable failure for this response. It is throttled if a quota is spent.
    pub(super) fn failure(&self, kind: impl Into<String>, message: String) -> Failure {
        let failure = Failure::retry(kind, message).after(self.delay);
        if !self.is_quota_spent {
            return failure;
        }
        let refused = !failure.cause().leaves_doubt();
        failure.with_cause(Cause::Throttled { refused })
    }
}

/// Returns the delay in `Retry-After`, or in a more precise form of it.
pub(super) fn requested_delay(headers: &HeaderMap, now: Time) -> Option<Duration> {
    IN_MILLISECONDS
        .iter()
        .find_map(|name| number(text(headers, name)?).map(|millis| seconds(millis / 1000.0)))
        .or_else(|| parse_delay(text(headers, "retry-after")?, now))
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    Some(headers.get(name)?.to_str().ok()?.trim())
}

/// Parses the IETF draft's `RateLimit` field: `"burst";r=0;t=30, "daily";r=90`, or its earlier
/// form, `limit=100, remaining=0, reset=30`.
fn ietf_quotas(field: &str, now: Time) -> impl Iterator<Item = Quota> {
    let is_list = field.contains(';');
    field.split(move |c| is_list && c == ',').map(move |item| {
        let mut quota = Quota::default();
        for (key, value) in item
            .split([';', ','])
            .filter_map(|pair| pair.trim().split_once('='))
        {
            match key {
                "r" | "remaining" => quota.remaining = number(value),
                "t" | "reset" => quota.reset = parse_delay(value, now),
                _ => {}
            }
        }
        quota
    })
}

/// Parses seconds, a Unix time, a date, or a duration such as `6m0s` or `00:00:05`.
fn parse_delay(text: &str, now: Time) -> Option<Duration> {
    let from_epoch = |since: f64| Time::default().plus(seconds(since)).since(now);
    match number(text) {
        Some(time) if UNIX_SECONDS.contains(&time) => Some(from_epoch(time)),
        Some(time) if UNIX_MILLISECONDS.contains(&time) => Some(from_epoch(time / 1000.0)),
        Some(delay) => Some(seconds(delay)),
        None => date(text)
            .map(|date| date.since(now))
            .or_else(|| parse_duration(text)),
    }
}

fn date(text: &str) -> Option<Time> {
    if let Ok(date) = httpdate::parse_http_date(text) {
        return Some(date.into());
    }
    // Some servers get the weekday wrong, or write the time zone as `+0000`.
    let lenient = DateTimeParser::new().relaxed_weekday(true);
    match lenient.parse_timestamp(text) {
        Ok(timestamp) => Some(Time::from_millis(timestamp.as_millisecond())),
        Err(_) => text.parse().ok(),
    }
}

fn number(text: &str) -> Option<f64> {
    text.parse()
        .ok()
        .filter(|number: &f64| *number >= 0.0 && number.is_finite())
}

fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The headers are lines of text, and the time is 2026-12-21T03:00:00Z, or 1797822000.
    fn read(lines: &str) -> (bool, Duration) {
        let header = |(name, value): (&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        let headers = lines
            .lines()
            .map(|line| header(line.split_once(':').unwrap()))
            .collect();
        let throttle = Throttle::read(&headers, "2026-12-21T03:00:00Z".parse().unwrap());
        (throttle.is_declared, throttle.delay)
    }

    #[test]
    fn reads_every_form_of_a_minute() {
        for lines in [
            "Retry-After: 60",
            "Retry-After: 60.0",
            "Retry-After: 1797822060",
            "Retry-After: 1797822060000",
            "Retry-After: Mon, 21 Dec 2026 03:01:00 GMT",
            "Retry-After: Monday, 21-Dec-26 03:01:00 GMT",
            "Retry-After: Fri, 21 Dec 2026 03:01:00 +0000",
            "Retry-After: 2026-12-21T03:01:00Z",
            "x-ms-retry-after-ms: 60000\nRetry-After: 61",
            "retry-after-ms: 60000",
            "Retry-After: 60\nX-RateLimit-Remaining: 0\nX-RateLimit-Reset: 3600",
            "X-RateLimit-Remaining: 0\nX-RateLimit-Reset: 1797822060",
            "X-RateLimit-Remaining: 0.0\nX-RateLimit-Reset: 60",
            "X-RateLimit-Remaining: 0\nX-RateLimit-Reset: 2026-12-21T03:01Z",
            "X-RateLimit-Remaining: 0\nX-RateLimit-Reset: 1797822099\nX-RateLimit-Reset-After: 60.0",
            "X-Rate-Limit-Remaining: 0\nX-Rate-Limit-Reset: 1797822060",
            "RateLimit-Remaining: 0\nRateLimit-Reset: 1797822060",
            "RateLimit: limit=100, remaining=0, reset=60",
            "RateLimit: \"burst\";r=0;t=60, \"daily\";r=90;t=80000",
            "RateLimit: \"a\";r=0;t=5\nRateLimit: \"b\";r=0;t=60",
            "x-ms-user-quota-remaining: 0\nx-ms-user-quota-resets-after: 00:01:00",
            "x-ratelimit-remaining-tokens: 0\nx-ratelimit-reset-tokens: 1m0s",
            "anthropic-ratelimit-requests-remaining: 0\nanthropic-ratelimit-requests-reset: 2026-12-21T03:01:00Z",
        ] {
            assert_eq!(read(lines), (true, Duration::from_secs(60)), "{lines}");
        }
    }

    #[test]
    fn waits_only_for_a_requested_delay_or_an_exhausted_quota() {
        for (lines, expected) in [
            ("", (false, Duration::ZERO)),
            (
                "X-RateLimit-Remaining: 12\nX-RateLimit-Reset: 3600",
                (false, Duration::ZERO),
            ),
            ("X-RateLimit-Reset: 9", (false, Duration::from_secs(9))),
            ("X-RateLimit-Remaining: 0", (true, Duration::ZERO)),
            (
                "Retry-After: Mon, 21 Dec 2026 02:00:00 GMT",
                (true, Duration::ZERO),
            ),
            ("Retry-After: 1700000000", (true, Duration::ZERO)),
            (
                "Retry-After: 99999999999999999999999999",
                (true, Duration::MAX),
            ),
            ("Retry-After: 1e99", (true, Duration::MAX)),
            ("Retry-After: -5", (true, Duration::ZERO)),
            ("Retry-After: infinity", (true, Duration::ZERO)),
            ("Retry-After: soon", (true, Duration::ZERO)),
        ] {
            assert_eq!(read(lines), expected, "{lines}");
        }
    }
}
