//! The state of an ordered key. Version 1 is a stored format, and its times are on Storage's clock.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::gap::Gap;
use crate::envelope::{Digest, Position, UnknownFields, WithUnknown};
use crate::flow::state::{FormatVersion, Unreadable, parse_versioned};
use crate::messages::HeldKey;
use crate::policy::{Number, Sequence};
use crate::time::Time;

/// How many of a key's latest successes are remembered. Older copies need `duplicateDetection`.
const MAX_DONE: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct OrderState {
    v: FormatVersion,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) lease: Option<Lease>,
    /// The message that has started. For as long as it has its row, no other passes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) current: Option<Current>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) next: Option<Next>,
    /// The highest sequence number that has had its turn.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) last: Option<Number>,
    /// The receipts of the latest messages that are done, oldest first.
    #[serde(skip_serializing_if = "VecDeque::is_empty")]
    pub(super) done: VecDeque<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) gap: Option<Gap>,
    #[serde(flatten, skip_deserializing)]
    unknown: UnknownFields,
}

/// The right to run the key's step.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Lease {
    pub(super) holder: Uuid,
    pub(super) until: Time,
    /// The key's wake-up that has it, which the host delivers again if it is killed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) wake_up: Option<Uuid>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Current {
    pub(super) row: HeldKey,
    /// Stands for the delivery that added the row, if that has also started it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) delivery: Option<Digest>,
}

/// The wake-up that comes next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Next {
    Queued {
        id: Uuid,
        at: Time,
    },
    /// It waits for the gate, in this row.
    Held(HeldKey),
}

impl OrderState {
    pub(super) fn parse(text: &str) -> Result<Self, Unreadable> {
        let WithUnknown { known, unknown } = parse_versioned(text)?;
        Ok(Self { unknown, ..known })
    }

    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Returns the sequence number whose turn is next.
    pub(super) fn expected(&self, sequence: Sequence) -> Number {
        (self.last.map(Number::next)).map_or(sequence.first, |next| next.max(sequence.first))
    }

    pub(super) fn is_current(&self, row: &HeldKey) -> bool {
        self.current.as_ref().is_some_and(|it| it.row == *row)
    }

    pub(super) fn held_wake_up(&self) -> Option<&HeldKey> {
        match &self.next {
            Some(Next::Held(row)) => Some(row),
            _ => None,
        }
    }

    /// Gives a message its turn, after which any lower number is too late.
    pub(super) fn advance_to(&mut self, row: &HeldKey, delivery: Option<Digest>) {
        let number = row.position().and_then(Position::sequence);
        if number > self.last {
            (self.last, self.gap) = (number, None);
        }
        if !self.is_current(row) || delivery.is_some() {
            let row = row.clone();
            self.current = Some(Current { row, delivery });
        }
    }

    pub(super) fn remember_done(&mut self, receipt: Option<Digest>) {
        if let Some(receipt) = receipt.filter(|it| !self.done.contains(it)) {
            self.done
                .drain(..self.done.len().saturating_sub(MAX_DONE - 1));
            self.done.push_back(receipt);
        }
    }

    /// Leaves only what a key without messages needs.
    pub(super) fn rest(&mut self, has_sequence: bool) {
        (self.lease, self.current, self.next, self.gap) = (None, None, None, None);
        if !has_sequence {
            *self = Self::default();
        }
    }
}
