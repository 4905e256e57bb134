//! The rules for keys that are `ordered`.

use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;

use super::Number;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Order {
    /// `None` without `sequenceFrom`. The order is then that of arrival.
    pub(crate) sequence: Option<Sequence>,
    pub(crate) on_park: OnPark,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sequence {
    pub(crate) first: Number,
    pub(crate) wait_for_gap: Duration,
}

/// What a key does when its first message is parked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OnPark {
    #[default]
    Pause,
    Continue,
}

impl Default for Sequence {
    fn default() -> Self {
        Self {
            first: Number::ONE,
            // The messages of an instance that was killed are invisible for 10 minutes.
            wait_for_gap: Duration::from_mins(15),
        }
    }
}

impl FromStr for OnPark {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "pause" => Ok(Self::Pause),
            "continue" => Ok(Self::Continue),
            _ => Err(r#""pause" or "continue""#),
        }
    }
}
