//! Reads `headers` and `propertyHeaders`.

use http::header::{HOST, HeaderName};

use crate::config::reader::{Parsed, Piece, Reader};
use crate::config::source::document::Node;
use crate::envelope::PropertyName;
use crate::step::http::{HeaderTemplate, Part};

/// Headers that requeue sets for each message.
const RESERVED_HEADERS: &[&str] = &[
    "content-length",
    "transfer-encoding",
    "idempotency-key",
    "requeue-attempt",
];

pub(super) fn read(reader: &mut Reader<'_>, node: Option<&Node>) -> Vec<HeaderTemplate> {
    let entries = header_entries(reader, node).into_iter();
    let read = |(name, node)| reader.pieces(node, |it| HeaderTemplate::new(name, &parts(it)?));
    entries.filter_map(read).collect()
}

/// Finds the placeholders in host.json's own text.
pub(super) fn parts(pieces: &[Piece]) -> Parsed<Vec<Part>> {
    let mut parts = Vec::new();
    for piece in pieces {
        match piece {
            Piece::Written(text) => parts.extend(Part::split(text)?),
            Piece::Setting(value) => parts.push(Part::Setting(value.clone())),
        }
    }
    Ok(parts)
}

pub(super) fn read_properties(
    reader: &mut Reader<'_>,
    node: Option<&Node>,
) -> Vec<(HeaderName, PropertyName)> {
    let mut headers = Vec::new();
    for (header, node) in header_entries(reader, node) {
        if header == HOST {
            let problem = "a message must not choose the host that it is sent to";
            reader.errors.push(node.error(problem, "remove it"));
        } else if let Some(property) = reader.value(Some(node), str::parse) {
            headers.push((header, property));
        }
    }
    headers
}

/// Returns the entries of an object whose keys are header names, except those that are null.
fn header_entries<'n>(
    reader: &mut Reader<'_>,
    node: Option<&'n Node>,
) -> Vec<(HeaderName, &'n Node)> {
    let mut entries = Vec::new();
    let Some(node) = reader.any_object(node) else {
        return entries;
    };
    for (name, entry) in node.entries() {
        match HeaderName::try_from(name) {
            Err(_) => reader.errors.push(entry.error(
                "this is not a valid header name",
                "use only the letters a to z, digits and dashes",
            )),
            Ok(name) if RESERVED_HEADERS.contains(&name.as_str()) => {
                reader
                    .errors
                    .push(entry.error("requeue sets this header itself", "remove it"));
            }
            Ok(header) => entries.extend(node.get(name).map(|value| (header, value))),
        }
    }
    entries
}
