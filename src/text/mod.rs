//! Decodes, truncates and escapes untrusted text.

pub(crate) mod charset;
pub(crate) mod json_pointer;

use std::borrow::Cow;
use std::error::Error;
use std::str::FromStr;

/// The error for bytes that are neither UTF-8 nor UTF-16.
#[derive(Debug, thiserror::Error)]
#[error("line {line} is not valid {encoding}")]
pub(crate) struct NotText {
    line: usize,
    encoding: &'static str,
}

/// Decodes a text file that is in UTF-8 or UTF-16, with or without a byte-order mark.
///
/// A legacy code page is an error, because guessing the code page could silently change a message.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, NotText> {
    match (bytes, ByteOrder::of_utf16(bytes)) {
        ([0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..], _) => Err(NotText {
            line: 1,
            encoding: "UTF-8 or UTF-16",
        }),
        ([0xFF, 0xFE, rest @ ..] | rest, Some(ByteOrder::Little)) => {
            decode_utf16(rest, u16::from_le_bytes)
        }
        ([0xFE, 0xFF, rest @ ..] | rest, Some(ByteOrder::Big)) => {
            decode_utf16(rest, u16::from_be_bytes)
        }
        ([0xEF, 0xBB, 0xBF, rest @ ..] | rest, None) => decode_utf8(rest),
    }
}

pub(super) enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    /// Returns `None` unless the bytes start like UTF-16.
    pub(super) fn of_utf16(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0xFF, 0xFE, ..] | [1..=0x7F, 0, _, 0, ..] => Some(Self::Little),
            [0xFE, 0xFF, ..] | [0, 1..=0x7F, 0, ..] => Some(Self::Big),
            _ => None,
        }
    }
}

fn decode_utf8(bytes: &[u8]) -> Result<String, NotText> {
    str::from_utf8(bytes)
        .map(str::to_owned)
        .map_err(|error| NotText {
            line: 1 + memchr::memchr_iter(b'\n', &bytes[..error.valid_up_to()]).count(),
            encoding: "UTF-8",
        })
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let error_after = |decoded: &str| NotText {
        line: 1 + decoded.matches('\n').count(),
        encoding: "UTF-16",
    };
    let (pairs, remainder) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| error_after(&text))?);
    }
    if remainder.is_empty() {
        Ok(text)
    } else {
        Err(error_after(&text))
    }
}

/// Like [`decode`], but reads anything else as UTF-8, and replaces the bytes that are not valid.
pub(crate) fn decode_lossy(bytes: &[u8]) -> String {
    decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned())
}

/// Returns the bytes as text in whatever encoding they have, or their size if they are binary.
pub(crate) fn readable(bytes: &[u8]) -> String {
    let text = decode_lossy(bytes);
    // A legacy code page or terminal colours produce a few of these, and binary data produces many.
    let is_noise =
        |c: &char| *c == char::REPLACEMENT_CHARACTER || (c.is_control() && !c.is_whitespace());
    if text.chars().filter(is_noise).count() * 4 > text.chars().count() {
        return format!("({}, not text)", counted(bytes.len(), "byte"));
    }
    text
}

/// Returns the longest prefix of `text` that is at most `bytes` bytes long.
pub(crate) fn prefix(text: &str, bytes: usize) -> &str {
    let end = (0..=bytes.min(text.len())).rfind(|&end| text.is_char_boundary(end));
    &text[..end.unwrap_or(0)]
}

/// Decodes UTF-8 that may have been truncated, dropping an incomplete final character.
pub(crate) fn from_truncated_utf8(bytes: &[u8]) -> Option<&str> {
    match str::from_utf8(bytes) {
        Ok(text) => Some(text),
        Err(error) if error.error_len().is_none() => {
            str::from_utf8(&bytes[..error.valid_up_to()]).ok()
        }
        Err(_) => None,
    }
}

/// Escapes the characters that a terminal or a log would interpret: control characters, line breaks
/// and direction characters.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let is_escaped = |c| is_active(c) || matches!(c, '\u{61C}' | '\u{200E}' | '\u{200F}');
    if !text.contains(is_escaped) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if is_escaped(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}

/// Returns whether printing `c` could move the cursor, end the line or reorder its text.
pub(crate) fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Rewrites each character for which `escape` returns `true` as `\uXXXX`. Those characters must
/// occur only inside JSON strings.
pub(crate) fn escape_json(json: &str, escape: impl Fn(char) -> bool) -> String {
    use std::fmt::Write;

    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        if escape(c) {
            for unit in c.encode_utf16(&mut [0; 2]) {
                let _ = write!(escaped, "\\u{unit:04x}");
            }
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Returns the size of a value as JSON in which every character outside ASCII is escaped.
pub(crate) fn ascii_json_size(value: &impl serde::Serialize) -> usize {
    ascii_json(value).len()
}

/// Returns a value's JSON, with an escape for each character that is not printable ASCII.
pub(crate) fn ascii_json(value: &impl serde::Serialize) -> String {
    let json = serde_json::to_string(value).unwrap_or_default();
    escape_json(&json, |c| c > '~')
}

/// Formats an error and its causes on one line.
pub(crate) fn with_causes(error: &dyn Error) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}

/// Parses a number. It accepts `500.0` and `5e2` as the integer 500, because tools that have only
/// one number type write integers that way.
pub(crate) fn parse_number<T: FromStr>(text: &str) -> Option<T> {
    if let Ok(number) = text.parse() {
        return Some(number);
    }
    if has_thousands_separator(text) {
        return None;
    }
    let float: f64 = text.parse().ok()?;
    float.to_string().parse().ok()
}

/// Returns whether `text` is grouped in threes, as `1.000` is. Much of the world means a thousand by
/// that, so it must not be read as 1.
pub(crate) fn has_thousands_separator(text: &str) -> bool {
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let groups: Vec<_> = text
        .split(|c: char| ".,'_".contains(c) || c.is_whitespace())
        .collect();
    let [first, rest @ ..] = groups.as_slice() else {
        return false;
    };
    (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && !rest.is_empty()
        && rest.iter().all(|group| group.len() == 3)
        && groups.iter().copied().all(is_digits)
}

/// Formats a count with its noun, such as `1 message` or `2 messages`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decodes_utf8_and_utf16_with_or_without_a_bom() {
        let text = "{Zoë 🚀}\n";
        for saved in [text.to_owned(), format!("\u{FEFF}{text}")] {
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn reports_the_line_with_invalid_bytes() {
        assert_eq!(
            decode(b"a\nZo\xEB\n").unwrap_err().to_string(),
            "line 2 is not valid UTF-8"
        );
        assert_eq!(
            decode(b"\xFF\xFEa\0b").unwrap_err().to_string(),
            "line 1 is not valid UTF-16"
        );
    }

    #[test]
    fn printable_text_cannot_move_the_cursor() {
        assert_eq!(
            printable("é\n\u{1b}[2J\u{9b}\u{202e}\u{200f}"),
            r"é\n\u{1b}[2J\u{9b}\u{202e}\u{200f}"
        );
    }

    #[test]
    fn truncates_at_a_character_boundary() {
        assert_eq!(prefix("aé", 2), "a");
        assert_eq!(from_truncated_utf8(b"a\xC3"), Some("a"));
        assert_eq!(from_truncated_utf8(b"\xFFa"), None);
    }
}
