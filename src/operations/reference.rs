//! Names one stored copy of a message. An id cannot, because messages and their duplicates share it.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Serialize, Serializer};

use super::View;
use super::scan::is_row_key;
use crate::envelope::Fingerprint;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');

/// Where a copy is stored. The places of a view are scanned in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    Queue,
    Table,
    Retrying,
    Held,
    Probing,
}

impl Place {
    const PARKED: [Self; 2] = [Self::Queue, Self::Table];
    pub(super) const WAITING: [Self; 3] = [Self::Retrying, Self::Held, Self::Probing];

    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Queue => "queue",
            Self::Table => "table",
            Self::Retrying => "retrying",
            Self::Held => "held",
            Self::Probing => "probing",
        }
    }

    pub(super) fn view(self) -> View {
        if Self::PARKED.contains(&self) {
            View::Parked
        } else {
            View::Waiting
        }
    }
}

/// A copy's place, and its key there. Its text form is opaque to users, and has no comma.
///
/// A key is never reused, so a reference matches nothing once its copy has moved on. That is what
/// makes a repeated action harmless.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Reference {
    pub(super) place: Place,
    /// The queue message id, or the row key.
    pub(super) key: String,
    /// Set for a waiting message, whose next copy can be found by it.
    pub(super) fingerprint: Option<Fingerprint>,
}

impl Reference {
    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('.');
        let name = parts.next()?;
        let mut places = Place::PARKED.into_iter().chain(Place::WAITING);
        let place = places.find(|place| place.as_str() == name)?;
        let key = percent_decode_str(parts.next()?).decode_utf8().ok()?;
        let fingerprint = match place.view() {
            View::Parked => None,
            View::Waiting => Some(parts.next()?.parse().ok()?),
        };
        (is_row_key(&key) && parts.next().is_none()).then(|| Self {
            place,
            key: key.into_owned(),
            fingerprint,
        })
    }
}

impl FromStr for Reference {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or_else(|| "pass the `ref` of a listed message, unchanged".to_owned())
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = utf8_percent_encode(&self.key, ESCAPED);
        write!(f, "{}.{key}", self.place.as_str())?;
        self.fingerprint.map_or(Ok(()), |it| write!(f, ".{it}"))
    }
}

impl Serialize for Reference {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_key_survives_a_list_that_is_separated_by_commas() {
        let reference = Reference {
            place: Place::Held,
            key: "a,b.c' é%".to_owned(),
            fingerprint: Some("1f".parse().unwrap()),
        };
        let text = reference.to_string();
        assert_eq!(text, "held.a%2Cb%2Ec%27%20%C3%A9%25.000000000000001f");
        assert_eq!(text.parse(), Ok(reference));
    }

    #[test]
    fn other_text_is_rejected() {
        for text in [
            "",
            "A17",
            "table.",
            "table.a.1f",
            "held.a",
            "held.a.x",
            "table.%00",
        ] {
            assert!(text.parse::<Reference>().is_err(), "{text}");
        }
    }
}
