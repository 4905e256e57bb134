//! How a message's bytes become the text on a queue: the host's `messageEncoding`.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::general_purpose::{GeneralPurpose, PAD};
use serde::Serialize;

use crate::util::text::escape_json;

/// The most bytes of text that a message holds.
pub(crate) const MAX_TEXT: usize = 65_536;

/// Base64 as .NET reads it: padded, and indifferent to the last character's spare bits.
const BASE64: GeneralPurpose =
    GeneralPurpose::new(&STANDARD, PAD.with_decode_allow_trailing_bits(true));

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Encoding {
    #[default]
    Base64,
    None,
}

/// Why some bytes cannot be a queue message.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unsendable {
    #[error(
        "the message is {size} bytes, and the limit is {limit}; put the data in a blob and send its name"
    )]
    TooLarge { size: usize, limit: usize },
    #[error(
        "the message is not text that XML can hold, which messageEncoding `none` needs; \
         remove its control characters, or set extensions.queues.messageEncoding to base64"
    )]
    NotText,
}

impl Encoding {
    /// The most bytes that a message holds before it is encoded.
    pub(crate) fn capacity(self) -> usize {
        match self {
            Self::Base64 => MAX_TEXT / 4 * 3,
            Self::None => MAX_TEXT,
        }
    }

    pub(crate) fn encode(self, bytes: &[u8]) -> Result<String, Unsendable> {
        if bytes.len() > self.capacity() {
            return Err(Unsendable::TooLarge {
                size: bytes.len(),
                limit: self.capacity(),
            });
        }
        match self {
            Self::Base64 => Ok(BASE64.encode(bytes)),
            Self::None => match str::from_utf8(bytes) {
                Ok(text) if text.chars().all(is_xml) => Ok(text.to_owned()),
                _ => Err(Unsendable::NotText),
            },
        }
    }

    /// Encodes a value as JSON, or gives `None` if that is too large for a message.
    pub(crate) fn encode_json(self, value: &impl Serialize) -> Option<String> {
        let json = serde_json::to_string(value).ok()?;
        match self {
            Self::Base64 => self.encode(json.as_bytes()).ok(),
            // ASCII is valid in XML whatever the strings hold, and Azurite does not corrupt it.
            Self::None => self
                .encode(escape_json(&json, |c| !c.is_ascii()).as_bytes())
                .ok(),
        }
    }

    /// The bytes in a message's text, or `None` where the host would refuse it.
    pub(crate) fn decode(self, text: &str) -> Option<Vec<u8>> {
        match self {
            Self::Base64 => BASE64
                .decode(text)
                .or_else(|_| BASE64.decode(text.replace([' ', '\t', '\r', '\n'], "")))
                .ok(),
            Self::None => Some(text.into()),
        }
    }
}

fn is_xml(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_base64_as_the_host_does() {
        assert_eq!(Encoding::Base64.decode(" aGVs\r\nbG8= ").unwrap(), b"hello");
        assert_eq!(Encoding::Base64.decode("aGVsbG8"), None);
        assert_eq!(Encoding::Base64.decode("__4A"), None);
    }

    #[test]
    fn refuses_what_a_queue_cannot_hold() {
        assert_eq!(
            Encoding::Base64.encode(&vec![0; 49_152]).unwrap().len(),
            MAX_TEXT
        );
        let too_large = Unsendable::TooLarge {
            size: 49_153,
            limit: 49_152,
        };
        assert_eq!(Encoding::Base64.encode(&vec![0; 49_153]), Err(too_large));
        assert_eq!(Encoding::None.encode(b"a\0"), Err(Unsendable::NotText));
        assert_eq!(
            Encoding::None.encode_json(&"\0\u{FFFF}🚀").unwrap(),
            r#""\u0000\uffff\ud83d\ude80""#
        );
    }
}
