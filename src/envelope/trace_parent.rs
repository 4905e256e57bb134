//! The W3C `traceparent`, which keeps all of a message's attempts in one trace.

use std::fmt;

use http::HeaderMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The most bytes in a value. Version 00 has 55, and later versions may add fields.
const MAX_LENGTH: usize = 256;

/// Identifies a span. Neither id is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TraceParent {
    pub(crate) trace_id: u128,
    pub(crate) span_id: u64,
    pub(crate) flags: u8,
}

impl TraceParent {
    /// The name of the HTTP header, and of the field in a payload.
    pub(crate) const NAME: &str = "traceparent";

    /// Returns the top-level `traceparent` of a JSON payload, where CloudEvents has it.
    #[expect(clippy::doc_markdown, reason = "CloudEvents is a name")]
    pub(crate) fn in_payload(payload: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Event {
            traceparent: TraceParent,
        }

        // Most payloads can be ruled out without parsing.
        memchr::memmem::find(payload, Self::NAME.as_bytes())?;
        let json = payload
            .strip_prefix("\u{FEFF}".as_bytes())
            .unwrap_or(payload);
        if !json.trim_ascii_start().starts_with(b"{") {
            return None;
        }
        let event: Event = serde_json::from_slice(json).ok()?;
        Some(event.traceparent)
    }

    pub(crate) fn in_headers(headers: &HeaderMap) -> Option<Self> {
        Self::parse(headers.get(Self::NAME)?.to_str().ok()?)
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        if text.len() > MAX_LENGTH {
            return None;
        }
        let mut fields = text.trim().split('-');
        let mut hex = |digits: usize| {
            let field = fields.next().filter(|field| field.len() == digits)?;
            let is_lowercase_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            let value = u128::from_str_radix(field, 16).ok()?;
            field.bytes().all(is_lowercase_hex).then_some(value)
        };
        let version = hex(2).filter(|&version| version != 0xff)?;
        let parsed = Self {
            trace_id: hex(32).filter(|&id| id != 0)?,
            span_id: hex(16).filter(|&id| id != 0)?.try_into().ok()?,
            flags: hex(2)?.try_into().ok()?,
        };
        (version > 0 || fields.next().is_none()).then_some(parsed)
    }
}

impl fmt::Display for TraceParent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            trace_id,
            span_id,
            flags,
        } = self;
        write!(f, "00-{trace_id:032x}-{span_id:016x}-{flags:02x}")
    }
}

impl Serialize for TraceParent {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for TraceParent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("this is not a traceparent"))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const VALID: &str = "00-0af7651916cd43dd8448eb211c80319c-00f067aa0ba902b7-01";

    #[test]
    fn a_valid_value_is_written_as_version_00() {
        let later_version = format!("cc{}-more", &VALID[2..]);
        for text in [VALID, &format!(" {VALID}\t"), &later_version] {
            assert_eq!(TraceParent::parse(text).unwrap().to_string(), VALID);
        }
    }

    #[test]
    fn a_malformed_or_enormous_value_is_ignored() {
        for text in [
            "",
            &VALID[..54],
            &VALID.to_uppercase(),
            &VALID.replace("00-0a", "ff-0a"),
            &VALID.replace("-01", "-+1"),
            &VALID.replace("-01", "-é"),
            &VALID.replace("00f067aa0ba902b7", &"0".repeat(16)),
            &VALID.replace("0af7651916cd43dd8448eb211c80319c", &"0".repeat(32)),
            &format!("{VALID}-more"),
            &format!("{VALID}\r\nx-injected: 1"),
            &format!("cc{}-{}", &VALID[2..], "x".repeat(1 << 20)),
        ] {
            assert_eq!(TraceParent::parse(text), None, "{text:.80}");
        }
    }

    #[test]
    fn only_a_top_level_string_in_a_payload_counts() {
        let find = |payload: String| TraceParent::in_payload(payload.as_bytes()).is_some();
        assert!(find(json!({"id": 1, "traceparent": VALID}).to_string()));
        assert!(find(format!("\u{FEFF} {}", json!({"traceparent": VALID}))));
        for payload in [
            json!({"data": {"traceparent": VALID}}),
            json!({"traceparent": 7}),
            json!([format!("cc{}-traceparent", &VALID[2..])]),
        ] {
            assert!(!find(payload.to_string()), "{payload}");
        }
    }
}
