//! How much of the store an operation has seen, and where the next one can go on.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Serialize, Serializer};

use crate::storage::QueueName;

/// The part of the answer that every operation has.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Coverage {
    pub(crate) complete: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) next_cursor: Option<Position>,
    /// The messages that were passed over because they were parked from another queue, counted by that queue.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) other_queues: BTreeMap<QueueName, usize>,
    /// Whether it stopped before the end: at a limit, at its time limit, or on request.
    #[serde(skip)]
    pub(crate) stopped_early: bool,
    /// How far the queues' approximate counts are above the messages that could be read.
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
    pub(super) fn stop_early(&mut self) {
        (self.complete, self.stopped_early) = (false, true);
    }
}

/// A place in a table: the key of the last row that has been dealt with. Its text is opaque to
/// users, and safe in a URL.
#[derive(Clone, Debug)]
pub(crate) struct Position(pub(super) String);

impl FromStr for Position {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let key = BASE64_URL_SAFE_NO_PAD
            .decode(text)
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok());
        let key =
            key.filter(|key| (1..=1024).contains(&key.len()) && !key.contains(char::is_control));
        key.map(Self)
            .ok_or_else(|| "give the nextCursor of an earlier answer, unchanged".to_owned())
    }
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
