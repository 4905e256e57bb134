//! Points in time that cannot overflow, the clock that gives them, and durations as text.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::{Span, SpanRelativeTo, Timestamp};
use serde::{Deserialize, Serialize};

/// The longest duration that can be written: a hundred years.
const LONGEST: Duration = Duration::from_secs(36_525 * 86_400);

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

    pub(crate) fn minus(self, duration: Duration) -> Self {
        Self::from_millis(self.millis().saturating_sub(millis(duration)))
    }

    /// The time from `earlier` to `self`, or zero if `earlier` is the later one.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.millis() - earlier.millis()).unwrap_or(0))
    }

    /// The start of the `unit` that this time falls in.
    pub(crate) fn floor(self, unit: Duration) -> Self {
        Self::from_millis(self.millis() - self.millis() % millis(unit).max(1))
    }

    /// Reads a time as people give it: RFC 3339, a date in UTC, or a duration before `now`.
    pub(crate) fn parse_relative(text: &str, now: Self) -> Option<Self> {
        let date = || format!("{text}T00:00:00Z").parse().ok();
        // Whoever writes `3M` may mean months, and minutes would select nearly everything.
        let ago = || {
            parse_duration(text)
                .filter(|_| !text.contains('M'))
                .map(|ago| now.minus(ago))
        };
        text.parse().ok().or_else(date).or_else(ago)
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

/// Where the time comes from: the system, unless a test has made its own.
#[derive(Clone)]
pub(crate) struct Clock(Arc<dyn Fn() -> Time + Send + Sync>);

impl Clock {
    pub(crate) fn new(now: impl Fn() -> Time + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    pub(crate) fn system() -> Self {
        Self::new(now)
    }

    pub(crate) fn now(&self) -> Time {
        (self.0)()
    }
}

/// The system's time.
pub(crate) fn now() -> Time {
    SystemTime::now().into()
}

/// Rounds up to whole seconds, the unit that Storage hides messages in.
pub(crate) fn ceil_seconds(duration: Duration) -> Duration {
    let part = u64::from(duration.subsec_nanos() > 0);
    Duration::from_secs(duration.as_secs().saturating_add(part))
}

/// Reads `90s`, `1h30m` or `2d`, or the host's `00:00:10`, `00:00:00.200` and `1.02:00:00`.
pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim();
    let duration = if text.contains(':') {
        parse_time_span(text)?
    } else {
        let span: Span = text.to_ascii_lowercase().parse().ok()?;
        span.to_duration(SpanRelativeTo::days_are_24_hours())
            .ok()?
            .try_into()
            .ok()?
    };
    (duration <= LONGEST).then_some(duration)
}

/// Reads .NET's `[d.]hh:mm:ss[.fffffff]`.
fn parse_time_span(text: &str) -> Option<Duration> {
    let number = |digits: &str, below: u64| {
        let plain = digits.bytes().all(|byte| byte.is_ascii_digit());
        digits
            .parse::<u64>()
            .ok()
            .filter(|&number| plain && number < below)
    };
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':')?;
    let (days, hours) = hours.split_once('.').unwrap_or(("0", hours));
    let (seconds, fraction) = seconds.split_once('.').unwrap_or((seconds, "0"));
    // .NET reads `24:00:00` as 24 days, which nobody means, so it is refused here.
    let hours = number(days, 1_000_000)? * 24 + number(hours, 24)?;
    let seconds = (hours * 60 + number(minutes, 60)?) * 60 + number(seconds, 60)?;
    let nanos = number(&format!("{fraction:0<9}"), 1_000_000_000)?;
    Some(Duration::from_secs(seconds) + Duration::from_nanos(nanos))
}

/// Shows a duration as the configuration would give it, such as `1h30m`.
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
    fn reads_every_spelling_of_a_duration() {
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
    fn refuses_durations_that_are_ambiguous_or_absurd() {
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
    fn arithmetic_saturates_and_stays_readable() {
        let end = now().plus(Duration::MAX);
        assert_eq!(end.to_string().parse::<Time>().unwrap(), end);
        assert_eq!(now().minus(Duration::MAX), Time::default());
        assert_eq!(now().since(end), Duration::ZERO);
    }

    #[test]
    fn reads_times_as_people_give_them() {
        let now: Time = "2026-12-21T03:00:00Z".parse().unwrap();
        let read = |text| Time::parse_relative(text, now).map(|time| time.to_string());
        assert_eq!(read("2h").unwrap(), "2026-12-21T01:00:00Z");
        assert_eq!(read("2026-12-20").unwrap(), "2026-12-20T00:00:00Z");
        assert_eq!(
            read("2026-12-21T03:00:00+01:00").unwrap(),
            "2026-12-21T02:00:00Z"
        );
        assert_eq!((read("yesterday"), read("3M")), (None, None));
    }
}
