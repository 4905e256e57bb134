//! A configured header, whose value can have placeholders.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderName, HeaderValue};

use crate::envelope::Values;
use crate::redact::{Secrets, is_credential_name, looks_random};
use crate::step::Failure;
use crate::step::http::template::{Part, Place, Secrecy, Template, invalid_payload};

pub(crate) struct HeaderTemplate {
    name: HeaderName,
    /// The value without its placeholders.
    fixed: HeaderValue,
    template: Template,
}

impl HeaderTemplate {
    /// The error describes the expected value.
    pub(crate) fn new(name: HeaderName, parts: &[Part]) -> Result<Self, &'static str> {
        let is_credential = is_credential_name(name.as_str());
        let mut fixed = String::new();
        let mut template = Template::default();
        for part in parts {
            match part {
                Part::Text(text) => {
                    fixed += text;
                    for word in text.split_inclusive(' ') {
                        let (word, space) = word.split_at(word.trim_end().len());
                        let is_secret =
                            is_credential || (name != CONTENT_TYPE && looks_random(word));
                        template.push_text(word, is_secret && !is_scheme(word));
                        template.push_text(space, false);
                    }
                }
                Part::Setting(text) => {
                    fixed += text;
                    template.push_text(text, true);
                }
                Part::Placeholder(_) if name == HOST => {
                    return Err("a fixed host, because a message must not choose it");
                }
                Part::Placeholder(field) => {
                    template.push_value(field.clone(), Place::Header, is_credential);
                }
            }
        }
        if !fixed.is_ascii() {
            return Err(
                "only ASCII, because servers disagree on other characters in a header; if the API \
                        decodes percent-encoding, write Malmö as Malm%%C3%%B6",
            );
        }
        let mut fixed =
            HeaderValue::try_from(fixed).map_err(|_| "a single line without control characters")?;
        fixed.set_sensitive(true);
        Ok(Self {
            name,
            fixed,
            template,
        })
    }

    pub(crate) fn name(&self) -> &HeaderName {
        &self.name
    }

    /// Returns the value, if it is the same for every message.
    pub(crate) fn fixed_value(&self) -> Option<&HeaderValue> {
        (!self.template.has_placeholders()).then_some(&self.fixed)
    }

    pub(super) fn render(&self, values: &Values<'_>) -> Result<HeaderValue, Failure> {
        match self.fixed_value() {
            Some(value) => Ok(value.clone()),
            None => (self.template.render(values, Secrecy::Revealed)?.try_into())
                .map_err(|_| invalid_payload(format!("the header {} is not valid", self.name))),
        }
    }

    pub(in crate::step::http) fn render_masked(
        &self,
        values: &Values<'_>,
    ) -> Result<String, Failure> {
        self.template.render(values, Secrecy::Masked)
    }

    pub(super) fn add_fixed_secrets(&self, secrets: &mut Secrets) {
        if self.name == CONTENT_TYPE {
            return;
        }
        let is_credential = is_credential_name(self.name.as_str());
        let fixed = String::from_utf8_lossy(self.fixed.as_bytes());
        for text in self.template.secret_text().chain([&*fixed]) {
            for word in text.split_whitespace().filter(|word| !is_scheme(word)) {
                if is_credential {
                    add_credential(word, secrets);
                } else {
                    secrets.add_guess(word);
                }
            }
        }
    }

    pub(super) fn add_secret_values(&self, values: &Values<'_>, secrets: &mut Secrets) {
        self.template.add_secret_values(values, secrets);
    }
}

/// Adds a credential, and the parts of it that a server could repeat alone: the value of a cookie or
/// a parameter, and the password of Basic authentication.
fn add_credential(word: &str, secrets: &mut Secrets) {
    secrets.add(word);
    for (_, value) in word.split([';', ',']).filter_map(|it| it.split_once('=')) {
        secrets.add_guess(value.trim_matches('"'));
    }
    if let Ok(decoded) = BASE64_STANDARD.decode(word)
        && let Some((user, password)) = String::from_utf8_lossy(&decoded).split_once(':')
    {
        // Without a password, the user name is the key.
        secrets.add(if password.is_empty() { user } else { password });
    }
}

/// Returns whether a word only says what kind of credential follows it.
fn is_scheme(word: &str) -> bool {
    ["apikey", "basic", "bearer", "token"]
        .iter()
        .any(|scheme| scheme.eq_ignore_ascii_case(word))
}

#[cfg(test)]
mod tests {
    use http::header::{AUTHORIZATION, COOKIE};

    use super::*;

    #[test]
    fn a_part_of_a_credential_is_masked_when_it_is_echoed_alone() {
        for (name, value) in [
            (COOKIE, "lang=en; sid=hunter2-pw; a=b"),
            (AUTHORIZATION, r#"Token token="hunter2-pw", a=b"#),
            (AUTHORIZATION, "Basic bWU6aHVudGVyMi1wdw=="),
            (AUTHORIZATION, "Basic aHVudGVyMi1wdzo="),
        ] {
            let mut secrets = Secrets::default();
            let header = HeaderTemplate::new(name, &[Part::Setting(value.to_owned())]);
            header.unwrap().add_fixed_secrets(&mut secrets);
            assert_eq!(secrets.mask("bad hunter2-pw"), "bad <secret>", "{value}");
        }
    }
}
