//! Text with placeholders such as `{/order/id}`, whose values are escaped for their place.

use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use super::syntax::Syntax;
use crate::envelope::{Field, Values};
use crate::redact::{MASK, Secrets, is_credential_name};
use crate::step::Failure;

/// The most bytes in an escaped value. Few servers accept a longer request line or header.
pub(super) const MAX_VALUE: usize = 8 * 1024;

/// Everything but RFC 3986's unreserved characters.
const NOT_IN_URL: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// The ASCII characters that are percent-encoded, so that a value stays one line and can be decoded.
pub(super) const NOT_IN_HEADER: &AsciiSet = &CONTROLS.add(b'%');

/// A part of a value in host.json.
#[derive(Clone)]
pub(crate) enum Part {
    Text(String),
    /// The value of an app setting.
    Setting(String),
    Placeholder(Field),
}

impl Part {
    /// Splits text at its placeholders. Only `{/` starts one, so any other brace stays text.
    pub(crate) fn split(mut text: &str) -> Result<Vec<Self>, &'static str> {
        let mut parts = Vec::new();
        while let Some(start) = text.find("{/") {
            let (pointer, rest) = text[start + 1..]
                .split_once('}')
                .filter(|(pointer, _)| !pointer.contains('{'))
                .ok_or("a } at the end of each placeholder, as in {/order/id}")?;
            parts.push(Self::Text(text[..start].to_owned()));
            parts.push(Self::Placeholder(pointer.parse()?));
            text = rest;
        }
        parts.push(Self::Text(text.to_owned()));
        Ok(parts)
    }
}

/// Where in a request a value goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Path(Syntax),
    Query(Syntax),
    Header,
}

impl Place {
    /// Returns the escaped value, or the rest of the sentence "the value at /order/id …".
    fn escape(self, value: &str) -> Result<String, String> {
        if let Self::Path(syntax) = self {
            if value.is_empty() && syntax != Syntax::Quoted {
                return Err("is empty, which would change the path's meaning".into());
            }
            // Some gateways decode an escaped slash before they resolve the dots.
            if value.split(['/', '\\']).any(|segment| segment == "..") {
                return Err("contains `..`, which would climb the path".into());
            }
        }
        let escaped = match self {
            Self::Path(syntax) | Self::Query(syntax) => {
                utf8_percent_encode(&syntax.escape(value)?, NOT_IN_URL).to_string()
            }
            Self::Header => utf8_percent_encode(value, NOT_IN_HEADER).to_string(),
        };
        if escaped.len() > MAX_VALUE {
            return Err(format!("is over {MAX_VALUE} bytes when it is escaped"));
        }
        Ok(escaped)
    }
}

/// Whether rendered text is for sending or for showing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Secrecy {
    Revealed,
    Masked,
}

#[derive(Default)]
pub(super) struct Template(Vec<Piece>);

struct Piece {
    content: Content,
    is_secret: bool,
}

enum Content {
    Text(String),
    Value(Field, Place),
}

impl Template {
    pub(super) fn push_text(&mut self, text: &str, is_secret: bool) {
        if !text.is_empty() {
            let content = Content::Text(text.to_owned());
            self.0.push(Piece { content, is_secret });
        }
    }

    pub(super) fn push_value(&mut self, field: Field, place: Place, is_secret: bool) {
        self.0.push(Piece {
            is_secret: is_secret || is_credential_name(&field.to_string()),
            content: Content::Value(field, place),
        });
    }

    pub(super) fn has_placeholders(&self) -> bool {
        (self.0.iter()).any(|piece| matches!(piece.content, Content::Value(..)))
    }

    pub(super) fn render(&self, values: &Values<'_>, secrecy: Secrecy) -> Result<String, Failure> {
        let mut rendered = String::new();
        for Piece { content, is_secret } in &self.0 {
            match content {
                _ if *is_secret && secrecy == Secrecy::Masked => rendered += MASK,
                Content::Text(text) => rendered += text,
                Content::Value(field, place) => {
                    let value = values.text(field).map_err(|why| invalid(field, why))?;
                    rendered += &place.escape(&value).map_err(|why| invalid(field, why))?;
                }
            }
        }
        Ok(rendered)
    }

    /// Returns the text that is the same for every message and is a secret.
    pub(super) fn secret_text(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|piece| match &piece.content {
            Content::Text(text) if piece.is_secret => Some(text.as_str()),
            _ => None,
        })
    }

    /// Adds the message's values that are secrets.
    pub(super) fn add_secret_values(&self, values: &Values<'_>, secrets: &mut Secrets) {
        for piece in self.0.iter().filter(|piece| piece.is_secret) {
            if let Content::Value(field, place) = &piece.content
                && let Ok(value) = values.text(field)
            {
                secrets.add(&value);
                secrets.add(&place.escape(&value).unwrap_or_default());
            }
        }
    }
}

/// The kind of the failure for a message that lacks a value that its request needs.
const INVALID_PAYLOAD: &str = "invalid_payload";

pub(super) fn invalid_payload(message: impl fmt::Display) -> Failure {
    Failure::permanent(INVALID_PAYLOAD, message)
}

/// Returns the failure for an unusable value. It never quotes the value, which may be a secret.
pub(super) fn invalid(field: &Field, problem: impl fmt::Display) -> Failure {
    invalid_payload(format!("the value at {field} {problem}"))
}
