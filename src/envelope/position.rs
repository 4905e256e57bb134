//! A message's place among those of an ordered key. The text forms are a stored format.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::policy::Number;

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
        let width = Number::MAX_DIGITS;
        match self {
            Self::Front => f.write_str("0"),
            Self::Arrival(number) => write!(f, "a{number:0width$}"),
            Self::Sequence(number) => write!(f, "s{number:0width$}"),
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
    fn row_keys_sort_as_their_positions_do() {
        let largest = "9".repeat(Number::MAX_DIGITS);
        let numbers = ["0", "9", "10", &largest].map(|it| it.parse().unwrap());
        let mut positions = vec![Position::Front];
        positions.extend(numbers.map(Position::Arrival));
        positions.extend(numbers.map(Position::Sequence));
        let texts: Vec<_> = positions.iter().map(Position::to_string).collect();
        assert!(positions.is_sorted() && texts.is_sorted(), "{texts:?}");
        let parsed: Vec<Position> = texts.iter().map(|it| it.parse().unwrap()).collect();
        assert_eq!(parsed, positions);
    }
}
