//! Turns a Service Bus message's properties into request headers.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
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
    // The ContentType is free text, and an API would reject what is not a media type.
    if let Some(text) = properties
        .content_type()
        .filter(|it| it.is_ascii() && it.contains('/'))
        && let Ok(value) = HeaderValue::try_from(text.trim())
    {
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
