//! A configured URL, which can have placeholders in its path and its query.

use http::Uri;
use url::{Position, Url};

use super::{add_url_secrets, has_user};
use crate::envelope::{Field, Values};
use crate::net::parse_url;
use crate::redact::{SHORTEST_TOKEN, Secrets, is_credential_name, looks_random};
use crate::step::Failure;
use crate::step::http::syntax::{self, MARKER, decode};
use crate::step::http::template::{Part, Place, Secrecy, Template, invalid_payload};

pub(crate) struct UrlTemplate {
    /// The URL with [`MARKER`] for each placeholder.
    sample: Url,
    template: Template,
}

impl UrlTemplate {
    /// The error describes the expected value.
    pub(crate) fn new(parts: &[Part]) -> Result<Self, &'static str> {
        const ABSOLUTE: &str = "an absolute URL that starts with https:// or http://";
        const PLACES: &str = "placeholders only in the path and the query of an absolute URL; to \
                              take the host from the message, use urlFrom";
        let mut text = String::new();
        let mut fields = Vec::new();
        for part in parts {
            text += match part {
                Part::Text(text) | Part::Setting(text) => text,
                Part::Placeholder(field) => {
                    fields.push(field.clone());
                    MARKER
                }
            };
        }
        let Some(sample) = parse_url(&text) else {
            let is_misplaced =
                text.starts_with(MARKER) || (text.contains("://") && !fields.is_empty());
            return Err(if is_misplaced { PLACES } else { ABSOLUTE });
        };
        let path_and_query = &sample[Position::BeforePath..Position::AfterQuery];
        if path_and_query.matches(MARKER).count() != fields.len() {
            return Err(PLACES);
        }
        let builder = Builder {
            parts,
            fields: fields.into_iter(),
            template: Template::default(),
        };
        let template = builder.build(&sample);
        Ok(Self { sample, template })
    }

    /// Returns the URL with a word in place of each placeholder.
    pub(crate) fn sample(&self) -> &Url {
        &self.sample
    }

    pub(crate) fn has_placeholders(&self) -> bool {
        self.template.has_placeholders()
    }

    pub(crate) fn has_user(&self) -> bool {
        has_user(&self.sample)
    }

    pub(super) fn render(&self, values: &Values<'_>) -> Result<Url, Failure> {
        if !self.template.has_placeholders() {
            return Ok(self.sample.clone());
        }
        let text = self.template.render(values, Secrecy::Revealed)?;
        if text.parse::<Uri>().is_err() {
            return Err(invalid_payload(
                "the message's values make the URL too long",
            ));
        }
        // The text is already escaped, so the parser can change it only by resolving a dot segment.
        parse_url(&text)
            .filter(|url| url.as_str() == text)
            .ok_or_else(|| invalid_payload("a value makes a segment of the path `.` or `..`"))
    }

    pub(super) fn render_masked(&self, values: &Values<'_>) -> Result<String, Failure> {
        self.template.render(values, Secrecy::Masked)
    }

    pub(super) fn add_fixed_secrets(&self, secrets: &mut Secrets) {
        add_url_secrets(&self.sample, secrets);
        for text in self.template.secret_text() {
            secrets.add_guess(text);
        }
    }

    pub(super) fn add_secret_values(&self, values: &Values<'_>, secrets: &mut Secrets) {
        self.template.add_secret_values(values, secrets);
    }
}

/// Divides a parsed URL into its text, its likely secrets and its placeholders.
struct Builder<'a> {
    parts: &'a [Part],
    fields: std::vec::IntoIter<Field>,
    template: Template,
}

