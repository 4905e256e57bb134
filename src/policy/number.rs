//! A sequence number, which is never rounded.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// JSON has it as a string, because many readers round a large number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Number(u128);

impl Number {
    /// The most digits in a number, so that the next one always fits.
    pub(crate) const MAX_DIGITS: usize = 38;
    pub(crate) const ONE: Self = Self(1);

    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Accepts leading zeros, and the `.0` with which some serializers write every number.
impl FromStr for Number {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
        let is_valid = whole.bytes().all(|it| it.is_ascii_digit())
            && whole.trim_start_matches('0').len() <= Self::MAX_DIGITS
            && fraction.bytes().all(|it| it == b'0');
        let number = whole.parse().ok().filter(|_| is_valid).map(Self);
        number.ok_or("a whole number of 0 or more, with up to 38 digits")
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl TryFrom<String> for Number {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Number> for String {
    fn from(number: Number) -> Self {
        number.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_spelling_of_a_whole_number_exactly() {
        let padded = format!("{}7", "0".repeat(100));
        for text in ["7", "007", "7.0", "7.000", &padded] {
            assert_eq!(text.parse(), Ok(Number(7)), "{text}");
        }
        assert_eq!("9007199254740993".parse(), Ok(Number((1 << 53) + 1)));
        let too_long = format!("1{}", "0".repeat(Number::MAX_DIGITS));
        for text in [
            "", "-1", "+1", " 1", "1.5", ".0", "1e3", "0x10", "٣", &too_long,
        ] {
            assert!(text.parse::<Number>().is_err(), "{text}");
        }
    }
}
