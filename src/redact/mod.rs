//! Keeps secrets out of text: those that any URL can contain, and the known [`Secrets`].

mod secrets;
pub(crate) mod unescape;

pub(crate) use self::secrets::{Secrets, is_credential_name};

/// The placeholder that replaces a secret.
pub(crate) const MASK: &str = "<secret>";

/// The minimum length of a token. A shorter path segment is assumed to be a word or an id.
pub(crate) const SHORTEST_TOKEN: usize = 16;

/// Masks the user name, password and query values of each URL in `text`, and any path segment that
/// looks like a token. The host and the rest of the path are kept, because they help to explain an
/// error.
pub(crate) fn urls(text: &str) -> String {
    let mut masked = String::with_capacity(text.len());
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("://") {
        let word = after
            .split(|c: char| c.is_whitespace() || "\"<>".contains(c))
            .next()
            .unwrap_or_default();
        let url = word.trim_end_matches([')', ']', '\'', '`', '\\', ',', '.', ':', ';']);
        // A stack trace names its files by URL, and a name with a line number looks like a token.
        let is_path = before.ends_with("file") && url.starts_with('/');
        let shown = if is_path {
            url.to_owned()
        } else {
            mask_url(url)
        };
        masked.extend([before, "://", &shown]);
        rest = &after[url.len()..];
    }
    masked + rest
}

/// Masks the part of a URL that follows `://`.
fn mask_url(url: &str) -> String {
    let (address, parameters) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
    let (authority, path) = address.split_at(address.find('/').unwrap_or(address.len()));
    let mut masked = match authority.rsplit_once('@') {
        Some((_, host)) => format!("{MASK}@{host}"),
        None => authority.to_owned(),
    };
    for segment in path.split('/').skip(1) {
        masked.extend([
            "/",
            if looks_like_token(segment) {
                MASK
            } else {
                segment
            },
        ]);
    }
    if let Some((separator, pairs)) = parameters.split_at_checked(1) {
        let pairs: Vec<String> = pairs.split('&').map(mask_parameter).collect();
        masked.extend([separator, &pairs.join("&")]);
    }
    masked
}

fn mask_parameter(pair: &str) -> String {
    match pair.split_once('=') {
        // A base64 token without a name can end with `=`, which makes it look like a name.
        Some((name, "")) if !looks_like_token(name) => pair.to_owned(),
        Some((name, _)) if !looks_like_token(name) => format!("{name}={MASK}"),
        _ if pair.is_empty() => String::new(),
        _ => MASK.to_owned(),
    }
}

fn looks_like_token(part: &str) -> bool {
    part.len() >= SHORTEST_TOKEN
        && !part
            .chars()
            .all(|c| c.is_ascii_lowercase() || "-_.".contains(c))
}

/// Returns whether text looks like a token, and is not made of words and short numbers, as a media
/// type or an API's version is. This suits text from host.json, where secrets are rare.
pub(crate) fn looks_random(text: &str) -> bool {
    let is_plain = |part: &str| {
        let capitals = part
            .chars()
            .skip(1)
            .filter(char::is_ascii_uppercase)
            .count();
        let is_word = part.len() <= 4 || part.chars().all(char::is_alphabetic);
        is_word && capitals * 5 <= part.len()
    };
    looks_like_token(text) && !text.split(|c: char| !c.is_alphanumeric()).all(is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_versions_do_not_look_random() {
        for plain in [
            "application/vnd.github+json",
            "2024-10-01-preview",
            "gpt-4o-mini-2024-07-18",
            "includeLineItemDetails",
        ] {
            assert!(!looks_random(plain), "{plain}");
        }
        for token in [
            "Xy7Kq9Zr2Lm4Np6Qs8Tu==",
            "XyKqZrLmNpQsTuVw",
            "94e3ff23-e38d-4291-955a-8978ff12b245",
            "AB12-CD34-EF56-GH78",
        ] {
            assert!(looks_random(token), "{token}");
        }
    }

    #[test]
    fn masks_secrets_and_keeps_the_rest_of_the_url() {
        for (text, expected) in [
            (
                "error sending request for url \
                 (https://a.example/api/pay?$filter=f(x)&code=KEY==): timed out",
                "error sending request for url \
                 (https://a.example/api/pay?$filter=<secret>&code=<secret>): timed out",
            ),
            (
                "postgres://me:p@ss@db:5432/orders refused",
                "postgres://<secret>@db:5432/orders refused",
            ),
            (
                r#"url: "https://a/hooks/T01/Xy7Kq9Zr2Lm4Np6Qs8Tu", and http://b/?KEY#x."#,
                r#"url: "https://a/hooks/T01/<secret>", and http://b/?<secret>."#,
            ),
            ("https://a/?Xy7Kq9Zr2Lm4Np6Qs8Tu==", "https://a/?<secret>"),
            (
                "see https://a/docs/rate-limits-for-the-api",
                "see https://a/docs/rate-limits-for-the-api",
            ),
            ("é :// é://é?é=é", "é :// é://é?é=<secret>"),
        ] {
            assert_eq!(urls(text), expected);
            assert_eq!(urls(expected), expected);
        }
    }
}
