//! Decides whose turn it is among an ordered key's messages. These functions are pure.

use serde::Serialize;

use super::gap::Gap;
use super::state::OrderState;
use crate::envelope::Position;
use crate::messages::HeldMessage;
use crate::policy::{Number, Sequence};
use crate::time::Time;

pub(super) enum Turn {
    /// The key has no messages.
    Nobody,
    First(HeldMessage),
    /// The message has no turn: its number was already passed, or it was cancelled behind a gap.
    Passed(HeldMessage),
    Gap(Gap),
}

/// Why an ordered key's messages wait.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "what", rename_all = "camelCase")]
pub(crate) enum WaitsFor {
    Retry {
        id: String,
        until: Time,
    },
    /// `until` is the earliest time at which the key goes on without the number.
    Number {
        number: Number,
        until: Time,
    },
    Parked {
        id: String,
    },
}

impl Turn {
    /// `lowest` is the message with the lowest position, and `current` is the one that has started.
    pub(super) fn new(
        state: &OrderState,
        lowest: Option<HeldMessage>,
        current: Option<HeldMessage>,
        sequence: Option<Sequence>,
        now: Time,
    ) -> Self {
        let Some(lowest) = lowest else {
            return current.map_or(Self::Nobody, Self::First);
        };
        let number = lowest.key.position().and_then(Position::sequence);
        let Some((number, sequence)) = number.zip(sequence) else {
            return Self::First(current.unwrap_or(lowest));
        };
        let expected = state.expected(sequence);
        // A copy of the current message has to wait, until it is known whether that one is done.
        let may_be_current = current.is_some() && Some(number) == state.last;
        if number < expected
            && !may_be_current
            && !state.is_current(&lowest.key)
            && lowest.envelope.header.replays == 0
        {
            return Self::Passed(lowest);
        }
        if current.is_none() && number > expected {
            if lowest.envelope.header.cancelled {
                return Self::Passed(lowest);
            }
            let gap = state
                .gap
                .filter(|it| it.number == expected && number <= it.before);
            let gap = gap.unwrap_or(Gap::new(expected, number, now));
            if !gap.remaining(sequence).is_zero() {
                return Self::Gap(gap);
            }
        }
        Self::First(current.unwrap_or(lowest))
    }
}
