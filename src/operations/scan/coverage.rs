//! How much of the store an operation scanned, and where the next one can continue.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Serialize, Serializer};

use crate::operations::{Reference, View};
use crate::storage::QueueName;

/// The fields that every operation's response includes.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Coverage {
    pub(crate) complete: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) next_cursor: Option<Position>,
    /// The number of messages skipped because they were parked from another queue, by queue name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) other_queues: BTreeMap<QueueName, usize>,
    /// Whether a limit, the time limit or cancellation stopped the operation before the end.
    #[serde(skip)]
    pub(crate) stopped_early: bool,
    /// The queues' approximate message count, minus the number of messages that could be read.
    #[serde(skip)]
    pub(crate) unseen: usize,
}

impl Default for Coverage {
    fn default() -> Self {
        Self {
            complete: true,
            next_cursor: None,
            other_queues: BTreeMap::new(),
            stopped_early: false,
            unseen: 0,
        }
    }
}

impl Coverage {
    pub(crate) fn stop_early(&mut self) {
        self.complete = false;
        self.stopped_early = true;
    }
}

/// A position in a table: the key of the last row that was processed. Its text form is opaque to
/// users and URL-safe.
#[derive(Clone, Debug)]
pub(crate) struct Position(pub(crate) String);

impl FromStr for Position {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let invalid = || "pass the nextCursor of an earlier response, unchanged".to_owned();
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).map_err(|_| invalid())?;
        let key = String::from_utf8(bytes).map_err(|_| invalid())?;
        is_row_key(&key).then_some(Self(key)).ok_or_else(invalid)
    }
}

impl From<&Reference> for Position {
    fn from(Reference { place, key, .. }: &Reference) -> Self {
        Self(match place.view() {
            View::Parked => key.clone(),
            View::Waiting => format!("{}/{key}", place.as_str()),
        })
    }
}

/// Returns whether text from a user can go in a query as a row key.
pub(crate) fn is_row_key(key: &str) -> bool {
    (1..=1024).contains(&key.len()) && !key.contains(char::is_control)
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_URL_SAFE_NO_PAD.encode(&self.0))
    }
}

impl Serialize for Position {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
