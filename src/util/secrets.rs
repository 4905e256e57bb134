//! Masks known secrets in text that may repeat them, such as an API's response.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use percent_encoding::percent_decode_str;
use url::form_urlencoded::byte_serialize;

use super::redact::MASK;

/// Masking anything shorter would make every text unreadable.
const SHORTEST_SECRET: usize = 4;

/// Anything shorter is too likely to be a common word, unless it is known to be a secret.
const SHORTEST_GUESS: usize = 8;

/// The ways in which a server can write a value back, other than as it is.
const ENCODINGS: [fn(&str) -> String; 8] = [
    |text| byte_serialize(text.as_bytes()).collect(),
    |text| {
        byte_serialize(text.as_bytes())
            .collect::<String>()
            .replace('+', "%20")
    },
    |text| text.replace('&', "&amp;"),
    in_json,
    // This is how PHP, Go and .NET write JSON.
    |text| in_json(text).replace('/', r"\/"),
    |text| in_json(text).replace('&', r"\u0026"),
    |text| {
        in_json(text)
            .replace('&', r"\u0026")
            .replace('+', r"\u002B")
    },
    // An error message is stored on one line.
    |text| text.split_whitespace().collect::<Vec<_>>().join(" "),
];

fn in_json(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"")
}

/// The longest come first, so that masking one secret does not split another that contains it.
#[derive(Clone, Default)]
pub(crate) struct Secrets(BTreeSet<(Reverse<usize>, String)>);

impl Secrets {
    pub(crate) fn add(&mut self, secret: &str) {
        self.insert(secret, SHORTEST_SECRET);
    }

    /// Adds text that may be a secret, or may be an ordinary word.
    pub(crate) fn add_guess(&mut self, text: &str) {
        self.insert(text, SHORTEST_GUESS);
    }

    pub(crate) fn mask(&self, text: &str) -> String {
        let secrets = self.0.iter().map(|(_, secret)| secret);
        secrets.fold(text.to_owned(), |text, secret| text.replace(secret, MASK))
    }

    fn insert(&mut self, text: &str, shortest: usize) {
        let decoded = percent_decode_str(text).decode_utf8_lossy();
        for plain in [text, &decoded] {
            if plain.trim().len() >= shortest {
                let forms = ENCODINGS.iter().map(|encode| encode(plain));
                let forms = forms.chain([plain.to_owned()]);
                self.0.extend(forms.map(|it| (Reverse(it.len()), it)));
            }
        }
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
    use super::*;

    #[test]
    fn a_secret_is_masked_however_it_is_echoed() {
        let mut secrets = Secrets::default();
        secrets.add("a+b/c&d \"e");
        secrets.add("abcd");
        secrets.add("abcdef");
        secrets.add_guess("payment");
        for echo in [
            "a+b/c&d \"e",
            "a%2Bb%2Fc%26d+%22e",
            "a%2Bb%2Fc%26d%20%22e",
            "a+b/c&amp;d \"e",
            r#"a+b/c&d \"e"#,
            r#"a+b\/c&d \"e"#,
            r#"a+b/c\u0026d \"e"#,
            r#"a\u002Bb/c\u0026d \"e"#,
            "abcdef",
        ] {
            assert_eq!(
                secrets.mask(&format!("payment {echo}.")),
                "payment <secret>."
            );
        }
    }
}
