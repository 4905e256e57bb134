//! The row keys of held messages, which sort them into lanes. They are a stored format.

use uuid::Uuid;

use super::key_prefix;
use crate::envelope::{Header, KeyHash, ReleasedAs};
use crate::storage::Cursor;
use crate::time::Time;

/// The start of a row key in a key's lane. A release without keys takes it for a time of first
/// delivery that never expires, and so releases the row like any other.
const KEYED: &str = "999999999999999-";

/// A range of held rows, oldest first. The order of the variants is that of their rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    /// The messages that have no key.
    Unkeyed,
    /// The messages of one key that wait for the function's limits, or for any slot.
    Function(KeyHash),
    /// The messages that wait for their key's own pause, breaker or rate.
    Key(KeyHash),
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

    pub(crate) fn key(self) -> Option<KeyHash> {
        match self {
            Self::Unkeyed => None,
            Self::Function(hash) | Self::Key(hash) => Some(hash),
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
        }
    }
}

/// The row key of a held message: its lane, and then `<first delivery>-<UUID>-<probes>`.
///
/// A query for row keys alone therefore finds expired messages and the next probe.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HeldKey(pub(crate) String);

impl HeldKey {
    pub(super) fn new(lane: Lane, header: &Header, unique: Uuid) -> Self {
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

    pub(crate) fn first_attempt_at(&self) -> Time {
        let millis = (self.split().1.split('-').next()).and_then(|it| it.parse().ok());
        Time::from_millis(millis.unwrap_or(0))
    }

    /// Returns the number of probes that the message has failed, plus one if it has failed an
    /// attempt, may be throttled for reasons of its own, or has a key whose breaker is open.
    pub(crate) fn probes(&self) -> u32 {
        let probes = self.0.rsplit('-').next().and_then(|it| it.parse().ok());
        probes.unwrap_or(0)
    }

    fn split(&self) -> (Lane, &str) {
        let keyed = || {
            let (lane, rest) = self.0.strip_prefix(KEYED)?.split_once('-')?;
            match lane.split_at_checked(1)? {
                ("f", hash) => Some((Lane::Function(hash.parse().ok()?), rest)),
                ("k", hash) => Some((Lane::Key(hash.parse().ok()?), rest)),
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
