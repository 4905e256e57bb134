//! Finds a value in untrusted JSON. It builds no tree, so any depth of nesting is safe, and a value
//! keeps its own bytes.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use jsonptr::index::Index;
use jsonptr::{PointerBuf, Token};
use serde::Deserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// Returns the JSON in `bytes`, which may start with a byte-order mark.
pub(crate) fn parse(bytes: &[u8]) -> Option<&RawValue> {
    let json = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes);
    serde_json::from_slice(json).ok()
}

/// Returns whether `value` is a string whose text is a JSON object or array.
pub(crate) fn is_encoded_json(value: &RawValue) -> bool {
    let Some(Scalar::Text(text)) = Scalar::of(value) else {
        return false;
    };
    parse(text.as_bytes()).is_some_and(|inner| inner.get().starts_with(['{', '[']))
}

/// The fix for a value that [`is_encoded_json`].
pub(crate) const ENCODE_ONCE: &str = "have the producer serialize it once, not twice";

/// A JSON Pointer (RFC 6901) to a part of a document.
#[derive(Clone, Debug)]
pub(crate) struct JsonPointer(PointerBuf);

/// A pointer leads through a string, a number or a boolean, or has a name for an array's element.
pub(crate) struct WrongShape;

impl JsonPointer {
    /// Of two members with one name, this finds the last, as most JSON parsers do.
    pub(crate) fn find<'a>(&self, document: &'a RawValue) -> Option<&'a RawValue> {
        self.try_find(document).ok()?
    }

    /// Like [`Self::find`], but tells a value that is missing from a document that has no place for it.
    pub(crate) fn try_find<'a>(
        &self,
        document: &'a RawValue,
    ) -> Result<Option<&'a RawValue>, WrongShape> {
        let mut value = document;
        for token in self.0.tokens() {
            let mut json = serde_json::Deserializer::from_str(value.get());
            match json.deserialize_any(Child(token)).map_err(|_| WrongShape)? {
                Some(child) => value = child,
                None => return Ok(None),
            }
        }
        Ok(Some(value))
    }

    /// Returns whether the pointer leads into a string whose text is a JSON object or array.
    pub(crate) fn leads_into_encoded_json(&self, document: &RawValue) -> bool {
        let mut parents = std::iter::successors(self.0.parent(), |it| it.parent());
        parents.any(|parent| {
            Self(parent.to_buf())
                .find(document)
                .is_some_and(is_encoded_json)
        })
    }

    /// Returns the names in the pointer, without their escapes.
    pub(crate) fn names(&self) -> Vec<String> {
        self.0.tokens().map(|it| it.decoded().into()).collect()
    }
}

impl FromStr for JsonPointer {
    /// A description of the expected value.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !text.starts_with('/') {
            return Err("a JSON pointer, which has a slash before each name, such as /order/id");
        }
        PointerBuf::parse(text)
            .map(Self)
            .map_err(|_| "~0 for a ~ in a name, and ~1 for a /")
    }
}

impl fmt::Display for JsonPointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Selects a member of an object, or an element of an array.
struct Child<'t>(Token<'t>);

impl<'de> Visitor<'de> for Child<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let wanted = Scalar::Text(self.0.decoded());
        let mut found = None;
        while let Some((name, value)) = members.next_entry()? {
            if Scalar::of(name).as_ref() == Some(&wanted) {
                found = Some(value);
            }
        }
        Ok(found)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Self::Value, A::Error> {
        let wanted = self.0.to_index().map_err(Error::custom)?;
        let (mut found, mut index) = (None, 0);
        while let Some(element) = elements.next_element()? {
            if wanted == Index::Num(index) {
                found = Some(element);
            }
            index += 1;
        }
        Ok(found)
    }
}

