//! Names a value in a message, and reads it: a part of the payload, or a Service Bus property.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use serde_json::value::RawValue;

use super::{Key, Properties, PropertyName, is_valid_id};
use crate::policy::Number;
use crate::text::json_pointer::{self, ENCODE_ONCE, JsonPointer, Scalar};

/// The first name in a pointer to a property.
const PROPERTIES: &str = "$properties";

/// A JSON pointer into the payload, or `/$properties/` followed by a property's name.
#[derive(Clone, Debug)]
pub(crate) struct Field {
    pointer: JsonPointer,
    property: Option<PropertyName>,
}

impl FromStr for Field {
    /// A description of the expected value.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let pointer: JsonPointer = text.parse()?;
        let property = match pointer.names().as_slice() {
            [first, name] if first == PROPERTIES => Some(name.parse()?),
            [first, ..] if first == PROPERTIES => {
                return Err("one name after /$properties/, such as tenant or sys.MessageId");
            }
            _ => None,
        };
        Ok(Self { pointer, property })
    }
}

impl Field {
    /// Returns the field of a Service Bus message's session.
    pub(crate) fn session_id() -> Option<Self> {
        format!("/{PROPERTIES}/sys.SessionId").parse().ok()
    }

    pub(crate) fn is_property(&self) -> bool {
        self.property.is_some()
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pointer.fmt(f)
    }
}

/// Why a field has no usable value. The text continues "the value at /order/id …".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unusable {
    #[error("cannot be read, because the payload is not JSON in UTF-8")]
    NotJson,
    #[error("cannot be read, because it is in JSON that is inside a JSON string; {ENCODE_ONCE}")]
    EncodedTwice,
    #[error("is missing or null")]
    Missing,
    #[error("is not a string, a number or a boolean")]
    NotScalar,
}

/// The values in one message. Its payload is parsed at most once, and only if a field needs that.
pub(crate) struct Values<'a> {
    payload: &'a Bytes,
    json: OnceCell<Option<&'a RawValue>>,
    properties: Option<&'a Properties>,
}

impl<'a> Values<'a> {
    pub(crate) fn new(payload: &'a Bytes, properties: Option<&'a Properties>) -> Self {
        Self {
            payload,
            json: OnceCell::new(),
            properties,
        }
    }

    pub(crate) fn text(&self, field: &Field) -> Result<Cow<'a, str>, Unusable> {
        self.scalar(field).map(Scalar::into_text)
    }

    /// Returns a value's JSON. From the payload, those are exactly its own bytes.
    pub(crate) fn json(&self, field: &Field) -> Result<Bytes, Unusable> {
        match field.property {
            Some(_) => Ok(self.scalar(field)?.to_string().into()),
            None => Ok((self.payload).slice_ref(self.in_payload(field)?.get().as_bytes())),
        }
    }

    /// Returns a string or a number that can be a message's id.
    pub(crate) fn id(&self, field: &Field) -> Option<String> {
        match self.scalar(field).ok()? {
            Scalar::Text(id) | Scalar::Number(id) if is_valid_id(&id) && !id.trim().is_empty() => {
                Some(id.into())
            }
            _ => None,
        }
    }

    /// Returns a string or a number as a key. Anything else has the key `null`.
    pub(crate) fn key(&self, field: &Field) -> Key {
        match self.scalar(field) {
            Ok(Scalar::Text(text) | Scalar::Number(text)) => Key::new(&text).unwrap_or_default(),
            _ => Key::default(),
        }
    }

    /// Returns a whole number, which may be written as a string.
    pub(crate) fn number(&self, field: &Field) -> Option<Number> {
        self.text(field).ok()?.parse().ok()
    }

    fn scalar(&self, field: &Field) -> Result<Scalar<'a>, Unusable> {
        match &field.property {
            Some(name) => (self.properties)
                .and_then(|properties| name.value(properties))
                .ok_or(Unusable::Missing),
            None => Scalar::of(self.in_payload(field)?).ok_or(Unusable::NotScalar),
        }
    }

    fn in_payload(&self, field: &Field) -> Result<&'a RawValue, Unusable> {
        let json = self.json.get_or_init(|| json_pointer::parse(self.payload));
        let json = json.ok_or(Unusable::NotJson)?;
        match field.pointer.find(json) {
            Some(value) if value.get() != "null" => Ok(value),
            None if field.pointer.leads_into_encoded_json(json) => Err(Unusable::EncodedTwice),
            _ => Err(Unusable::Missing),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::envelope::MAX_ID;

    fn field(text: &str) -> Field {
        text.parse().unwrap()
    }

    #[test]
    fn a_field_reads_the_payload_or_a_property() {
        let payload = Bytes::from(r#"{"a": "x\ty", "b": [1.50, true], "$properties": {"n": 0}}"#);
        let properties = Properties::new().with_subject("é\"").with("a/b", 7);
        let values = Values::new(&payload, Some(&properties));
        for (pointer, text, json) in [
            ("/a", Ok("x\ty"), Ok(r#""x\ty""#)),
            ("/b/0", Ok("1.50"), Ok("1.50")),
            ("/b/1", Ok("true"), Ok("true")),
            ("/b", Err(Unusable::NotScalar), Ok("[1.50, true]")),
            ("/$properties/sys.Subject", Ok("é\""), Ok(r#""é\"""#)),
            ("/$properties/a~1b", Ok("7"), Ok("7")),
            // A payload cannot pass itself off as a property.
            (
                "/$properties/n",
                Err(Unusable::Missing),
                Err(Unusable::Missing),
            ),
        ] {
            assert_eq!(values.text(&field(pointer)), text.map(Cow::from));
            assert_eq!(values.json(&field(pointer)), json.map(Bytes::from));
        }
        for invalid in ["/$properties", "/$properties/a/b", "/$properties/sys.To"] {
            assert!(invalid.parse::<Field>().is_err(), "{invalid}");
        }
    }

    #[test]
    fn json_inside_a_string_is_named_as_the_cause() {
        for (json, expected) in [
            (r#""{\"order\": {\"id\": 1}}""#, Unusable::EncodedTwice),
            (r#"{"order": "{\"id\": 1}"}"#, Unusable::EncodedTwice),
            (r#"{"order": "17", "other": "{}"}"#, Unusable::Missing),
        ] {
            let payload = Bytes::from(json);
            let found = Values::new(&payload, None).text(&field("/order/id"));
            assert_eq!(found, Err(expected), "{json}");
        }
    }

    #[test]
    fn an_id_is_a_number_or_a_string_that_is_not_blank() {
        let too_long = format!("\"{}\"", "x".repeat(MAX_ID + 1));
        for (json, id) in [
            ("\"evt 1\"", Some("evt 1")),
            ("12345678901234567890123", Some("12345678901234567890123")),
            ("\"\"", None),
            ("\" \"", None),
            ("null", None),
            ("true", None),
            ("{}", None),
            ("}", None),
            (&too_long, None),
        ] {
            let payload = Bytes::from(format!("{{\"id\": {json}}}"));
            assert_eq!(Values::new(&payload, None).id(&field("/id")).as_deref(), id);
        }
    }
}
