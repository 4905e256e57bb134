//! A route's parameters, from its query and its JSON body.
//!
//! Whatever is unknown, empty or given twice is refused, as ignoring it would widen the selection.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;

use super::{Error, Replay, Selector, parse_rate, parse_reason, parse_time};

use crate::util::text::parse_number;

/// The host's own parameters, which arrive with ours.
const HOSTS: [&str; 2] = ["code", "clientid"];

/// The parameters that have not been read yet, by their names in lower case.
pub(super) struct Parameters {
    given: BTreeMap<String, (String, Value)>,
    known: Vec<&'static str>,
}

impl Parameters {
    pub(super) fn new(query: &str, body: Option<&[u8]>) -> Result<Self, Error> {
        let mut parameters = Self {
            given: BTreeMap::new(),
            known: Vec::new(),
        };
        let mut ids = Vec::new();
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            if name.eq_ignore_ascii_case("ids") {
                ids.extend(value.split(',').map(Value::from));
            } else if !HOSTS.contains(&name.to_ascii_lowercase().as_str()) {
                parameters.add(name.into_owned(), value.into())?;
            }
        }
        if !ids.is_empty() {
            parameters.add("ids".to_owned(), ids.into())?;
        }
        for (name, value) in body.map(fields).transpose()?.unwrap_or_default() {
            parameters.add(name, value)?;
        }
        Ok(parameters)
    }

    pub(super) fn selector(&mut self) -> Result<Selector, Error> {
        let limit = |text: &str| {
            parse_number(text)
                .filter(|&limit| limit > 0)
                .ok_or("write a whole number of 1 or more".to_owned())
        };
        Ok(Selector {
            ids: self.take("ids", ids)?,
            reason: self.scalar("reason", parse_reason)?,
            kind: self.take("kind", text)?,
            contains: self.take("contains", text)?,
            since: self.scalar("since", parse_time)?,
            until: self.scalar("until", parse_time)?,
            limit: self.scalar("limit", limit)?,
            cursor: self.scalar("cursor", str::parse)?,
            all: self.flag("all")?.unwrap_or(false),
        })
    }

    pub(super) fn replay(&mut self) -> Result<Replay, Error> {
        let payload = |value| match value {
            Value::String(text) => Ok(text.into()),
            _ => Err("write it as a string".to_owned()),
        };
        Ok(Replay {
            dry_run: self.flag("dryRun")?.unwrap_or(false),
            rate_per_second: self.scalar("ratePerSecond", parse_rate)?,
            start_at: self.scalar("startAt", parse_time)?,
            payload: self.take("payload", payload)?,
        })
    }

    pub(super) fn flag(&mut self, name: &'static str) -> Result<Option<bool>, Error> {
        self.scalar(name, |text| {
            text.to_ascii_lowercase()
                .parse()
                .map_err(|_| "write true or false".to_owned())
        })
    }

    /// Refuses any parameter that was not asked for.
    pub(super) fn finish(self) -> Result<(), Error> {
        match self.given.into_values().next() {
            Some((name, _)) => Err(Error::Invalid(format!(
                "unknown parameter `{name}`; this route takes: {}",
                self.known.join(", ")
            ))),
            None => Ok(()),
        }
    }

    fn add(&mut self, name: String, value: Value) -> Result<(), Error> {
        match self.given.insert(name.to_ascii_lowercase(), (name, value)) {
            Some((name, _)) => Err(Error::Invalid(format!("`{name}` is given twice; keep one"))),
            None => Ok(()),
        }
    }

    fn take<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(Value) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        self.known.push(name);
        let value = self
            .given
            .remove(&name.to_ascii_lowercase())
            .map(|(_, value)| read(value));
        value
            .transpose()
            .map_err(|fix| Error::Invalid(format!("`{name}` cannot be read; {fix}")))
    }

    /// Reads a value from its text, which is all that a query has.
    fn scalar<T>(
        &mut self,
        name: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        self.take(name, |value| match value {
            Value::String(text) => parse(&text),
            other => parse(&other.to_string()),
        })
    }
}

fn text(value: Value) -> Result<String, String> {
    match value {
        Value::String(text) if !text.is_empty() => Ok(text),
        _ => Err("write text that is not empty".to_owned()),
    }
}

fn ids(value: Value) -> Result<BTreeSet<String>, String> {
    match value {
        Value::Array(ids) if !ids.is_empty() => ids.into_iter().map(text).collect(),
        _ => Err("write a list of ids that is not empty".to_owned()),
    }
}

/// A JSON object's fields, repeated ones included.
fn fields(body: &[u8]) -> Result<Vec<(String, Value)>, Error> {
    struct Fields;

    impl<'de> Visitor<'de> for Fields {
        type Value = Vec<(String, Value)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }

    let mut json = serde_json::Deserializer::from_slice(
        body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body),
    );
    let fields = json
        .deserialize_map(Fields)
        .and_then(|fields| json.end().map(|()| fields));
    fields.map_err(|error| {
        Error::Invalid(format!(
            r#"the body must be a JSON object, such as {{"all": true}}: {error}"#
        ))
    })
}
