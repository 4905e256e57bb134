//! Parses a route's parameters from its query string and its JSON body.
//!
//! An unknown, empty or repeated parameter is rejected, because ignoring it would widen the
//! selection.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;

use crate::operations::{
    Error, Pace, Replay, Selector, View, parse_reason, parse_state, parse_time,
};

use crate::envelope::Key;
use crate::flow::parse_pause;
use crate::policy::Rate;
use crate::text::{has_thousands_separator, parse_number};

/// The query parameters that belong to the Functions host, and are ignored here.
const HOST_PARAMETERS: [&str; 2] = ["code", "clientid"];

/// The parameters that a query string can repeat, or separate by commas.
const LISTS: [&str; 2] = ["ids", "refs"];

/// A request's parameters. Each one is removed when it is read.
pub(super) struct Parameters {
    /// The original name and value of each parameter that has not been read, by lowercase name.
    unread: BTreeMap<String, (String, Value)>,
    /// The names that the route accepts.
    known: Vec<&'static str>,
}

impl Parameters {
    pub(super) fn new(query: &str, body: Option<&[u8]>) -> Result<Self, Error> {
        let mut parameters = Self {
            unread: BTreeMap::new(),
            known: Vec::new(),
        };
        let mut lists: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            if let Some(list) = LISTS.into_iter().find(|it| name.eq_ignore_ascii_case(it)) {
                let items = value.split(',').map(Value::from);
                lists.entry(list).or_default().extend(items);
            } else if !HOST_PARAMETERS.contains(&name.to_ascii_lowercase().as_str()) {
                parameters.add(name.into_owned(), value.into())?;
            }
        }
        for (name, items) in lists {
            parameters.add(name.to_owned(), items.into())?;
        }
        if let Some(body) = body {
            for (name, value) in parse_fields(body)? {
                parameters.add(name, value)?;
            }
        }
        Ok(parameters)
    }

    pub(super) fn selector(&mut self, view: View) -> Result<Selector, Error> {
        let parse_limit = |text: &str| {
            parse_number(text)
                .filter(|&limit| limit > 0)
                .ok_or("write a whole number of 1 or more".to_owned())
        };
        Ok(Selector {
            ids: self.take("ids", |value| parse_list(value, "ids", Ok))?,
            refs: self.take("refs", |value| parse_list(value, "refs", |it| it.parse()))?,
            standing: match view {
                View::Parked => self.scalar("reason", parse_reason)?,
                View::Waiting => self.scalar("state", parse_state)?,
            },
            kind: self.take("kind", parse_text)?,
            key: self.key()?,
            contains: self.take("contains", parse_text)?,
            search: self.take("search", parse_text)?.map(Into::into),
            since: self.scalar("since", parse_time)?,
            until: self.scalar("until", parse_time)?,
            limit: self.scalar("limit", parse_limit)?,
            cursor: self.scalar("cursor", str::parse)?,
            all: self.flag("all")?.unwrap_or(false),
        })
    }

    pub(super) fn id(&mut self) -> Result<String, Error> {
        let fix = "`id` is missing; pass a message's id, or its value at historyIndex";
        (self.take("id", parse_text)?).ok_or_else(|| Error::Invalid(fix.to_owned()))
    }

    /// Reads a key. The one that lists show as `null` is that, or the empty string in a query.
    pub(super) fn key(&mut self) -> Result<Option<Key>, Error> {
        self.take("key", |value| {
            let text = match value {
                Value::Null => String::new(),
                Value::String(text) => text,
                Value::Number(number) if !number.is_f64() => number.to_string(),
                _ => return Err("write it as a string, as the list of keys has it".to_owned()),
            };
            Key::new(&text).map_err(|error| error.to_string())
        })
    }

    pub(super) fn replay(&mut self) -> Result<Replay, Error> {
        let parse_payload = |value| match value {
            Value::String(text) => Ok(text.into()),
            _ => Err("write it as a string".to_owned()),
        };
        Ok(Replay {
            dry_run: self.dry_run()?,
            pace: self.pace()?,
            payload: self.take("payload", parse_payload)?,
        })
    }

    pub(super) fn dry_run(&mut self) -> Result<bool, Error> {
        Ok(self.flag("dryRun")?.unwrap_or(false))
    }

    pub(super) fn pace(&mut self) -> Result<Pace, Error> {
        Ok(Pace {
            rate: self.scalar("ratePerSecond", Rate::parse_per_second)?,
            start_at: self.scalar("startAt", parse_time)?,
        })
    }

    pub(super) fn pause_duration(&mut self) -> Result<Option<Duration>, Error> {
        self.scalar("for", parse_pause)
    }

    pub(super) fn flag(&mut self, name: &'static str) -> Result<Option<bool>, Error> {
        self.scalar(name, |text| {
            text.to_ascii_lowercase()
                .parse()
                .map_err(|_| "write true or false".to_owned())
        })
    }

    /// Fails if the request has a parameter that the route did not read.
    pub(super) fn finish(self) -> Result<(), Error> {
        match self.unread.into_values().next() {
            Some((name, _)) if self.known.is_empty() => Err(Error::Invalid(format!(
                "unknown parameter `{name}`; this route has no parameters"
            ))),
            Some((name, _)) => Err(Error::Invalid(format!(
                "unknown parameter `{name}`; this route accepts: {}",
                self.known.join(", ")
            ))),
            None => Ok(()),
        }
    }

    fn add(&mut self, name: String, value: Value) -> Result<(), Error> {
        match self.unread.insert(name.to_ascii_lowercase(), (name, value)) {
            Some((name, _)) => Err(Error::Invalid(format!(
                "`{name}` is specified twice; remove one"
            ))),
            None => Ok(()),
        }
    }

    fn take<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(Value) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        self.known.push(name);
        let Some((_, value)) = self.unread.remove(&name.to_ascii_lowercase()) else {
            return Ok(None);
        };
        read(value)
            .map(Some)
            .map_err(|fix| Error::Invalid(format!("`{name}` is invalid; {fix}")))
    }

    /// Parses a value from its text form, because a query string contains only text.
    fn scalar<T>(
        &mut self,
        name: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        self.take(name, |value| match value {
            Value::String(text) => parse(&text),
            // The trailing zero keeps 1.234 from looking as if it had a thousands separator.
            Value::Number(number) if has_thousands_separator(&number.to_string()) => {
                parse(&format!("{number}0"))
            }
            other => parse(&other.to_string()),
        })
    }
}

