//! The row keys of held messages, which sort them into lanes. They are a stored format.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::key_prefix;
use super::row::DUE_AT;
use crate::envelope::{Header, KeyHash, Position, ReleasedAs};
use crate::storage::{Cursor, Filter};
use crate::time::Time;

/// The start of a row key in a key's lane. A release without keys takes it for a time of first
/// delivery that never expires, and so releases the row like any other.
const KEYED: &str = "999999999999999-";

/// Marks the row of a wake-up. No UUID or hash has this letter.
const WAKE_UP: char = 'w';

/// A range of held rows, oldest first. The order of the variants is that of their rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    /// The messages that have no key.
    Unkeyed,
    /// The messages of one key that wait for the function's limits, or for any slot.
    Function(KeyHash),
    /// The messages that wait for their key's own pause, breaker or rate.
    Key(KeyHash),
    /// All messages of an ordered key, by their positions. If the gate stops the first, the key's
    /// wake-up is held in one of the other lanes.
    Ordered(KeyHash),
}

impl Lane {
    /// Returns all the lanes that the function's own wake-ups release.
    pub(crate) fn all_of_function() -> Cursor {
        Cursor::FIRST.before(&format!("{KEYED}k"))
    }

    /// Returns all the lanes that keys release themselves.
    pub(crate) fn all_of_keys() -> Cursor {
        Cursor::at(&format!("{KEYED}k")).before(&format!("{KEYED}l"))
    }

    pub(crate) fn all_ordered() -> Cursor {
        Cursor::at(&format!("{KEYED}o")).before(&format!("{KEYED}p"))
    }

    /// Narrows ordered lanes to the messages that wait for their next attempt.
    pub(crate) fn ordered_retries(lanes: Cursor) -> Cursor {
        lanes.filtered(Filter::Below {
            property: DUE_AT,
            limit: "~".to_owned(),
        })
    }

    pub(crate) fn key(self) -> Option<KeyHash> {
        match self {
            Self::Unkeyed => None,
            Self::Function(hash) | Self::Key(hash) | Self::Ordered(hash) => Some(hash),
        }
    }

    pub(crate) fn rows(self) -> Cursor {
        match self {
            Self::Unkeyed => Cursor::FIRST,
            _ => Cursor::at(&self.prefix()),
        }
        .before(&self.end())
    }

    /// Returns the rows of the messages whose first delivery was at `time` or later.
    pub(crate) fn rows_since(self, time: Time) -> Cursor {
        Cursor::at(&(self.prefix() + &key_prefix(time))).before(&self.end())
    }

    /// Returns a row key that is after all of this lane's, and before those of the next lane.
    pub(crate) fn end(self) -> String {
        match self {
            Self::Unkeyed => KEYED.to_owned(),
            _ => self.prefix() + "z",
        }
    }

    fn prefix(self) -> String {
        match self {
            Self::Unkeyed => String::new(),
            Self::Function(hash) => format!("{KEYED}f{hash}-"),
            Self::Key(hash) => format!("{KEYED}k{hash}-"),
            Self::Ordered(hash) => format!("{KEYED}o{hash}-"),
        }
    }
}

/// The row key of a held message: its lane, and then `<first delivery>-<UUID>-<probes>`.
///
/// A query for row keys alone therefore finds expired messages and the next probe. In an ordered
/// lane, the rest is `<position>-<arrival>-<UUID>`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct HeldKey(pub(crate) String);

impl HeldKey {
    pub(super) fn ordered(key: KeyHash, position: Position, at: Time, unique: Uuid) -> Self {
        let (lane, at) = (Lane::Ordered(key).prefix(), key_prefix(at));
        Self(format!("{lane}{position}-{at}-{unique}"))
    }

    /// Returns the key of a wake-up that is held in the place of the message with this header.
    pub(super) fn of_wake_up(lane: Lane, header: &Header, unique: Uuid) -> Self {
        Self::new(lane, header, format_args!("{WAKE_UP}{unique}"))
    }

    pub(super) fn new(lane: Lane, header: &Header, unique: impl Display) -> Self {
        let is_suspect = header.attempt > 1
            || header.throttles > 0
            || header.released_as == Some(ReleasedAs::KeyProbe);
        Self(format!(
            "{}{}-{unique}-{}",
            lane.prefix(),
            key_prefix(header.first_attempt_at.unwrap_or_default()),
            header.probes.saturating_add(is_suspect.into())
        ))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn lane(&self) -> Lane {
        self.split().0
    }

    pub(crate) fn is_wake_up(&self) -> bool {
        (self.parts().nth(1)).is_some_and(|unique| unique.starts_with(WAKE_UP))
    }

    pub(crate) fn is_ordered(&self) -> bool {
        matches!(self.lane(), Lane::Ordered(_))
    }

    pub(crate) fn position(&self) -> Option<Position> {
        self.parts()
            .next()
            .filter(|_| self.is_ordered())?
            .parse()
            .ok()
    }

    pub(crate) fn first_attempt_at(&self) -> Time {
        let millis = (self.parts().nth(self.is_ordered().into())).and_then(|it| it.parse().ok());
        Time::from_millis(millis.unwrap_or(0))
    }

    /// Returns the number of probes that the message has failed, plus one if it has failed an
    /// attempt, may be throttled for reasons of its own, or has a key whose breaker is open.
    pub(crate) fn probes(&self) -> u32 {
        let probes = self.0.rsplit('-').next().and_then(|it| it.parse().ok());
        probes.unwrap_or(0)
    }

    fn parts(&self) -> impl Iterator<Item = &str> {
        self.split().1.split('-')
    }

    fn split(&self) -> (Lane, &str) {
        let keyed = || {
            let (lane, rest) = self.0.strip_prefix(KEYED)?.split_once('-')?;
            match lane.split_at_checked(1)? {
                ("f", hash) => Some((Lane::Function(hash.parse().ok()?), rest)),
                ("k", hash) => Some((Lane::Key(hash.parse().ok()?), rest)),
                ("o", hash) => Some((Lane::Ordered(hash.parse().ok()?), rest)),
                _ => None,
            }
        };
        keyed().unwrap_or((Lane::Unkeyed, &self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::envelope::Key;

    #[test]
    fn a_row_key_has_its_lane_its_time_and_its_probes() {
        let hash = Key::new("abc").unwrap().hash();
        let header = Header {
            first_attempt_at: Some(Time::from_millis(17)),
            probes: 2,
            ..Header::new("id")
        };
        let rest = "000000000000017-00000000-0000-0000-0000-000000000000-2";
        let mut previous_end = String::new();
        for (lane, prefix) in [
            (Lane::Unkeyed, String::new()),
            (Lane::Function(hash), format!("999999999999999-f{hash}-")),
            (Lane::Key(hash), format!("999999999999999-k{hash}-")),
        ] {
            let key = HeldKey::new(lane, &header, Uuid::nil());
            assert_eq!(key.0, prefix + rest);
            assert_eq!((key.lane(), key.probes()), (lane, 2));
            assert_eq!(key.first_attempt_at().millis(), 17);
            assert!(previous_end < key.0 && key.0 < lane.end());
            previous_end = lane.end();
        }
    }
}
