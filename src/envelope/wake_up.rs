//! The wake-up: a message that carries no payload, and that drives probing and release.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Key, ReleasedAs, top_level_keys};
use crate::storage::{Encoding, TableName};
use crate::time::Time;

/// This is a stored format. It has no `v`, so a release that does not know it parks it as
/// unreadable instead of passing it to a step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct WakeUp {
    pub(crate) id: Uuid,
    /// The table with the held messages. It stays known here if `stateTable` is removed.
    pub(crate) table: TableName,
    /// The key whose own held messages it is for. Without one, it is for the function's.
    #[serde(
        default,
        deserialize_with = "super::read::lenient",
        skip_serializing_if = "Option::is_none"
    )]
    pub(crate) key: Option<Key>,
    /// Whether it is instead for that key's ordered messages, which it runs.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub(crate) ordered: bool,
    /// Set on such a wake-up if it has been held in the place of the key's first message.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) released_as: Option<ReleasedAs>,
    /// Whether it only goes on deleting expired rows where a sweep has stopped.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub(crate) sweeps: bool,
    /// If set, it releases nothing, and instead deletes the rows of idle keys after this row key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) prunes_after: Option<String>,
    /// The wake-up that sent this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) after: Option<Uuid>,
    /// The age from which to search for the newest held messages, as a time of first delivery.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) newest_from: Option<Time>,
    /// How often in a row this wake-up has met a Storage error.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub(crate) failures: u32,
}

#[derive(Serialize, Deserialize)]
struct Message<T> {
    #[serde(rename = "$requeue")]
    header: Header<T>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Header<T> {
    wake_up: T,
}

impl WakeUp {
    pub(crate) fn new(id: Uuid, table: TableName) -> Self {
        Self {
            id,
            table,
            key: None,
            ordered: false,
            released_as: None,
            sweeps: false,
            prunes_after: None,
            after: None,
            newest_from: None,
            failures: 0,
        }
    }

    /// Returns whether `id` is that of this wake-up, or of the one that sent it.
    pub(crate) fn is_or_follows(&self, id: Uuid) -> bool {
        self.id == id || self.after == Some(id)
    }

    /// Parses a message that has a `$requeue` key, but no version.
    ///
    /// A wake-up is deleted once it has been handled, so nothing may be beside `$requeue`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let Message { header } = serde_json::from_str(text).ok()?;
        (top_level_keys(text)?.count() == 1).then_some(header.wake_up)
    }

    pub(crate) fn to_text(&self, encoding: Encoding) -> Option<String> {
        let header = Header { wake_up: self };
        encoding.encode_json(&Message { header })
    }
}
