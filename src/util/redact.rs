//! Takes the secrets out of the URLs in a text.

/// What stands in place of a secret.
pub(crate) const MASK: &str = "<secret>";

/// A shorter segment of a path is taken for a word or an id, and not for a token.
pub(crate) const SHORTEST_TOKEN: usize = 16;

/// Masks the user and password of each URL in `text`, the values of its query, and any segment of its
/// path that looks like a token. The host and the rest of the path stay, as they explain an error.
pub(crate) fn urls(text: &str) -> String {
    let (mut masked, mut rest) = (String::with_capacity(text.len()), text);
    while let Some((before, after)) = rest.split_once("://") {
        let word = after
            .split(|c: char| c.is_whitespace() || "\"<>".contains(c))
            .next()
            .unwrap_or_default();
        let url = word.trim_end_matches([')', ']', '\'', '`', '\\', ',', '.', ':', ';']);
        masked.extend([before, "://", &after_scheme(url)]);
        rest = &after[url.len()..];
    }
    masked + rest
}

fn after_scheme(url: &str) -> String {
    let (address, parameters) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
    let (authority, path) = address.split_at(address.find('/').unwrap_or(address.len()));
    let mut masked = authority.rsplit_once('@').map_or_else(
        || authority.to_owned(),
        |(_, host)| format!("{MASK}@{host}"),
    );
    for segment in path.split('/').skip(1) {
        masked.extend(["/", if is_token(segment) { MASK } else { segment }]);
    }
    if let Some((mark, pairs)) = parameters.split_at_checked(1) {
        let pairs: Vec<String> = pairs.split('&').map(parameter).collect();
        masked.extend([mark, &pairs.join("&")]);
    }
    masked
}

fn parameter(pair: &str) -> String {
    match pair.split_once('=') {
        // A bare token in base64 ends with `=`, and so looks like a name.
        Some((name, "")) if !is_token(name) => pair.to_owned(),
        Some((name, _)) if !is_token(name) => format!("{name}={MASK}"),
        _ if pair.is_empty() => String::new(),
        _ => MASK.to_owned(),
    }
}

fn is_token(part: &str) -> bool {
    part.len() >= SHORTEST_TOKEN
        && !part
            .chars()
            .all(|c| c.is_ascii_lowercase() || "-_.".contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_what_explains_an_error_and_no_secret() {
        for (text, expected) in [
            (
                "error sending request for url (https://a.example/api/pay?$filter=f(x)&code=KEY==): timed out",
                "error sending request for url (https://a.example/api/pay?$filter=<secret>&code=<secret>): timed out",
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
