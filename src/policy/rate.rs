//! Rates, and the ramp on which held messages are released.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::text::has_thousands_separator;
use crate::time::{HumanDuration, parse_duration};

/// The names of each unit, of which the first is the one that is shown, and its seconds.
const UNITS: [(&[&str], u64); 4] = [
    (&["s", "sec", "secs", "second", "seconds"], 1),
    (&["m", "min", "mins", "minute", "minutes"], 60),
    (&["h", "hr", "hrs", "hour", "hours"], 3600),
    (&["d", "day", "days"], 86_400),
];

/// A number of messages for each period, such as `50/s` or `500/10s`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rate {
    count: f64,
    period: Duration,
}

impl Rate {
    pub(crate) const fn of_second(count: f64) -> Self {
        Self {
            count,
            period: Duration::from_secs(1),
        }
    }

    /// Parses a bare number of messages per second, as `--rate` and `ratePerSecond` take it.
    pub(crate) fn parse_per_second(text: &str) -> Result<Self, String> {
        match text.parse() {
            _ if has_thousands_separator(text) => Err(
                "write it without a thousands separator, as 1000, or with fewer decimals, as 1.5",
            ),
            Ok(count) if (0.000_01..=1e9).contains(&count) => Ok(Self::of_second(count)),
            _ => Err("write a number of messages per second from 0.00001 to 1000000000"),
        }
        .map_err(str::to_owned)
    }

    pub(crate) fn per_second(self) -> f64 {
        self.count / self.period.as_secs_f64()
    }

    /// Returns the time from one message to the next.
    pub(crate) fn interval(self) -> Duration {
        Duration::try_from_secs_f64(self.per_second().recip()).unwrap_or(Duration::MAX)
    }

    pub(crate) fn times(self, factor: f64) -> Self {
        Self {
            count: self.count * factor,
            ..self
        }
    }

    /// Rounds to three significant digits, for a reader.
    pub(crate) fn rounded(self) -> Self {
        let count = format!("{:.2e}", self.count).parse().unwrap_or(self.count);
        Self { count, ..self }
    }

    pub(crate) fn min(self, other: Self) -> Self {
        if other.per_second() <= self.per_second() {
            other
        } else {
            self
        }
    }
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            r#"a rate from "1/d" to "1000000/s", such as "50/s", "3000/min" or "500/10s""#;
        let (count, period) = text.split_once('/').ok_or(EXPECTED)?;
        if has_thousands_separator(count.trim()) {
            return Err(
                r#"the number without a thousands separator, as in "1000/h", or with fewer decimals, as in "1.5/h""#,
            );
        }
        let rate = Self {
            count: count.trim().parse().map_err(|_| EXPECTED)?,
            period: parse_period(period.trim()).ok_or(EXPECTED)?,
        };
        let is_in_range = (1.0 / 86_400.0..=1e6).contains(&rate.per_second());
        is_in_range.then_some(rate).ok_or(EXPECTED)
    }
}

/// Parses a unit with an optional number, such as `min` or `10 seconds`, or any other duration.
fn parse_period(text: &str) -> Option<Duration> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let count = match &text[..text.len() - unit.len()] {
        "" => 1,
        digits => digits.parse::<u32>().ok()?,
    };
    let is_named = |name: &&str| name.eq_ignore_ascii_case(unit.trim());
    match UNITS.iter().find(|(names, _)| names.iter().any(is_named)) {
        Some(&(_, seconds)) => Some(count * Duration::from_secs(seconds)),
        None => parse_duration(text),
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { count, period } = *self;
        match UNITS
            .iter()
            .find(|(_, it)| Duration::from_secs(*it) == period)
        {
            Some((names, _)) => write!(f, "{count}/{}", names[0]),
            None => write!(f, "{count}/{}", HumanDuration(period)),
        }
    }
}

/// The rate at which held messages are released. It starts at `from`, and doubles in steps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RampUp {
    pub(crate) from: Rate,
    /// At least a second.
    pub(crate) double_every: Duration,
}

