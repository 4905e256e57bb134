//! Reads the limits of a function and of its keys, and where a key comes from.

use super::order;
use super::requeue::Options;
use crate::config::reader::Reader;
use crate::config::reader::values::{count, flag, number, positive_duration};
use crate::config::source::document::Node;
use crate::engine::KeySource;
use crate::envelope::Key;
use crate::policy::{BreakerPolicy, Limits, PerKey};

const LIMITS: [&str; 4] = ["breaker", "rateLimit", "adaptiveRate", "concurrencyLimit"];
const OVERRIDES: &str = "overrides";

/// Reads the limits among the keys of a function, of `perKey` or of an override.
pub(super) fn read(reader: &mut Reader<'_>, node: &Node) -> Limits {
    let slots = number(1..=Limits::MAX_CONCURRENCY, "a whole number from 1 to 1000");
    Limits {
        breaker: breaker(reader, node.get("breaker")),
        rate_limit: reader.value(node.get("rateLimit"), str::parse),
        adaptive_rate: reader.value(node.get("adaptiveRate"), flag) == Some(true),
        concurrency_limit: reader.value(node.get("concurrencyLimit"), slots),
    }
}

pub(super) fn per_key(reader: &mut Reader<'_>, node: Option<&Node>) -> PerKey {
    let Some(node) = reader.object(node, &[&LIMITS[..], &order::KEYS, &[OVERRIDES]].concat())
    else {
        return PerKey::default();
    };
    let mut per_key = PerKey {
        default: read(reader, node),
        ..PerKey::default()
    };
    let mut default = node.clone();
    default.set(&[OVERRIDES], Node::default());
    let overrides = reader.any_object(node.get(OVERRIDES));
    for (name, own) in overrides.into_iter().flat_map(Node::present_entries) {
        let Some(own) = reader.object(Some(own), &LIMITS) else {
            continue;
        };
        let mut merged = default.clone();
        merged.merge(own);
        let limits = read(reader, &merged);
        match name.parse::<Key>() {
            Ok(key) => drop(per_key.overrides.insert(key.as_str().to_owned(), limits)),
            Err(error) => reader
                .errors
                .push(own.error(error.to_string(), "shorten it")),
        }
    }
    per_key
}

/// Returns `keyFrom`. With `perKey`, the default is the receiver at `urlFrom`.
pub(super) fn key_source(reader: &mut Reader<'_>, node: &Node) -> Option<KeySource> {
    if let Some(key_from) = node.get("keyFrom") {
        return reader
            .value(Some(key_from), str::parse)
            .map(KeySource::Value);
    }
    node.get("perKey")?;
    (reader.value(node.at("http.urlFrom"), str::parse)).map(KeySource::Receiver)
}

/// Checks a function's keys, once they are merged with the defaults.
pub(super) fn check(reader: &mut Reader<'_>, Options { keys, intake, .. }: &Options) {
    let Some(per_key) = keys.get("perKey") else {
        return;
    };
    if let (Some(KeySource::Receiver(_)), Some(overrides)) =
        (&intake.key_from, per_key.get(OVERRIDES))
    {
        for (_, node) in overrides
            .present_entries()
            .filter(|(name, _)| !is_receiver(name))
        {
            reader.errors.push(node.error(
                "no message can have this key, because a key is the host and port at urlFrom",
                r#"write it in lower case with its port, as in "hooks.example.com:443", or add keyFrom"#,
            ));
        }
    }
}

fn is_receiver(name: &str) -> bool {
    let is_host = |host: &str| !host.contains(|c: char| c == '/' || c.is_uppercase());
    let parts = name.rsplit_once(':');
    name == "null" || parts.is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok())
}

fn breaker(reader: &mut Reader<'_>, node: Option<&Node>) -> Option<BreakerPolicy> {
    let node = reader.object(node, &["failures", "openFor"])?;
    let default = BreakerPolicy::default();
    Some(BreakerPolicy {
        failures: reader
            .value(node.get("failures"), count)
            .unwrap_or(default.failures),
        open_for: reader
            .value(node.get("openFor"), positive_duration)
            .unwrap_or(default.open_for),
    })
}
