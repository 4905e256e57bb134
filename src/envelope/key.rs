//! A message's key: the customer, account or receiver that it belongs to.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Digest;
use crate::logging::LogValue;
use crate::text::{ascii_json, printable};

/// The most bytes in a key.
pub(crate) const MAX_KEY: usize = 1024;

const NULL: &str = "null";

/// Any text. The default is the key that messages without a usable value share, which is `null` in
/// JSON. The empty string is that key too.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key(Arc<str>);

pub(crate) type KeyHash = Digest;

#[derive(Debug, thiserror::Error)]
#[error("a key has at most {MAX_KEY} bytes")]
pub(crate) struct TooLong;

impl Key {
    pub(crate) fn new(text: &str) -> Result<Self, TooLong> {
        (text.len() <= MAX_KEY)
            .then(|| Self(text.into()))
            .ok_or(TooLong)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn is_null(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn hash(&self) -> KeyHash {
        Digest::of(self.as_str())
    }

    /// Returns whether the bare text would be mistaken for another key, or could not be typed.
    fn needs_quotes(&self) -> bool {
        let text = self.as_str();
        text == NULL || text.trim() != text || printable(text) != text || unquoted(text).is_some()
    }
}

/// Writes the key for a terminal, in the form that `--key` takes.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_null() {
            f.pad(NULL)
        } else if self.needs_quotes() {
            f.pad(&ascii_json(self))
        } else {
            f.pad(self.as_str())
        }
    }
}

impl FromStr for Key {
    type Err = TooLong;

    fn from_str(text: &str) -> Result<Self, TooLong> {
        match text {
            NULL => Ok(Self::default()),
            _ => unquoted(text).map_or_else(|| Self::new(text), Ok),
        }
    }
}

/// Returns the key that is shown as `text`, if that is one in quotes.
fn unquoted(text: &str) -> Option<Key> {
    let key: Key = serde_json::from_str(text).ok()?;
    (text.starts_with('"') && key.needs_quotes()).then_some(key)
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let text = (!self.is_null()).then_some(self.as_str());
        text.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Option::<String>::deserialize(deserializer)?;
        Self::new(&text.unwrap_or_default()).map_err(D::Error::custom)
    }
}

/// Writes ` key=…` for a log line, or nothing if there is no key.
pub(crate) struct KeyField<'a>(pub(crate) Option<&'a Key>);

impl fmt::Display for KeyField<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.map(Key::as_str) {
            None => Ok(()),
            Some("") => write!(f, " key={NULL}"),
            Some(NULL) => write!(f, " key=\"{NULL}\""),
            Some(text) => write!(f, " key={}", LogValue(text)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_typed_as_it_is_shown() {
        for (text, shown) in [
            ("", "null"),
            ("null", r#""null""#),
            ("Zoë & 'Co'/#?", "Zoë & 'Co'/#?"),
            (r#""quoted""#, r#""quoted""#),
            (r#""null""#, r#""\"null\"""#),
            ("17", "17"),
            (" a", r#"" a""#),
            ("a\n\0\u{1b}\u{202e}", r#""a\n\u0000\u001b\u202e""#),
        ] {
            let key = Key::new(text).unwrap();
            assert_eq!(key.to_string(), shown);
            assert_eq!(shown.parse::<Key>().unwrap(), key);
        }
        assert!("x".repeat(MAX_KEY + 1).parse::<Key>().is_err());
    }

    #[test]
    fn the_hash_is_the_first_half_of_sha_256() {
        let hash = Key::new("abc").unwrap().hash();
        assert_eq!(hash.to_string(), "ba7816bf8f01cfea414140de5dae2223");
        assert_eq!(hash.to_string().parse(), Ok(hash));
    }
}