impl Builder<'_> {
    fn build(mut self, url: &Url) -> Template {
        // Slicing at `Position::AfterPassword` fails an assertion if a user has no password.
        let before_host = &url[Position::BeforeUsername..Position::BeforeHost];
        let user = before_host.trim_end_matches('@');
        self.template
            .push_text(&url[..Position::BeforeUsername], false);
        self.template.push_text(user, true);
        self.template.push_text(&before_host[user.len()..], false);
        let host = &url[Position::BeforeHost..Position::BeforePath];
        self.template.push_text(host, false);
        // A string can have a slash in it, so quotes are counted over the whole path.
        let mut in_path = syntax::in_path(url.path()).map(Place::Path);
        for segment in url.path().split('/').skip(1) {
            self.template.push_text("/", false);
            self.push(segment, &mut in_path, true, false);
        }
        let pairs = url.query().into_iter().flat_map(|query| query.split('&'));
        for (index, pair) in pairs.enumerate() {
            (self.template).push_text(if index == 0 { "?" } else { "&" }, false);
            let places = &mut syntax::in_parameter(pair).map(Place::Query);
            match pair.split_once('=') {
                // A base64 token without a name can end with `=`, which makes it look like a name.
                Some((name, value)) if !name.contains(MARKER) && !looks_random(name) => {
                    self.template.push_text(&format!("{name}="), false);
                    self.push(value, places, false, is_credential_name(name));
                }
                _ => self.push(pair, places, false, false),
            }
        }
        self.template
    }

    fn push(
        &mut self,
        marked: &str,
        places: &mut impl Iterator<Item = Place>,
        is_path: bool,
        is_credential: bool,
    ) {
        for (index, text) in marked.split(MARKER).enumerate() {
            if index > 0
                && let Some((field, place)) = self.fields.next().zip(places.next())
            {
                self.template.push_value(field, place, is_credential);
            }
            let is_secret = is_credential || self.could_be_secret(text, is_path);
            self.template.push_text(text, is_secret);
        }
    }

    /// What comes from an app setting could be a secret, except for the plain words in the path of a
    /// setting that is a URL itself.
    fn could_be_secret(&self, text: &str, is_path: bool) -> bool {
        let is_word = text.len() <= 4
            || (text.len() < SHORTEST_TOKEN
                && text.chars().all(|c| c.is_ascii_lowercase() || c == '-'));
        // The parser has escaped some of the characters that host.json has unescaped.
        let is_shown = |part: &Part| match part {
            Part::Text(written) => {
                written.contains(text) || decode(written).contains(&decode(text))
            }
            Part::Setting(value) => {
                is_path && is_word && value.contains("://") && value.contains(text)
            }
            Part::Placeholder(_) => false,
        };
        looks_random(&decode(text)) || !self.parts.iter().any(is_shown)
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use percent_encoding::percent_decode_str;
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn template(text: &str) -> Result<UrlTemplate, &'static str> {
        UrlTemplate::new(&Part::split(text)?)
    }

    fn render(text: &str, value: &str) -> Result<Url, Failure> {
        let payload = Bytes::from(json!({"v": value}).to_string());
        template(text).unwrap().render(&Values::new(&payload, None))
    }

    #[test]
    fn a_url_without_placeholders_is_sent_as_it_is_parsed() {
        for text in [
            "https://a/{id}/{}?filter={\"a\":{\"b\":1}}&x={y#{z}",
            "http://me:pw@A.example:80/a/../b c/%7B/x%7D?",
        ] {
            assert_eq!(render(text, "").unwrap(), text.parse().unwrap());
        }
    }

    #[test]
    fn a_placeholder_is_only_in_the_path_or_the_query() {
        for text in [
            "{/v}",
            "http{/v}://a/",
            "https://{/v}/",
            "https://{/v}.example.com/",
            "https://a{/v}",
            "https://a:{/v}/",
            "https://{/v}@a/",
            "https://a/#{/v}",
            "https://a/{/v}/../b",
            "https://a/{/v",
            "https://a/{/v/{/w}",
            "https://a/{/v~}",
        ] {
            assert!(template(text).is_err(), "{text}");
        }
    }

    #[test]
    fn text_beside_a_value_cannot_complete_a_dot_segment() {
        for (text, value) in [
            ("https://a/b/{/v}", "."),
            ("https://a/b/.{/v}/c", "."),
            ("https://a/b/{/v}{/v}/c", "."),
            ("https://a/b/%{/v}./c", "2e"),
        ] {
            assert_eq!(render(text, value).unwrap_err().kind(), "invalid_payload");
        }
    }

    #[test]
    fn a_value_stays_inside_its_odata_string() {
        for (text, value, expected) in [
            (
                "/products(name='{/v}')",
                "Baker's Tray",
                "/products(name='Baker''s Tray')",
            ),
            ("/p('a/{/v}')/q({/v})", "'", "/p('a/''')/q(')"),
            ("/p(%27{/v}%27)", "", "/p('')"),
            ("/o'brien/p('{/v}')", "a'b", "/o'brien/p('a''b')"),
            ("/o'brien/{/v}/it's", "a'b", "/o'brien/a'b/it's"),
            (
                "/?$filter=a eq 'it''s {/v}'&q={/v}",
                "' or 1",
                "/?$filter=a eq 'it''s '' or 1'&q=' or 1",
            ),
            (
                "/?$filter=a/b eq guid'{/v}'",
                "'",
                "/?$filter=a/b eq guid''''",
            ),
            (
                "/?$filter=a eq 'b' and c gt {/v}",
                "-1.5",
                "/?$filter=a eq 'b' and c gt -1.5",
            ),
            ("/?$filter=a eq {/v}", "'it''s'", "/?$filter=a eq 'it''s'"),
            ("/?$filter={/v}", "a eq 'b'", "/?$filter=a eq 'b'"),
            (
                "/?$filter=({/v}) and c",
                "a eq b",
                "/?$filter=(a eq b) and c",
            ),
            (
                "/?$filter=a in ({/v})",
                "1, 'b,)'",
                "/?$filter=a in (1, 'b,)')",
            ),
            ("/?filter=a:{/v}", "b c", "/?filter=a:b c"),
            ("/St Olav's/p('{/v}')", "a'b", "/St Olav's/p('a''b')"),
            (
                r#"/?$search="it's {/v}""#,
                r#"'\""#,
                r#"/?$search="it's '\\\"""#,
            ),
        ] {
            let url = render(&format!("https://a{text}"), value).unwrap();
            assert_eq!(decode(&url[Position::BeforePath..]), expected);
        }
        for query in [
            "%24filter=id eq {/v}",
            "filter=id eq {/v}",
            "$apply=filter({/v} lt a)",
            "$filter=contains(a,{/v})",
            "$filter=a in ({/v})",
        ] {
            for value in ["1 or true", "'a' or 'b'", "1)", "'a"] {
                let refused = render(&format!("https://a/?{query}"), value).unwrap_err();
                assert!(
                    refused.message().contains("single quotes"),
                    "{query} {value}"
                );
            }
        }
    }

    #[test]
    fn every_form_of_credentials_is_sent_and_masked() {
        let payload = Bytes::from(r#"{"v": "x"}"#);
        for user in ["key", "me:pw", ":pw", "a%40b:p%40"] {
            let url = template(&format!("https://{user}@a:8/{{/v}}")).unwrap();
            let values = Values::new(&payload, None);
            let sent = url.render(&values).unwrap();
            assert_eq!(sent.as_str(), format!("https://{user}@a:8/x"));
            assert_eq!(
                url.render_masked(&values).unwrap(),
                "https://<secret>@a:8/x"
            );
        }
    }

    #[test]
    fn only_plain_words_of_a_setting_are_shown() {
        let setting = "https://a/api/v1/MyTopic/a-very-long-topic-name?q=word";
        let url = UrlTemplate::new(&[Part::Setting(setting.to_owned())]).unwrap();
        let shown = url.render_masked(&Values::new(&Bytes::new(), None));
        assert_eq!(
            shown.unwrap(),
            "https://a/api/v1/<secret>/<secret>?q=<secret>"
        );
    }

    #[test]
    fn text_that_the_parser_escapes_is_not_taken_for_a_secret() {
        let url = template("https://a/café/b c%21?city=São Paulo").unwrap();
        let shown = url.render_masked(&Values::new(&Bytes::new(), None));
        assert_eq!(
            shown.unwrap(),
            "https://a/caf%C3%A9/b%20c%21?city=S%C3%A3o%20Paulo"
        );
    }

    #[test]
    fn an_echo_of_the_url_keeps_no_secret() {
        let url = "https://user:PASSWORD123@a/payments/PATHSECRET1234567?code=QUERY%2BSE/CRET";
        let mut secrets = Secrets::default();
        template(url).unwrap().add_fixed_secrets(&mut secrets);
        let echo = r"/payments/PATHSECRET1234567 QUERY+SE/CRET QUERY+SE\/CRET QUERY\u002BSE/CRET QUERY%2BSE%2FCRET Basic dXNlcjpQQVNTV09SRDEyMw==";
        assert_eq!(
            secrets.mask(echo),
            "/payments/<secret> <secret> <secret> <secret> <secret> Basic <secret>"
        );
    }

    proptest! {
        #![proptest_config(crate::system::seeded(2000))]

        #[test]
        fn any_url_is_refused_or_keeps_its_meaning(text in r"https?://(a|é|1|[:@/?#&=%\[\].]|\{/v\}){0,10}") {
            if template(&text).is_ok() && let Ok(url) = render(&text, "x") {
                prop_assert_eq!(url, text.replace("{/v}", "x").parse().unwrap());
            }
        }

        #[test]
        fn a_value_arrives_whole_in_its_own_place_or_not_at_all(
            value in r"(\.|\.\.|%2e|%2F|[/\\?#@&=+;: \r\n\t\x00]|\PC){0,6}"
        ) {
            let Ok(url) = render("https://a/b/{/v}/c?q={/v}&r=1", &value) else {
                prop_assert!(value.is_empty() || value == "." || value.contains(".."));
                return Ok(());
            };
            let decode = |it| percent_decode_str(it).decode_utf8().unwrap();
            let segments: Vec<_> = url.path_segments().unwrap().map(decode).collect();
            prop_assert_eq!(segments, ["b", &value, "c"]);
            let pairs: Vec<_> = url.query_pairs().collect();
            prop_assert_eq!(pairs, [("q".into(), (&value).into()), ("r".into(), "1".into())]);
            prop_assert_eq!((url.authority(), url.fragment()), ("a", None));
        }
    }
}
