//! A message's place among those of an ordered key. The text forms are a stored format.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The most digits in a number, so that the next one always fits.
const MAX_DIGITS: usize = 38;

/// A sequence number. JSON has it as a string, because many readers round a large number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Number(u128);

/// The order of the variants is that of their rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Position {
    /// A replay that its key is paused for.
    Front,
    /// A count that is higher than that of every message which was recorded before this one arrived.
    Arrival(Number),
    /// The value at `sequenceFrom`.
    Sequence(Number),
}

impl Number {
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
            && whole.trim_start_matches('0').len() <= MAX_DIGITS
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

impl Position {
    pub(crate) fn sequence(self) -> Option<Number> {
        match self {
            Self::Sequence(number) => Some(number),
            Self::Front | Self::Arrival(_) => None,
        }
    }
}

/// Writes the part of a row key, which sorts as the positions do.
impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Front => f.write_str("0"),
            Self::Arrival(number) => write!(f, "a{number:0MAX_DIGITS$}"),
            Self::Sequence(number) => write!(f, "s{number:0MAX_DIGITS$}"),
        }
    }
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_at_checked(1) {
            Some(("a", digits)) => digits.parse().map(Self::Arrival),
            Some(("s", digits)) => digits.parse().map(Self::Sequence),
            Some(("0", "")) => Ok(Self::Front),
            _ => Err("this is not a position"),
        }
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
        let too_long = format!("1{}", "0".repeat(MAX_DIGITS));
        for text in [
            "", "-1", "+1", " 1", "1.5", ".0", "1e3", "0x10", "٣", &too_long,
        ] {
            assert!(text.parse::<Number>().is_err(), "{text}");
        }
    }

    #[test]
    fn row_keys_sort_as_their_positions_do() {
        let largest = "9".repeat(MAX_DIGITS).parse().unwrap();
        let numbers = [Number(0), Number(9), Number(10), largest];
        let mut positions = vec![Position::Front];
        positions.extend(numbers.map(Position::Arrival));
        positions.extend(numbers.map(Position::Sequence));
        let texts: Vec<_> = positions.iter().map(Position::to_string).collect();
        assert!(positions.is_sorted() && texts.is_sorted(), "{texts:?}");
        let parsed: Vec<Position> = texts.iter().map(|it| it.parse().unwrap()).collect();
        assert_eq!(parsed, positions);
    }
}