/// A JSON value that is not an object or an array.
#[derive(Clone, Debug)]
pub(crate) enum Scalar<'a> {
    Null,
    Bool(bool),
    /// A number as it was written, with all of its digits.
    Number(Cow<'a, str>),
    Text(Cow<'a, str>),
}

impl<'a> Scalar<'a> {
    /// Returns `None` for an object, an array, or a string that is not valid Unicode.
    pub(crate) fn of(value: &'a RawValue) -> Option<Self> {
        let json = value.get();
        match json.chars().next()? {
            '{' | '[' => None,
            'n' => Some(Self::Null),
            't' | 'f' => Some(Self::Bool(json == "true")),
            '"' if json.contains('\\') => serde_json::from_str(json).ok().map(Self::Text),
            '"' => Some(Self::Text(json.trim_matches('"').into())),
            _ => Some(Self::Number(json.into())),
        }
    }

    /// Returns a string without its quotes and escapes, and any other value as it is written.
    pub(crate) fn into_text(self) -> Cow<'a, str> {
        match self {
            Self::Text(text) | Self::Number(text) => text,
            other => other.to_string().into(),
        }
    }
}

/// Numbers are equal if their values are, so `1` equals `1.0`.
impl PartialEq for Scalar<'_> {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Bool(a), Self::Bool(b)) => a == b,
            (Self::Text(a), Self::Text(b)) => a == b,
            (Self::Number(a), Self::Number(b)) => match (a.parse::<i128>(), b.parse::<i128>()) {
                (Ok(a), Ok(b)) => a == b,
                _ => a.parse::<f64>() == b.parse::<f64>(),
            },
            _ => false,
        }
    }
}

/// Writes the value as JSON.
impl fmt::Display for Scalar<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(flag) => flag.fmt(f),
            Self::Number(digits) => f.write_str(digits),
            Self::Text(text) => serde_json::Value::from(&**text).fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find<'a>(json: &'a str, pointer: &str) -> Option<&'a str> {
        let pointer: JsonPointer = pointer.parse().unwrap();
        Some(pointer.find(parse(json.as_bytes())?)?.get())
    }

    fn scalar(json: &str) -> Option<Scalar<'_>> {
        Scalar::of(parse(json.as_bytes()).unwrap())
    }

    #[test]
    fn a_pointer_finds_a_values_own_bytes() {
        let json = "\u{FEFF} {\"a/b\": 1, \"m~n\": [0, {\"x\" : 1.50}], \"\": 2, \"\\ud800\": 3,
                    \"\\u00e9\": 4, \"0\": 5, \"twice\": 6, \"twice\": 7} ";
        for (pointer, expected) in [
            ("/a~1b", Some("1")),
            ("/m~0n/1", Some("{\"x\" : 1.50}")),
            ("/m~0n/1/x", Some("1.50")),
            ("/", Some("2")),
            ("/é", Some("4")),
            ("/0", Some("5")),
            ("/twice", Some("7")),
            ("/m~0n/01", None),
            ("/m~0n/-", None),
            ("/m~0n/2", None),
            ("/twice/0", None),
            ("/Twice", None),
        ] {
            assert_eq!(find(json, pointer), expected, "{pointer}");
        }
        for invalid in ["", "a", "$.a", "/a~", "/a~2"] {
            assert!(invalid.parse::<JsonPointer>().is_err(), "{invalid}");
        }
    }

    #[test]
    fn nesting_of_any_depth_uses_no_stack() {
        let [open, close] = ["[", "]"].map(|bracket| bracket.repeat(1_000_000));
        let json = format!("{{\"deep\": {open}{close}, \"id\": 17}}");
        assert_eq!(find(&json, "/id"), Some("17"));
        assert_eq!(find(&json, "/deep/0").unwrap().len(), 1_999_998);
        assert_eq!(find(&open, "/0"), None);
    }

    #[test]
    fn scalars_are_equal_by_type_and_value() {
        for (a, b, is_equal) in [
            ("1", "1.0", true),
            ("100", "1e2", true),
            ("9007199254740993", "9007199254740992", false),
            ("1", "\"1\"", false),
            ("true", "\"true\"", false),
            ("\"\\u00e9\\\"\"", "\"é\\\"\"", true),
        ] {
            assert_eq!(
                scalar(a).unwrap() == scalar(b).unwrap(),
                is_equal,
                "{a} {b}"
            );
        }
        assert!(
            ["[]", "{}", "\"\\ud800\""]
                .map(scalar)
                .iter()
                .all(Option::is_none)
        );
    }
}
