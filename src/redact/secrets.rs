//! Masks known secrets in text that may repeat them, such as an API's response.

use std::collections::BTreeSet;

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};
use percent_encoding::percent_decode_str;

use super::MASK;
use super::unescape::Unescaped;

/// Masking anything shorter would make every text unreadable.
const SHORTEST_SECRET: usize = 4;

/// Anything shorter is too likely to be a common word, unless it is known to be a secret.
const SHORTEST_GUESS: usize = 8;

#[derive(Clone, Default)]
pub(crate) struct Secrets(BTreeSet<String>);

impl Secrets {
    pub(crate) fn add(&mut self, secret: &str) {
        self.insert(secret, SHORTEST_SECRET);
    }

    /// Adds text that may be a secret, or may be an ordinary word.
    pub(crate) fn add_guess(&mut self, text: &str) {
        self.insert(text, SHORTEST_GUESS);
    }

    /// Masks each secret, whichever of its characters are escaped. It searches for all of them at
    /// once, because a customer's URL can add hundreds.
    pub(crate) fn mask(&self, text: &str) -> String {
        if self.0.is_empty() || text.is_empty() {
            return text.to_owned();
        }
        let Ok(searcher) = AhoCorasick::builder()
            .match_kind(MatchKind::LeftmostLongest)
            // This kind is the quickest to build, and it is used only once.
            .kind(Some(AhoCorasickKind::NoncontiguousNFA))
            .build(&self.0)
        else {
            return MASK.to_owned();
        };
        // The text itself is searched too, because what looks like an escape may not be one.
        let mut found: Vec<_> = searcher.find_iter(text).map(|it| it.range()).collect();
        let unescaped = Unescaped::new(text);
        let escaped = searcher.find_iter(unescaped.bytes());
        found.extend(escaped.map(|it| unescaped.source_of(it.range())));
        found.sort_by_key(|range| range.start);

        let (mut masked, mut end) = (String::new(), 0);
        for range in found {
            if range.start >= end {
                masked.extend([&text[end..range.start], MASK]);
            }
            end = end.max(range.end);
        }
        masked + &text[end..]
    }

    fn insert(&mut self, text: &str, shortest: usize) {
        // A program's output is masked one line at a time.
        if text.contains('\n') {
            text.lines().for_each(|line| self.add_guess(line.trim()));
        }
        let decoded = percent_decode_str(text).decode_utf8_lossy();
        let forms = [text, &decoded].into_iter().flat_map(|plain| {
            [
                plain.to_owned(),
                // A query string has `+` for a space.
                plain.replace(' ', "+"),
                plain.replace('+', " "),
                // An error message is stored on one line.
                plain.split_whitespace().collect::<Vec<_>>().join(" "),
            ]
        });
        self.0
            .extend(forms.filter(|it| it.trim().len() >= shortest));
    }
}

/// Returns whether the name of a header, a parameter or a setting suggests that it holds a secret.
pub(crate) fn is_credential_name(name: &str) -> bool {
    const PARTS: [&str; 9] = [
        "authoriz",
        "authentic",
        "cookie",
        "credential",
        "jwt",
        "passw",
        "secret",
        "signature",
        "token",
    ];
    const ENDINGS: [&str; 4] = ["auth", "key", "sas", "sig"];

    let name = name.to_ascii_lowercase();
    name == "code"
        || PARTS.iter().any(|part| name.contains(part))
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_secret_is_masked_however_it_is_echoed() {
        let mut secrets = Secrets::default();
        secrets.add("a+b/c&d \"e");
        secrets.add("Zx+L/é==");
        secrets.add("abcd");
        secrets.add("abcdef");
        secrets.add_guess("payment");
        for echo in [
            "a+b/c&d \"e",
            "a%2Bb%2Fc%26d+%22e",
            "a%2Bb%2Fc%26d%20%22e",
            "a+b/c&amp;d &quot;e",
            r#"a+b/c&d \"e"#,
            r#"a+b\/c&d \"e"#,
            r#"a\u002Bb/c\u0026d \"e"#,
            r"Zx+L/\u00e9\u003d\u003d",
            "Zx%2BL/%C3%A9%3D%3D",
            "Zx%2bL%2f%c3%a9%3d%3d",
            r"Zx%2BL\/é==",
            "Zx&#x2B;L&#47;&#233;==",
            "Zx L/é==",
            "abcdef",
        ] {
            assert_eq!(
                secrets.mask(&format!("payment {echo}.")),
                "payment <secret>."
            );
        }
        assert_eq!(secrets.mask("100%abcd, é"), "100%<secret>, é");
    }

    proptest! {
        #![proptest_config(crate::system::seeded(1000))]

        #[test]
        fn no_text_around_a_secret_hides_it(
            secret in r"[A-F0-9%\\&#;é+]{4,8}",
            before in r"(%|%C3|\\|\\u00|&#|&#x|é|A|2){0,4}",
            after in r"(%|%A9|\\|;|é|A|2){0,4}",
        ) {
            let mut secrets = Secrets::default();
            secrets.add(&secret);
            let masked = secrets.mask(&format!("{before}{secret}{after}"));
            prop_assert!(masked.contains(MASK) && !masked.contains(&secret), "{masked}");
        }
    }
}
