//! The loose match of the selector `search`, which finds what a person sees in a payload.

use icu_normalizer::ComposingNormalizerBorrowed as Normalizer;

use crate::redact::unescape;
use crate::text::charset;

/// How often escapes are undone. JSON inside a JSON string has two levels of them.
const MAX_LEVELS: usize = 3;

/// Text to look for in any letter case, through any escapes, and in any encoding.
#[derive(Clone, Debug)]
pub(crate) struct Search(String);

impl From<String> for Search {
    fn from(text: String) -> Self {
        Self(fold(&text))
    }
}

impl Search {
    pub(super) fn is(&self, id: &str) -> bool {
        fold(id) == self.0
    }

    pub(super) fn is_in(&self, payload: &[u8]) -> bool {
        let mut text = match charset::guess(payload) {
            Some((text, _)) => text,
            None => String::from_utf8_lossy(payload),
        };
        for _ in 0..MAX_LEVELS {
            if fold(&text).contains(&self.0) {
                return true;
            }
            match unescape::once(&text) {
                Some(plainer) => text = plainer.into(),
                None => break,
            }
        }
        false
    }
}

/// Removes the differences in letter case and in Unicode form.
///
/// Going through uppercase makes `ß` equal to `ss`, and `ς` equal to `σ`. NFKC joins a letter with a
/// separate accent, and turns a no-break space into a space.
fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let normalized = Normalizer::new_nfkc().normalize(text);
    let upper = normalized.chars().flat_map(char::to_uppercase);
    upper.flat_map(char::to_lowercase).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_what_a_person_would_read() {
        for (text, payload, expected) in [
            ("lovelace", &b"Ada Lovelace"[..], true),
            ("O'Brien", br#"{"name":"O\u0027Brien"}"#, true),
            ("o'brien", br#""{\"name\":\"O\\u0027Brien\"}""#, true),
            (r"O\u0027B", br#"{"name":"O\u0027Brien"}"#, true),
            ("🚀", br#""\uD83D\uDE80""#, true),
            ("O'Brien", b"<name>O&apos;Brien</name>", true),
            ("STRASSE", "Straße".as_bytes(), true),
            ("ZOË", b"Zo\xEB Smith", true),
            ("Zoë", "Zoe\u{308}".as_bytes(), true),
            ("Zoe\u{308}", "ZOË".as_bytes(), true),
            ("ada lovelace", br#""Ada\u00A0Lovelace""#, true),
            ("ada", b"A\0d\0a\0", true),
            ("ada", b"\xFF\0\x01Ada", true),
            ("OBrien", br#"{"name":"O\u0027Brien"}"#, false),
            ("Zoe", "Zoë".as_bytes(), false),
        ] {
            let search = Search::from(text.to_owned());
            assert_eq!(search.is_in(payload), expected, "{text}");
        }
    }
}