impl Default for RampUp {
    fn default() -> Self {
        Self {
            from: Rate::of_second(5.0),
            double_every: Duration::from_secs(10),
        }
    }
}

impl RampUp {
    /// The fastest release. Each message is read, claimed and deleted in one table partition, which
    /// takes 2,000 entities a second, and must also take the messages that are being held.
    pub(crate) const MAX: Rate = Rate::of_second(500.0);

    /// Returns the rate at the point `elapsed` of the ramp.
    pub(crate) fn rate(&self, elapsed: Duration) -> Rate {
        let doublings = elapsed.div_duration_f64(self.double_every).floor();
        self.from.times(doublings.exp2()).min(Self::MAX)
    }

    /// Returns the first point of the ramp at which its rate is at least `rate`.
    pub(crate) fn time_to_reach(&self, rate: Rate) -> Duration {
        let factor = rate.min(Self::MAX).per_second() / self.from.per_second();
        super::scale(self.double_every, factor.log2().ceil().max(0.0))
    }

    /// Returns the time from a message at the point `elapsed` of the ramp to the next message. On a
    /// slow ramp, the rate can double several times between the two.
    pub(crate) fn interval(&self, elapsed: Duration) -> Duration {
        let step = self.double_every.as_secs_f64();
        let mut rate = self.rate(elapsed).per_second();
        let mut left_in_step = step - elapsed.as_secs_f64() % step;
        let mut seconds = 0.0;
        let mut still_to_earn = 1.0;
        while rate * left_in_step < still_to_earn {
            still_to_earn -= rate * left_in_step;
            seconds += left_in_step;
            rate = (2.0 * rate).min(Self::MAX.per_second());
            left_in_step = step;
        }
        Duration::from_secs_f64(seconds + still_to_earn / rate)
    }
}

impl fmt::Display for RampUp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let double_every = HumanDuration(self.double_every);
        write!(f, "{}, doubling every {double_every}", self.from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_each_unit() {
        for (text, millis) in [
            ("50/s", 20),
            ("600/m", 100),
            ("1000 / H", 3600),
            ("0.5/s", 2000),
            ("0.125/s", 8000),
            ("50/sec", 20),
            ("3000/min", 20),
            ("500/10s", 20),
            ("300/15 Minutes", 3000),
            ("90/1m30s", 1000),
            ("10000/d", 8640),
        ] {
            let interval = text.parse::<Rate>().unwrap().interval();
            assert_eq!((interval.as_micros() + 500) / 1000, millis, "{text}");
            let shown = text.parse::<Rate>().unwrap().to_string();
            assert_eq!(
                shown.parse::<Rate>().unwrap().interval(),
                interval,
                "{shown}"
            );
        }
    }

    #[test]
    fn rejects_anything_else() {
        for text in [
            "", "50", "/s", "0/s", "-1/s", "0.5/d", "NaN/s", "inf/s", "2e6/s", "5/ms", "5/0s",
            "5/month", "5/10",
        ] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_thousands_separator_is_not_taken_for_a_decimal_point() {
        for text in [
            "1.000/h",
            "1,000/h",
            "12.500/d",
            "1.000.000/h",
            "10 000/h",
            "1'000/h",
        ] {
            let error = text.parse::<Rate>().unwrap_err();
            assert!(error.contains("thousands separator"), "{text}");
        }
    }

    #[test]
    fn a_ramp_doubles_in_steps_up_to_its_maximum() {
        let ramp = RampUp::default();
        let millis = [0, 9, 10, 25, u64::MAX]
            .map(|seconds| ramp.interval(Duration::from_secs(seconds)).as_millis());
        assert_eq!(millis, [200, 200, 100, 50, 2]);
    }

    #[test]
    fn a_slow_ramp_doubles_between_two_messages() {
        let ramp = RampUp {
            from: "1/m".parse().unwrap(),
            ..RampUp::default()
        };
        // 10 s at 1/m and 10 s at 2/m earn half a message, and 7.5 s at 4/m earn the rest.
        assert_eq!(
            ramp.interval(Duration::ZERO).as_micros().div_ceil(1000),
            27_500
        );
    }
}
