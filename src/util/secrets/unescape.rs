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
        while let Some(first) = rest.chars().next() {
            let start = source.len() - rest.len();
            if let Some((byte, after)) = url_escape(rest) {
                bytes.push(byte);
                rest = after;
            } else {
                let (character, after) = json_escape(rest)
                    .or_else(|| html_escape(rest))
                    .unwrap_or((first, &rest[first.len_utf8()..]));
                bytes.extend(character.encode_utf8(&mut [0; 4]).bytes());
                rest = after;
            }
            starts.resize(bytes.len(), start);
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

fn url_escape(text: &str) -> Option<(u8, &str)> {
    let (digits, rest) = text.strip_prefix('%')?.split_at_checked(2)?;
    Some((u8::from_str_radix(digits, 16).ok()?, rest))
}

fn json_escape(text: &str) -> Option<(char, &str)> {
    match text.strip_prefix('\\')?.split_at_checked(1)? {
        ("u", rest) => {
            let (digits, rest) = rest.split_at_checked(4)?;
            Some((character(digits, 16)?, rest))
        }
        (plain @ ("\\" | "/" | "\""), rest) => Some((plain.parse().ok()?, rest)),
        _ => None,
    }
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
