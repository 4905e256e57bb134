//! Validated queue, table and blob names, which are safe to use in a URL or a table filter.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::StorageError;

/// The name of a queue. It is converted to lowercase, as the host does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct QueueName(String);

impl QueueName {
    /// Returns a random name that no existing queue has.
    pub(crate) fn unique() -> Self {
        Self(format!("requeue-{}", Uuid::new_v4()))
    }

    /// Returns the name of the host's poison queue for this queue, or `None` if this name is longer
    /// than 56 characters.
    pub(crate) fn poison(&self) -> Option<Self> {
        format!("{self}-poison").parse().ok()
    }

    /// Returns the source queue, if this is the name of one of the host's poison queues.
    pub(crate) fn poisoned_from(&self) -> Option<Self> {
        self.0.strip_suffix("-poison")?.parse().ok()
    }
}

impl FromStr for QueueName {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let is_word =
            |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if (3..=63).contains(&name.len()) && name.split('-').all(is_word) {
            Ok(Self(name.to_ascii_lowercase()))
        } else {
            Err("a queue name: 3 to 63 letters, digits and dashes, \
                 with no leading, trailing or consecutive dashes")
        }
    }
}

/// The name of a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct TableName(String);

impl TryFrom<String> for TableName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        name.parse()
    }
}

/// Table names are not case-sensitive.
impl PartialEq for TableName {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }
}

impl FromStr for TableName {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let valid = (3..=63).contains(&name.len())
            && name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
            && !name.eq_ignore_ascii_case("tables");
        if valid {
            Ok(Self(name.to_owned()))
        } else {
            Err(
                "a table name: 3 to 63 letters and digits, starting with a letter, \
                 and not `tables`",
            )
        }
    }
}

/// The partition of a table that has one kind of row for one queue. A queue's name has no dot, so
/// different queues and kinds can share a table.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Partition {
    pub(super) table: String,
    pub(super) key: String,
}

impl Partition {
    pub(crate) fn new(table: &TableName, queue: &QueueName, kind: Option<&str>) -> Self {
        Self {
            table: table.to_string(),
            key: kind.map_or_else(|| queue.to_string(), |kind| format!("{queue}.{kind}")),
        }
    }

    pub(crate) fn table(&self) -> &str {
        &self.table
    }

    pub(crate) fn key(&self) -> &str {
        &self.key
    }

    /// Fails if a proxy has dropped the `ETag` that a change to one of these rows needs.
    pub(crate) fn require<T>(&self, etag: Option<T>) -> super::Result<T> {
        let action = || format!("use table {}", self.table);
        etag.ok_or_else(|| StorageError::new(action(), "the response has no ETag"))
    }
}

/// The name of a blob. It cannot refer to anything outside [`CONTAINER`](super::CONTAINER).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct BlobName(String);

impl BlobName {
    pub(crate) fn new(queue: &QueueName, unique: Uuid) -> Self {
        Self(format!("{queue}/{unique}"))
    }

    /// Returns the queue that owns this blob, if the name starts with a queue name and a slash.
    pub(crate) fn queue(&self) -> Option<QueueName> {
        let (queue, _) = self.0.split_once('/')?;
        queue.parse().ok()
    }
}

impl TryFrom<String> for BlobName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let is_segment = |segment: &str| {
            !segment.is_empty()
                && !segment.ends_with('.')
                && segment
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        if name.len() <= 256 && name.split('/').all(is_segment) {
            Ok(Self(name))
        } else {
            Err("this is not the name of a blob in requeue's container")
        }
    }
}

macro_rules! display_inner {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

display_inner!(QueueName, TableName, BlobName);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queue_names_follow_the_azure_naming_rules() {
        assert_eq!(
            "My-Orders".parse::<QueueName>().unwrap().to_string(),
            "my-orders"
        );
        for bad in [
            "ab",
            "-abc",
            "abc-",
            "a--b",
            "a_b",
            "a'b",
            "zoë",
            &"a".repeat(64),
        ] {
            assert!(bad.parse::<QueueName>().is_err(), "{bad}");
        }
        let poison_queue = |length| "a".repeat(length).parse::<QueueName>().unwrap().poison();
        assert!(poison_queue(56).is_some());
        assert!(poison_queue(57).is_none());
    }

    #[test]
    fn a_blob_name_cannot_escape_the_container() {
        for bad in [
            "",
            "..",
            "../secrets/key",
            "/a",
            "a/./b",
            "a//b",
            "%2e%2e/a",
            "a?comp=list",
            "a\\b",
            "https://a/b",
        ] {
            assert!(BlobName::try_from(bad.to_owned()).is_err(), "{bad}");
        }
        assert!(BlobName::try_from("orders/7d9f.bin".to_owned()).is_ok());
    }
}
