//! Converts between a message's bytes and its text on a queue, following the host's
//! `messageEncoding` setting.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::general_purpose::{GeneralPurpose, PAD};
use serde::Serialize;

use crate::text::escape_json;

/// The maximum size of a message's text, in bytes.
pub(crate) const MAX_TEXT: usize = 65_536;

/// Base64 as .NET decodes it: padding is required, and the trailing bits of the last character are
/// ignored.
const BASE64: GeneralPurpose =
    GeneralPurpose::new(&STANDARD, PAD.with_decode_allow_trailing_bits(true));

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Encoding {
    #[default]
    Base64,
    None,
}

/// The reason that a payload cannot be encoded as a queue message.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum EncodeError {
    #[error(
        "the message is {size} bytes, and the limit is {limit}; \
         put the data in a blob and send the blob's name"
    )]
    TooLarge { size: usize, limit: usize },
    #[error(
        "the message is not text that is valid in XML, which messageEncoding `none` requires; \
         remove its control characters, or set extensions.queues.messageEncoding to base64"
    )]
    NotText,
}

impl Encoding {
    /// Returns the maximum size of a message before it is encoded, in bytes.
    pub(crate) fn capacity(self) -> usize {
        match self {
            Self::Base64 => MAX_TEXT / 4 * 3,
            Self::None => MAX_TEXT,
        }
    }

    pub(crate) fn encode(self, bytes: &[u8]) -> Result<String, EncodeError> {
        if bytes.len() > self.capacity() {
            return Err(EncodeError::TooLarge {
                size: bytes.len(),
                limit: self.capacity(),
            });
        }
        match self {
            Self::Base64 => Ok(BASE64.encode(bytes)),
            Self::None => match str::from_utf8(bytes) {
                Ok(text) if text.chars().all(is_xml_char) => Ok(text.to_owned()),
                _ => Err(EncodeError::NotText),
            },
        }
    }

    /// Encodes a value as JSON, or returns `None` if the result is too large for a message.
    pub(crate) fn encode_json(self, value: &impl Serialize) -> Option<String> {
        let json = serde_json::to_string(value).ok()?;
        match self {
            Self::Base64 => self.encode(json.as_bytes()).ok(),
            Self::None => {
                // Escaping to ASCII makes any string valid in XML, and Azurite does not corrupt it.
                let ascii = escape_json(&json, |c| !c.is_ascii());
                self.encode(ascii.as_bytes()).ok()
            }
        }
    }

    /// Decodes a message's text. Returns `None` if the host would reject it.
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

fn is_xml_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decodes_base64_like_the_host() {
        assert_eq!(Encoding::Base64.decode(" aGVs\r\nbG8= ").unwrap(), b"hello");
        assert_eq!(Encoding::Base64.decode("aGVsbG8"), None);
        assert_eq!(Encoding::Base64.decode("__4A"), None);
    }

    #[test]
    fn rejects_oversized_messages_and_invalid_xml_text() {
        assert_eq!(
            Encoding::Base64.encode(&vec![0; 49_152]).unwrap().len(),
            MAX_TEXT
        );
        let too_large = EncodeError::TooLarge {
            size: 49_153,
            limit: 49_152,
        };
        assert_eq!(Encoding::Base64.encode(&vec![0; 49_153]), Err(too_large));
        assert_eq!(Encoding::None.encode(b"a\0"), Err(EncodeError::NotText));
        assert_eq!(
            Encoding::None.encode_json(&"\0\u{FFFF}🚀").unwrap(),
            r#""\u0000\uffff\ud83d\ude80""#
        );
    }
}
