//! Turns a Service Bus message's properties into request headers.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use mime::Mime;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::envelope::{Properties, PropertyName};

/// The ASCII characters that are percent-encoded, so that a value stays one line and can be decoded.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// Adds the message's `ContentType`, unless `headers` has one, and each `selected` property that the
/// message has. Such a property replaces a fixed header of the same name.
pub(super) fn add_headers(
    headers: &mut HeaderMap,
    selected: &[(HeaderName, PropertyName)],
    properties: &Properties,
) {
    if let Some(value) = properties.content_type().and_then(media_type) {
        headers.entry(CONTENT_TYPE).or_insert(value);
    }
    for (header, property) in selected {
        if let Some(text) = property.text(properties)
            && let Ok(value) = utf8_percent_encode(&text, ESCAPED).to_string().try_into()
        {
            headers.insert(header, value);
        }
    }
}

/// A `ContentType` is free text, and an API would reject what is not a media type.
fn media_type(text: &str) -> Option<HeaderValue> {
    let text = text.trim();
    let parsed: Mime = text.parse().ok()?;
    let is_complete = text.is_ascii() && !parsed.subtype().as_str().is_empty();
    HeaderValue::try_from(text).ok().filter(|_| is_complete)
}
