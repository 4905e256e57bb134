//! Undoes the escapes of URLs, JSON and HTML, in any mixture, so that a search can see through them.

use std::ops::Range;

pub(super) struct Unescaped {
    bytes: Vec<u8>,
    /// For each byte, and for the end, where its character or escape starts in the source.
    starts: Vec<usize>,
}

impl Unescaped {
    pub(super) fn new(source: &str) -> Self {
        let (mut bytes, mut starts) = (Vec::new(), Vec::new());
        let mut rest = source;
        while let Some(after) = unescape_first(rest, &mut bytes) {
            starts.resize(bytes.len(), source.len() - rest.len());
            rest = after;
        }
        starts.push(source.len());
        Self { bytes, starts }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Returns the part of the source that a range of [`Self::bytes`] came from.
    pub(super) fn source_of(&self, range: Range<usize>) -> Range<usize> {
        self.starts[range.start]..self.starts[range.end]
    }
}

/// Undoes one level of escapes. Returns `None` if there are none.
pub(crate) fn once(source: &str) -> Option<String> {
    memchr::memchr3(b'%', b'\\', b'&', source.as_bytes())?;
    let (mut bytes, mut rest) = (Vec::new(), source);
    while let Some(after) = unescape_first(rest, &mut bytes) {
        rest = after;
    }
    (bytes.len() < source.len()).then(|| String::from_utf8_lossy(&bytes).into_owned())
}

/// Appends the first character or escape to `bytes`, and returns the rest.
fn unescape_first<'a>(text: &'a str, bytes: &mut Vec<u8>) -> Option<&'a str> {
    if let Some((byte, rest)) = url_escape(text) {
        bytes.push(byte);
        return Some(rest);
    }
    let first = text.chars().next()?;
    let (character, rest) = json_escape(text)
        .or_else(|| html_escape(text))
        .unwrap_or((first, &text[first.len_utf8()..]));
    bytes.extend(character.encode_utf8(&mut [0; 4]).bytes());
    Some(rest)
}

fn url_escape(text: &str) -> Option<(u8, &str)> {
    let (digits, rest) = text.strip_prefix('%')?.split_at_checked(2)?;
    Some((u8::from_str_radix(digits, 16).ok()?, rest))
}

fn json_escape(text: &str) -> Option<(char, &str)> {
    match text.strip_prefix('\\')?.split_at_checked(1)? {
        ("u", _) => {
            let (first, rest) = utf16_escape(text)?;
            if let Some(character) = char::from_u32(first.into()) {
                return Some((character, rest));
            }
            let (second, rest) = utf16_escape(rest)?;
            Some((char::decode_utf16([first, second]).next()?.ok()?, rest))
        }
        (plain @ ("\\" | "/" | "\""), rest) => Some((plain.parse().ok()?, rest)),
        _ => None,
    }
}

fn utf16_escape(text: &str) -> Option<(u16, &str)> {
    let (digits, rest) = text.strip_prefix("\\u")?.split_at_checked(4)?;
    Some((u16::from_str_radix(digits, 16).ok()?, rest))
}

fn html_escape(text: &str) -> Option<(char, &str)> {
    const LONGEST: usize = "#x10FFFF;".len();

    let text = text.strip_prefix('&')?;
    let end = text.bytes().take(LONGEST).position(|byte| byte == b';')?;
    let character = match &text[..end] {
        "amp" => '&',
        "apos" => '\'',
        "gt" => '>',
        "lt" => '<',
        "quot" => '"',
        name => {
            let number = name.strip_prefix('#')?;
            match number.strip_prefix(['x', 'X']) {
                Some(digits) => character(digits, 16)?,
                None => character(number, 10)?,
            }
        }
    };
    Some((character, &text[end + 1..]))
}

fn character(digits: &str, radix: u32) -> Option<char> {
    char::from_u32(u32::from_str_radix(digits, radix).ok()?)
}
