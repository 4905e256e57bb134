//! Timestamps that cannot overflow, and parsing and formatting of durations.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use jiff::{Span, SpanRelativeTo, Timestamp};
use serde::{Deserialize, Serialize};

/// The longest duration that [`parse_duration`] accepts: 100 years.
const MAX_DURATION: Duration = Duration::from_secs(36_525 * 86_400);

/// A point in time, to the millisecond. Arithmetic saturates, and the text form is RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Time(Timestamp);

impl Time {
    pub(crate) fn from_millis(millis: i64) -> Self {
        let millis = millis.clamp(0, Timestamp::MAX.as_second() * 1000);
        Self(Timestamp::from_millisecond(millis).unwrap_or_default())
    }

    pub(crate) fn millis(self) -> i64 {
        self.0.as_millisecond()
    }

    pub(crate) fn plus(self, duration: Duration) -> Self {
        Self::from_millis(self.millis().saturating_add(millis(duration)))
    }

    /// Adds a duration without rounding it, so that many short intervals add up exactly.
    pub(crate) fn plus_exactly(self, duration: Duration) -> Self {
        let sum = self.0.checked_add(duration);
        sum.map_or_else(|_| self.plus(duration), Self)
    }

    pub(crate) fn minus(self, duration: Duration) -> Self {
        Self::from_millis(self.millis().saturating_sub(millis(duration)))
    }

    /// Returns the time from `earlier` to `self`, or zero if `earlier` is after `self`.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.millis() - earlier.millis()).unwrap_or(0))
    }

    /// Returns the time between the two, whichever is first.
    pub(crate) fn abs_diff(self, other: Self) -> Duration {
        self.since(other).max(other.since(self))
    }

    /// Rounds down to a multiple of `unit`.
    pub(crate) fn floor(self, unit: Duration) -> Self {
        Self::from_millis(self.millis() - self.millis() % millis(unit).max(1))
    }

    /// Parses an RFC 3339 timestamp, a date in UTC, or a duration before `now`.
    pub(crate) fn parse_relative(text: &str, now: Self) -> Option<Self> {
        if let Ok(time) = text.parse() {
            return Some(time);
        }
        if let Ok(midnight) = format!("{text}T00:00:00Z").parse() {
            return Some(midnight);
        }
        // `3M` may be intended as months, and reading it as minutes would select nearly everything.
        if text.contains('M') {
            return None;
        }
        parse_duration(text).map(|ago| now.minus(ago))
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::default().plus(
            time.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
        )
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        Self::UNIX_EPOCH + time.since(Time::default())
    }
}

impl FromStr for Time {
    type Err = jiff::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Returns the current system time.
pub(crate) fn now() -> Time {
    SystemTime::now().into()
}

/// Rounds up to whole seconds, the unit of a visibility timeout.
pub(crate) fn ceil_seconds(duration: Duration) -> Duration {
    let part = u64::from(duration.subsec_nanos() > 0);
    Duration::from_secs(duration.as_secs().saturating_add(part))
}

/// Parses `90s`, `1h30m` or `2d`, or the host's `00:00:10`, `00:00:00.200` and `1.02:00:00`.
pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim();
    let duration = if text.contains(':') {
        parse_time_span(text)?
    } else {
        let span: Span = text.to_ascii_lowercase().parse().ok()?;
        let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
        signed.try_into().ok()?
    };
    (duration <= MAX_DURATION).then_some(duration)
}

/// Parses a .NET `TimeSpan`, which has the form `[d.]hh:mm:ss[.fffffff]`.
fn parse_time_span(text: &str) -> Option<Duration> {
    let number = |digits: &str, below: u64| {
        let is_digits = digits.bytes().all(|byte| byte.is_ascii_digit());
        digits
            .parse::<u64>()
            .ok()
            .filter(|&number| is_digits && number < below)
    };
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':')?;
    let (days, hours) = hours.split_once('.').unwrap_or(("0", hours));
    let (seconds, fraction) = seconds.split_once('.').unwrap_or((seconds, "0"));
    // .NET reads `24:00:00` as 24 days, which is never intended, so it is rejected here.
    let hours = number(days, 1_000_000)? * 24 + number(hours, 24)?;
    let seconds = (hours * 60 + number(minutes, 60)?) * 60 + number(seconds, 60)?;
    let nanos = number(&format!("{fraction:0<9}"), 1_000_000_000)?;
    Some(Duration::from_secs(seconds) + Duration::from_nanos(nanos))
}

/// Formats a duration as a .NET `TimeSpan`, for the host's own keys. It is rounded up to a second.
pub(crate) fn to_time_span(duration: Duration) -> String {
    let seconds = ceil_seconds(duration).as_secs();
    let (minutes, hours) = (seconds / 60, seconds / 3600);
    let time = format!("{:02}:{:02}:{:02}", hours % 24, minutes % 60, seconds % 60);
    match hours / 24 {
        0 => time,
        days => format!("{days}.{time}"),
    }
}

/// Displays a duration in the format that the configuration uses, such as `1h30m`.
pub(crate) struct HumanDuration(pub(crate) Duration);

impl fmt::Display for HumanDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.0.as_millis();
        if rest == 0 {
            return f.write_str("0s");
        }
        for (unit, size) in [
            ("d", 86_400_000),
            ("h", 3_600_000),
            ("m", 60_000),
            ("s", 1000),
            ("ms", 1),
        ] {
            if rest >= size {
                write!(f, "{}{unit}", rest / size)?;
                rest %= size;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_every_duration_format() {
        for (text, millis) in [
            ("90s", 90_000),
            ("1h30m", 5_400_000),
            ("2d", 172_800_000),
            ("5M", 300_000),
            (" 250ms ", 250),
            ("00:00:10", 10_000),
            ("00:00:00.200", 200),
            ("1.02:00:00", 93_600_000),
        ] {
            let duration = Duration::from_millis(millis);
            assert_eq!(parse_duration(text), Some(duration), "{text}");
            assert_eq!(
                parse_duration(&HumanDuration(duration).to_string()),
                Some(duration)
            );
        }
    }

    #[test]
    fn formats_a_time_span() {
        assert_eq!(to_time_span(Duration::from_millis(324_500)), "00:05:25");
        assert_eq!(to_time_span(Duration::from_secs(93_784)), "1.02:03:04");
    }

    #[test]
    fn rejects_ambiguous_and_out_of_range_durations() {
        for text in [
            "",
            "5",
            "-5s",
            "10:00",
            "24:00:00",
            "0:+1:0",
            "soon",
            "36600d",
            "18446744073709551615s 1000ms",
            "99999999999999999999d",
        ] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }

    #[test]
    fn arithmetic_saturates_at_a_time_that_can_be_parsed() {
        let end = now().plus(Duration::MAX);
        assert_eq!(end.to_string().parse::<Time>().unwrap(), end);
        assert_eq!(now().minus(Duration::MAX), Time::default());
        assert_eq!(now().since(end), Duration::ZERO);
    }

    #[test]
    fn parses_timestamps_dates_and_relative_times() {
        let now: Time = "2026-12-21T03:00:00Z".parse().unwrap();
        let parse = |text| Time::parse_relative(text, now).map(|time| time.to_string());
        assert_eq!(parse("2h").unwrap(), "2026-12-21T01:00:00Z");
        assert_eq!(parse("2026-12-20").unwrap(), "2026-12-20T00:00:00Z");
        assert_eq!(
            parse("2026-12-21T03:00:00+01:00").unwrap(),
            "2026-12-21T02:00:00Z"
        );
        assert_eq!((parse("yesterday"), parse("3M")), (None, None));
    }
}
