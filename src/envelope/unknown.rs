//! Keeps the fields that a later release adds to an envelope, so that a rollback loses nothing.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};
use serde_ignored::Path;
use serde_json::value::RawValue;

use crate::text::ascii_json_size;

/// The fields of a JSON object that this release does not know. Each value keeps its exact text.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(transparent)]
pub(crate) struct UnknownFields(BTreeMap<String, Box<RawValue>>);

impl UnknownFields {
    pub(super) fn remove(&mut self, name: &str) -> Option<Box<RawValue>> {
        self.0.remove(name)
    }

    /// Returns the most bytes that the fields add to an envelope, under either message encoding.
    pub(super) fn size(&self) -> usize {
        if self.0.is_empty() {
            return 0;
        }
        ascii_json_size(self)
    }

    fn iter(&self) -> impl Iterator<Item = (&String, &str)> {
        self.0.iter().map(|(name, value)| (name, value.get()))
    }
}

impl PartialEq for UnknownFields {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Eq for UnknownFields {}

/// A JSON object, split into a `T` and the fields that `T` does not have.
#[derive(Serialize)]
pub(crate) struct WithUnknown<T> {
    #[serde(flatten)]
    pub(crate) known: T,
    #[serde(flatten)]
    pub(crate) unknown: UnknownFields,
}

impl<T: DeserializeOwned> WithUnknown<T> {
    /// Parses `json`, which must be one valid JSON value.
    ///
    /// `#[serde(flatten)]` cannot do this job, because it rounds large numbers.
    pub(crate) fn parse(json: &str) -> serde_json::Result<Self> {
        let mut ignored = BTreeSet::new();
        let mut deserializer = serde_json::Deserializer::from_str(json);
        let known = serde_ignored::deserialize(&mut deserializer, |path| {
            if let Path::Map {
                parent: Path::Root,
                key,
            } = path
            {
                ignored.insert(key);
            }
        })?;
        let mut unknown = UnknownFields::default();
        if !ignored.is_empty() {
            unknown.0 = serde_json::from_str(json)?;
            unknown.0.retain(|name, _| ignored.contains(name));
        }
        Ok(Self { known, unknown })
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for WithUnknown<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Box::<RawValue>::deserialize(deserializer)?;
        Self::parse(json.get()).map_err(D::Error::custom)
    }
}
