//! Reads `signingSecret`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::Node;
use crate::step::http::{Part, SigningSecret};

const SETTING: &str = "setting";

pub(super) fn read(reader: &mut Reader<'_>, node: Option<&Node>) -> Vec<SigningSecret> {
    // A list from app settings is an object too, whose keys are numbers.
    let is_named = |node: &&Node| {
        node.entries()
            .iter()
            .any(|(key, _)| key.parse::<usize>().is_err())
    };
    let items = match node.filter(is_named) {
        Some(one) => Some(vec![one]),
        None => reader.one_or_more(node, "add a secret, or remove signingSecret"),
    };
    let read_item = |item: &Node| {
        if item.is_object() {
            named(reader, item)
        } else {
            reader.secret(Some(item), key).map(SigningSecret::Fixed)
        }
    };
    items.into_iter().flatten().filter_map(read_item).collect()
}

fn named(reader: &mut Reader<'_>, node: &Node) -> Option<SigningSecret> {
    reader.object(Some(node), &[SETTING]);
    let name = reader.required(
        node,
        SETTING,
        r#"add "setting": "WEBHOOK_SECRET_{/tenant}""#,
    );
    let (prefix, name) = reader.secret(name, name_with_prefix)?;
    let settings = reader
        .settings
        .iter()
        .filter(|(name, _)| name.starts_with(&prefix));
    let settings = settings
        .map(|(name, value)| (name.clone(), keys(value)))
        .collect();
    Some(SigningSecret::Named { name, settings })
}

fn name_with_prefix(text: &str) -> Parsed<(String, Vec<Part>)> {
    let parts = Part::split(text)?;
    match parts.as_slice() {
        [Part::Text(prefix), Part::Placeholder(_), ..] if !prefix.is_empty() => {
            Ok((prefix.clone(), parts))
        }
        _ => Err(
            "a fixed prefix and then a placeholder, as in WEBHOOK_SECRET_{/tenant}, so that a \
             message cannot choose any other setting",
        ),
    }
}

/// Parses a setting, which has several secrets while its receiver moves to a new one.
fn keys(secrets: &str) -> Option<Vec<Vec<u8>>> {
    let keys: Parsed<Vec<_>> = secrets.split_whitespace().map(key).collect();
    keys.ok().filter(|keys| !keys.is_empty())
}

fn key(secret: &str) -> Parsed<Vec<u8>> {
    let encoded = secret.strip_prefix("whsec_").unwrap_or(secret);
    match BASE64_STANDARD.decode(encoded) {
        Ok(key) if !key.is_empty() => Ok(key),
        _ => Err("`whsec_` followed by the key in base64"),
    }
}
