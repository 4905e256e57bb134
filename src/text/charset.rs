//! Guesses how a payload encodes its text, so that it can be shown and searched.
//!
//! A guess can be wrong, so nothing that is stored or sent may depend on one.

use std::borrow::Cow;

use serde::Serialize;

use super::{ByteOrder, decode};

/// What Windows has at 0x80 to 0x9F, where Latin-1 has control characters.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8D}Ž\u{8F}\u{90}‘’“”•–—˜™š›œ\u{9D}žŸ";

/// An encoding, which is serialized as its label in the WHATWG Encoding Standard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) enum Charset {
    #[serde(rename = "utf-8")]
    Utf8,
    #[serde(rename = "utf-16le")]
    Utf16Le,
    #[serde(rename = "utf-16be")]
    Utf16Be,
    /// The superset of Latin-1 that most text which claims to be Latin-1 is in.
    #[serde(rename = "windows-1252")]
    Windows1252,
}

/// Returns the text and its encoding, or `None` if the bytes seem to be binary.
pub(crate) fn guess(bytes: &[u8]) -> Option<(Cow<'_, str>, Charset)> {
    // This comes first, because ASCII in UTF-16 is valid UTF-8 too.
    if let Some(order) = ByteOrder::of_utf16(bytes)
        && let Ok(text) = decode(bytes)
        && has_few_controls(&text)
    {
        let charset = match order {
            ByteOrder::Little => Charset::Utf16Le,
            ByteOrder::Big => Charset::Utf16Be,
        };
        return Some((text.into(), charset));
    }
    if let Some(text) = utf16_in_one_alphabet(bytes) {
        return Some((text.into(), Charset::Utf16Le));
    }
    if let Ok(text) = str::from_utf8(bytes) {
        return Some((text.into(), Charset::Utf8));
    }
    let ascii = bytes.iter().filter(|byte| byte.is_ascii()).count();
    if ascii * 2 < bytes.len() || bytes.contains(&0) {
        return None;
    }
    let text: String = bytes.iter().copied().map(from_windows_1252).collect();
    has_few_controls(&text).then(|| (text.into(), Charset::Windows1252))
}

/// Decodes UTF-16LE that has no byte-order mark, and starts with a letter such as a Greek or Cyrillic
/// one. Every second byte of such text is either 0 or the same control character.
fn utf16_in_one_alphabet(bytes: &[u8]) -> Option<String> {
    let (pairs @ &[[_, alphabet @ 1..=6], _, ..], []) = bytes.as_chunks::<2>() else {
        return None;
    };
    let decode = |&pair: &[u8; 2]| match pair {
        [_, high] if high == 0 || high == alphabet => {
            char::from_u32(u16::from_le_bytes(pair).into())
        }
        _ => None,
    };
    let text: String = pairs.iter().map(decode).collect::<Option<_>>()?;
    has_few_controls(&text).then_some(text)
}

fn from_windows_1252(byte: u8) -> char {
    let index = byte.checked_sub(0x80).filter(|&index| index < 0x20);
    let special = index.and_then(|index| WINDOWS_1252.chars().nth(index.into()));
    special.unwrap_or(byte.into())
}

/// One in eight of random bytes is a control character.
fn has_few_controls(text: &str) -> bool {
    let is_noise = |c: &char| c.is_control() && !c.is_whitespace();
    text.chars().filter(is_noise).count() * 20 <= text.chars().count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recognizes_text_in_each_encoding() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        for (bytes, text, charset) in [
            ("Zoë".into(), "Zoë", Charset::Utf8),
            (utf16("Ada", u16::to_le_bytes), "Ada", Charset::Utf16Le),
            (
                utf16("Иван 7", u16::to_le_bytes),
                "Иван 7",
                Charset::Utf16Le,
            ),
            (
                utf16("\u{FEFF}愛", u16::to_be_bytes),
                "愛",
                Charset::Utf16Be,
            ),
            (
                b"Zo\xEB O\x92Neil \x805 \x9F".to_vec(),
                "Zoë O’Neil €5 Ÿ",
                Charset::Windows1252,
            ),
            (b"\x01\0\x02\0".to_vec(), "\x01\0\x02\0", Charset::Utf8),
        ] {
            assert_eq!(guess(&bytes), Some((text.into(), charset)));
        }
    }

    #[test]
    fn binary_data_is_not_text() {
        for bytes in [&b"\xFF\x00A"[..], b"\xFF\xFE\xFD", b"\x89PNG\r\n\x1A\n"] {
            assert_eq!(guess(bytes), None);
        }
    }
}
