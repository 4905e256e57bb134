//! A hash that stands for a key, an id or a payload.

use std::fmt;
use std::str::FromStr;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest as _, Sha256};

/// The start of a SHA-256. It fits in a row key, which allows neither every character nor every
/// length, and is long enough that no one can choose a text with another's. This is a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Digest(u128);

impl Digest {
    pub(crate) fn of(bytes: impl AsRef<[u8]>) -> Self {
        let first_bytes = Sha256::digest(bytes).first_chunk().copied();
        Self(u128::from_be_bytes(first_bytes.unwrap_or_default()))
    }

    /// Returns the first bits, so that neighbors in a table have the same or the next value.
    pub(crate) fn leading_bits(self, count: u32) -> usize {
        (self.0 >> (u128::BITS - count))
            .try_into()
            .unwrap_or_default()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for Digest {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let hash = u128::from_str_radix(text, 16).ok().map(Self);
        (hash.filter(|it| it.to_string() == text)).ok_or("this is not 32 lower-case hex digits")
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        (String::deserialize(deserializer)?.parse()).map_err(D::Error::custom)
    }
}