fn parse_text(value: Value) -> Result<String, String> {
    match value {
        Value::String(text) if !text.is_empty() => Ok(text),
        _ => Err("write a non-empty string".to_owned()),
    }
}

fn parse_list<T: Ord>(
    value: Value,
    noun: &str,
    parse: impl Fn(String) -> Result<T, String>,
) -> Result<BTreeSet<T>, String> {
    match value {
        Value::Array(items) if !items.is_empty() => {
            items.into_iter().map(|it| parse(parse_text(it)?)).collect()
        }
        _ => Err(format!("write a non-empty list of {noun}")),
    }
}

/// Returns a JSON object's fields, including repeated ones.
fn parse_fields(body: &[u8]) -> Result<Vec<(String, Value)>, Error> {
    struct Fields;

    impl<'de> Visitor<'de> for Fields {
        type Value = Vec<(String, Value)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let mut fields = Vec::new();
            while let Some(field) = map.next_entry()? {
                fields.push(field);
            }
            Ok(fields)
        }
    }

    let invalid = |error: serde_json::Error| {
        Error::Invalid(format!(
            r#"the body must be a JSON object, such as {{"all": true}}: {error}"#
        ))
    };
    let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body);
    let mut json = serde_json::Deserializer::from_slice(body);
    let fields = json.deserialize_map(Fields).map_err(invalid)?;
    json.end().map_err(invalid)?;
    Ok(fields)
}
