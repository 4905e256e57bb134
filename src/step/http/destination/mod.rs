//! Where a message is sent: to `url`, or to the address at `urlFrom` if that is allowed.

mod allowed_hosts;
mod connections;
mod guard;
mod url_template;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::Uri;
use percent_encoding::percent_decode_str;
use url::{Position, Url};

pub(crate) use self::allowed_hosts::AllowedHosts;
pub(super) use self::connections::{Connections, failure};
pub(crate) use self::url_template::UrlTemplate;
use super::template::{MAX_VALUE, invalid};
use crate::envelope::{Field, Values};
use crate::net::{is_secure, parse_url};
use crate::redact::{MASK, SHORTEST_TOKEN, Secrets, is_credential_name};
use crate::step::Failure;

pub(crate) enum Destination {
    Configured(UrlTemplate),
    FromMessage {
        field: Field,
        allowed: AllowedHosts,
        /// Whether the request has a token, which must not travel in the clear.
        needs_https: bool,
    },
}

impl Destination {
    pub(super) fn url(&self, values: &Values<'_>) -> Result<Url, Failure> {
        match self {
            Self::Configured(template) => template.render(values),
            Self::FromMessage {
                field,
                allowed,
                needs_https,
            } => {
                let text = values.text(field).map_err(|why| invalid(field, why))?;
                let url = parse_untrusted(&text).map_err(|why| invalid(field, why))?;
                allowed.reach(&url).map_err(|it| it.failure())?;
                if *needs_https && !is_secure(&url) {
                    return Err(invalid(field, "is not an https URL, which `auth` needs"));
                }
                Ok(url)
            }
        }
    }

    /// Returns `url`, which is this destination's for the message, without its secrets.
    pub(super) fn masked(&self, url: &Url, values: &Values<'_>) -> Result<String, Failure> {
        match self {
            Self::Configured(template) => template.render_masked(values),
            Self::FromMessage { .. } => Ok(only_origin(url)),
        }
    }

    /// Masks a customer's URL in the text of a body, where it stands as the payload has written it.
    pub(super) fn mask_in(&self, body: &str, url: &Url, values: &Values<'_>) -> String {
        if let Self::FromMessage { field, .. } = self
            && let Ok(written) = values.json(field)
        {
            let masked = format!("\"{}\"", only_origin(url));
            return body.replace(&*String::from_utf8_lossy(&written), &masked);
        }
        body.to_owned()
    }

    pub(super) fn add_fixed_secrets(&self, secrets: &mut Secrets) {
        if let Self::Configured(template) = self {
            template.add_fixed_secrets(secrets);
        }
    }

    /// Adds the secrets that the message has put into `url`.
    pub(super) fn add_message_secrets(
        &self,
        url: &Url,
        values: &Values<'_>,
        secrets: &mut Secrets,
    ) {
        match self {
            Self::Configured(template) => template.add_secret_values(values, secrets),
            // Nothing says which part of a customer's URL is the secret, so any part could be.
            Self::FromMessage { .. } => {
                secrets.add(&url[Position::BeforePath..Position::AfterQuery]);
                secrets.add(url.path());
                secrets.add(url.fragment().unwrap_or_default());
                for segment in url.path().split('/') {
                    secrets.add_guess(segment);
                }
                for pair in url.query().unwrap_or_default().split('&') {
                    secrets.add(pair);
                }
                add_url_secrets(url, secrets);
            }
        }
    }
}

fn only_origin(url: &Url) -> String {
    let is_bare = &url[Position::BeforePath..Position::AfterQuery] == "/";
    let origin = url.origin().ascii_serialization();
    format!("{origin}/{}", if is_bare { "" } else { MASK })
}

/// Returns the URL, or the rest of the sentence "the value at /callbackUrl …".
fn parse_untrusted(text: &str) -> Result<Url, String> {
    let text = text.trim();
    // The parser would drop a line break or a tab, and so join what a reader sees as separate.
    let url = parse_url(text)
        .filter(|_| !text.contains(char::is_control))
        .ok_or("is not an http or https URL")?;
    if url.as_str().len() > MAX_VALUE {
        return Err(format!("is over {MAX_VALUE} bytes when it is escaped"));
    }
    match url.as_str().parse::<Uri>() {
        Ok(_) => Ok(url),
        Err(_) => Err("has a character that a request's URL cannot contain".into()),
    }
}

/// Adds the parts of any URL that are commonly secrets.
fn add_url_secrets(url: &Url, secrets: &mut Secrets) {
    for pair in url.query().unwrap_or_default().split('&') {
        match pair.split_once('=') {
            Some((name, value)) if is_credential_name(name) => secrets.add(value),
            Some((_, value)) => secrets.add_guess(value),
            None => {}
        }
    }
    // A webhook's token is often in its path, but a word such as `payments` is not a token.
    for segment in url.path().split('/') {
        if segment.len() >= SHORTEST_TOKEN {
            secrets.add_guess(segment);
        }
    }
    if has_user(url) {
        let (user, password) = (url.username(), url.password().unwrap_or_default());
        let pair: Vec<u8> = percent_decode_str(&format!("{user}:{password}")).collect();
        secrets.add(&BASE64_STANDARD.encode(pair));
        // Without a password, the user name is the key.
        secrets.add(url.password().unwrap_or(user));
    }
}

/// Returns whether the URL has credentials, which are sent as `Authorization: Basic`.
pub(super) fn has_user(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}
