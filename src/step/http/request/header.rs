//! A configured header, whose value can have placeholders.

use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderName, HeaderValue};

use crate::envelope::Values;
use crate::step::Failure;
use crate::step::http::template::{Part, Place, Secrecy, Template, invalid_payload};
use crate::util::redact::looks_like_token;
use crate::util::secrets::{Secrets, is_credential_name};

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
                            is_credential || (name != CONTENT_TYPE && looks_like_token(word));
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
                    secrets.add(word);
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

/// Returns whether a word only says what kind of credential follows it.
fn is_scheme(word: &str) -> bool {
    ["apikey", "basic", "bearer", "token"]
        .iter()
        .any(|scheme| scheme.eq_ignore_ascii_case(word))
}
