//! The `OData` forms of entities, their addresses and queries.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::storage::{Continuation, Cursor, ETag, Entity, Filter, Partition, Select};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');

#[derive(Deserialize)]
pub(super) struct Entities {
    pub(super) value: Vec<Properties>,
}

#[derive(Deserialize)]
pub(super) struct Properties(BTreeMap<String, Value>);

impl From<Properties> for Entity {
    fn from(Properties(all): Properties) -> Self {
        let mut entity = Self::default();
        for (name, value) in all {
            let Value::String(text) = value else { continue };
            match name.as_str() {
                "RowKey" => entity.key = text,
                "odata.etag" => entity.etag = Some(ETag(text)),
                "PartitionKey" | "Timestamp" => {}
                _ if name.contains("odata.") => {}
                _ => drop(entity.properties.insert(name, text)),
            }
        }
        entity
    }
}

pub(super) fn to_json(partition: &Partition, entity: &Entity) -> azure_core::Result<Bytes> {
    let mut all = BTreeMap::from([("PartitionKey", &partition.key), ("RowKey", &entity.key)]);
    all.extend((entity.properties.iter()).map(|(name, text)| (name.as_str(), text)));
    azure_core::to_json(&all)
}

pub(super) fn entity_path(Partition { table, key }: &Partition, row_key: &str) -> String {
    format!("{table}(PartitionKey='{key}',RowKey={})", literal(row_key))
}

pub(super) fn set_query(url: &mut Url, partition: &Partition, select: Select, from: &Cursor) {
    let mut clauses = vec![format!("PartitionKey eq '{}'", partition.key)];
    clauses.extend(match &from.start {
        Bound::Excluded(key) => Some(format!("RowKey gt {}", literal(key))),
        Bound::Included(key) => Some(format!("RowKey ge {}", literal(key))),
        Bound::Unbounded => None,
    });
    clauses.extend((from.end.as_ref()).map(|key| format!("RowKey lt {}", literal(key))));
    clauses.extend(from.filter.as_ref().map(clause));
    let projection = match select {
        Select::Rows(_) => "",
        Select::Keys(_) => "&$select=RowKey",
    };
    url.set_query(Some(&format!(
        "$filter={}&$top={}{projection}",
        clauses.join(" and "),
        select.page_size()
    )));
    if let Some(Continuation { partition, row }) = &from.continuation {
        url.query_pairs_mut()
            .append_pair("NextPartitionKey", partition)
            .extend_pairs(row.as_ref().map(|row| ("NextRowKey", row)));
    }
}

fn clause(filter: &Filter) -> String {
    match filter {
        Filter::Prefix {
            property,
            skipped,
            kept,
        } => prefix_clause(property, skipped, kept),
        Filter::Below { property, limit } => format!("{property} lt {}", literal(limit)),
    }
}

/// The service has no test for a prefix, so each one is a range.
fn prefix_clause(name: &str, skipped: &str, kept: &str) -> String {
    let range = |prefix: &str| {
        let mut end = prefix.to_owned();
        let after_last = end.pop().and_then(|last| (last..=char::MAX).nth(1));
        end.extend(after_last);
        (literal(prefix), literal(&end))
    };
    let ((skip_from, skip_to), (keep_from, keep_to)) = (range(skipped), range(kept));
    format!(
        "({name} lt {skip_from} or {name} ge {skip_to} \
         or ({name} ge {keep_from} and {name} lt {keep_to}))"
    )
}

/// Quotes `text` as a string literal, and percent-encodes it for use in a URL.
fn literal(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    format!("'{}'", utf8_percent_encode(&quoted, ESCAPED))
}
