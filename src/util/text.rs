//! Other people's text: decoding it as it was saved, and showing it without obeying it.

use std::borrow::Cow;
use std::error::Error;
use std::str::FromStr;

/// Bytes that are neither UTF-8 nor UTF-16.
#[derive(Debug, thiserror::Error)]
#[error("line {line} is not valid {encoding}")]
pub(crate) struct NotText {
    line: usize,
    encoding: &'static str,
}

/// Decodes a saved file: UTF-8 or UTF-16, with or without a byte-order mark.
///
/// A legacy code page is an error, because any guess at it could silently change a message.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, NotText> {
    match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(NotText {
            line: 1,
            encoding: "UTF-8 or UTF-16",
        }),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=0x7F, 0, _, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7F, 0, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, NotText> {
    str::from_utf8(bytes)
        .map(str::to_owned)
        .map_err(|error| NotText {
            line: 1 + memchr::memchr_iter(b'\n', &bytes[..error.valid_up_to()]).count(),
            encoding: "UTF-8",
        })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let fault = |read: &str| NotText {
        line: 1 + read.matches('\n').count(),
        encoding: "UTF-16",
    };
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| fault(&text))?);
    }
    if odd.is_empty() {
        Ok(text)
    } else {
        Err(fault(&text))
    }
}

/// The longest start of `text` that has at most `bytes` bytes.
pub(crate) fn prefix(text: &str, bytes: usize) -> &str {
    let end = (0..=bytes.min(text.len())).rfind(|&end| text.is_char_boundary(end));
    &text[..end.unwrap_or(0)]
}

/// The text in `bytes`, which may have been cut in the middle of a character.
pub(crate) fn from_cut_utf8(bytes: &[u8]) -> Option<&str> {
    match str::from_utf8(bytes) {
        Ok(text) => Some(text),
        Err(error) if error.error_len().is_none() => {
            str::from_utf8(&bytes[..error.valid_up_to()]).ok()
        }
        Err(_) => None,
    }
}

/// Escapes what a terminal or a log would act on: controls, line breaks and changes of direction.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_active) {
        return text.into();
    }
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_active(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown.into()
}

/// Whether showing `c` could move the cursor, end the line or reorder it.
pub(crate) fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Rewrites the characters that `escape` picks as `\uXXXX`. They must stand only inside strings.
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

/// An error and its causes on one line.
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

/// Reads a number. Tools that know one kind of number write the integer 500 as `500.0` or `5e2`.
pub(crate) fn parse_number<T: FromStr>(text: &str) -> Option<T> {
    text.parse()
        .ok()
        .or_else(|| text.parse::<f64>().ok()?.to_string().parse().ok())
}

/// A count with its noun: `1 message`, `2 messages`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decodes_a_file_however_it_was_saved() {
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
    fn names_the_line_that_is_not_text() {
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
            printable("é\n\u{1b}[2J\u{9b}\u{202e}"),
            r"é\n\u{1b}[2J\u{9b}\u{202e}"
        );
    }

    #[test]
    fn cuts_between_characters() {
        assert_eq!(prefix("aé", 2), "a");
        assert_eq!(from_cut_utf8(b"a\xC3"), Some("a"));
        assert_eq!(from_cut_utf8(b"\xFFa"), None);
    }
}
