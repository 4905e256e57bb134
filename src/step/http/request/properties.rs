//! Turns a Service Bus message's properties into request headers.

use http::{HeaderMap, HeaderName, HeaderValue};
use mime::Mime;
use percent_encoding::utf8_percent_encode;

use crate::envelope::{Properties, PropertyName};
use crate::step::http::template::NOT_IN_HEADER;

/// Adds each `selected` property that the message has. It replaces a header of the same name.
pub(super) fn add_headers(
    headers: &mut HeaderMap,
    selected: &[(HeaderName, PropertyName)],
    properties: &Properties,
) {
    for (header, property) in selected {
        if let Some(text) = property.text(properties)
            && let Ok(value) = utf8_percent_encode(&text, NOT_IN_HEADER)
                .to_string()
                .try_into()
        {
            headers.insert(header, value);
        }
    }
}

/// A `ContentType` is free text, and an API would reject what is not a media type.
pub(super) fn content_type(properties: &Properties) -> Option<HeaderValue> {
    let text = properties.content_type()?.trim();
    let parsed: Mime = text.parse().ok()?;
    let is_complete = text.is_ascii() && !parsed.subtype().as_str().is_empty();
    HeaderValue::try_from(text).ok().filter(|_| is_complete)
}
