//! The value of an application property.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};
use serde_json::value::RawValue;

use crate::text::json_pointer::Scalar;

/// The value of an application property: text, a number, a boolean or null.
///
/// The Functions host passes ids, times and bytes as text. A number keeps all of its digits, which
/// [`Display`](fmt::Display) writes.
///
/// ```
/// let value = requeue::PropertyValue::from(9_007_199_254_740_993_i64);
/// assert_eq!(value.as_i64(), Some(9_007_199_254_740_993));
/// assert_eq!(value.as_str(), None);
/// assert_eq!(value.to_string(), "9007199254740993");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PropertyValue(Value);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Value {
    Null,
    Bool(bool),
    /// A JSON number. No Rust type holds every integer and decimal that AMQP allows.
    Number(String),
    Text(String),
}

impl PropertyValue {
    /// Returns the value if it is text.
    ///
    /// ```
    /// assert_eq!(requeue::PropertyValue::from("fjord").as_str(), Some("fjord"));
    /// ```
    #[must_use]
    pub fn as_str(&self) -> Option<&str> {
        match &self.0 {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    /// Returns the value if it is a boolean.
    ///
    /// ```
    /// assert_eq!(requeue::PropertyValue::from(true).as_bool(), Some(true));
    /// ```
    #[must_use]
    pub fn as_bool(&self) -> Option<bool> {
        match self.0 {
            Value::Bool(flag) => Some(flag),
            _ => None,
        }
    }

    /// Returns the value if it is an integer that fits in an `i64`.
    ///
    /// ```
    /// assert_eq!(requeue::PropertyValue::from(0.5).as_i64(), None);
    /// ```
    #[must_use]
    pub fn as_i64(&self) -> Option<i64> {
        self.number()?.parse().ok()
    }

    /// Returns the nearest `f64` if the value is a number.
    ///
    /// ```
    /// assert_eq!(requeue::PropertyValue::from(3).as_f64(), Some(3.0));
    /// ```
    #[must_use]
    pub fn as_f64(&self) -> Option<f64> {
        self.number()?.parse().ok()
    }

    /// Returns whether the producer set the property to null.
    ///
    /// ```
    /// assert!(requeue::PropertyValue::from(None::<&str>).is_null());
    /// ```
    #[must_use]
    pub fn is_null(&self) -> bool {
        self.0 == Value::Null
    }

    pub(super) fn scalar(&self) -> Scalar<'_> {
        match &self.0 {
            Value::Null => Scalar::Null,
            Value::Bool(flag) => Scalar::Bool(*flag),
            Value::Number(digits) => Scalar::Number(digits.into()),
            Value::Text(text) => Scalar::Text(text.into()),
        }
    }

    fn number(&self) -> Option<&str> {
        match &self.0 {
            Value::Number(digits) => Some(digits),
            _ => None,
        }
    }
}

/// Writes text as it is, and any other value as JSON.
impl fmt::Display for PropertyValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Value::Null => f.pad("null"),
            Value::Bool(flag) => flag.fmt(f),
            Value::Number(text) | Value::Text(text) => f.pad(text),
        }
    }
}

impl From<&str> for PropertyValue {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<String> for PropertyValue {
    fn from(text: String) -> Self {
        Self(Value::Text(text))
    }
}

impl From<bool> for PropertyValue {
    fn from(flag: bool) -> Self {
        Self(Value::Bool(flag))
    }
}

impl From<i32> for PropertyValue {
    fn from(number: i32) -> Self {
        i64::from(number).into()
    }
}

impl From<i64> for PropertyValue {
    fn from(number: i64) -> Self {
        Self(Value::Number(number.to_string()))
    }
}

/// A number that is not finite becomes text, because JSON cannot hold it.
impl From<f64> for PropertyValue {
    fn from(number: f64) -> Self {
        match serde_json::Number::from_f64(number) {
            Some(finite) => Self(Value::Number(finite.to_string())),
            None => number.to_string().into(),
        }
    }
}

impl<T: Into<Self>> From<Option<T>> for PropertyValue {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self(Value::Null), Into::into)
    }
}

/// Writes the value as JSON. Only `serde_json` can write a number with all of its digits.
impl Serialize for PropertyValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Value::Null => serializer.serialize_none(),
            Value::Bool(flag) => serializer.serialize_bool(*flag),
            Value::Number(digits) => serde_json::from_str::<&RawValue>(digits)
                .map_err(ser::Error::custom)?
                .serialize(serializer),
            Value::Text(text) => serializer.serialize_str(text),
        }
    }
}

/// Reads the value from JSON. AMQP allows no list or map here, so one would become text.
impl<'de> Deserialize<'de> for PropertyValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Box::<RawValue>::deserialize(deserializer)?;
        let json = json.get();
        Ok(Self(match json.as_bytes() {
            b"null" => Value::Null,
            b"true" => Value::Bool(true),
            b"false" => Value::Bool(false),
            [b'-' | b'0'..=b'9', ..] => Value::Number(json.to_owned()),
            _ => Value::Text(serde_json::from_str(json).unwrap_or_else(|_| json.to_owned())),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_written_as_it_was_read() {
        for json in [
            "null",
            "false",
            "18446744073709551615",
            "-79228162514264337593543950335",
            "1.10",
            "1E+400",
            r#""17""#,
            r#""say \"hi\"\r\n""#,
        ] {
            let value: PropertyValue = serde_json::from_str(json).unwrap();
            assert_eq!(serde_json::to_string(&value).unwrap(), json);
        }
    }

    #[test]
    fn what_json_cannot_hold_becomes_text() {
        let list: PropertyValue = serde_json::from_str("[1,\n2]").unwrap();
        assert_eq!(list.as_str(), Some("[1,\n2]"));
        assert_eq!(PropertyValue::from(f64::NAN).as_str(), Some("NaN"));
    }
}
