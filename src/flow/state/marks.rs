//! Which keys may have a state row, as the function's own row records it. An instance reads a key's
//! row only if the key is marked, so a healthy key costs no read.
//!
//! Many keys share each mark. A mark that is set needlessly only costs reads, but a missing one would
//! hide a pause. So whoever writes a row marks it afterwards, and a pruning removes only the marks
//! that were set before it began to look for rows.

use std::collections::BTreeSet;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::envelope::{KeyHash, is_default};
use crate::time::Time;

/// There are 8,192 marks.
const BITS: u32 = 13;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(in crate::flow) struct Marks {
    #[serde(skip_serializing_if = "is_default")]
    marked: Bitmap,
    /// Those that no one has set again since the latest pruning began.
    #[serde(skip_serializing_if = "is_default")]
    unconfirmed: Bitmap,
    #[serde(skip_serializing_if = "Option::is_none")]
    pruned_by: Option<Uuid>,
    /// When the wake-up for the next pruning is due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::flow) prune_at: Option<Time>,
}

/// The numbers of some marks. It is stored as base64, from the lowest bit of the first byte.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Bitmap(BTreeSet<usize>);

/// The marks that the rows which a pruning has left need.
#[derive(Default)]
pub(in crate::flow) struct Survivors(Bitmap);

impl Marks {
    pub(in crate::flow) fn has(&self, key: KeyHash) -> bool {
        self.marked.0.contains(&mark(key))
    }

    pub(super) fn set(&mut self, key: KeyHash) {
        self.marked.0.insert(mark(key));
        self.unconfirmed.0.remove(&mark(key));
    }

    pub(in crate::flow) fn begin_pruning(&mut self, id: Uuid) {
        self.unconfirmed = self.marked.clone();
        self.pruned_by = (!self.marked.0.is_empty()).then_some(id);
    }

    /// Sets the marks that a killed writer has left out, and removes those that the pruning `id` has
    /// found no need for, unless another has begun since.
    ///
    /// It has seen every row between the two keys, where `None` is an end of the table.
    pub(in crate::flow) fn end_pruning(
        &mut self,
        id: Uuid,
        [after, before]: [Option<KeyHash>; 2],
        Survivors(found): &Survivors,
    ) {
        self.marked.0.extend(&found.0);
        if self.pruned_by.take_if(|it| *it == id).is_none() {
            return;
        }
        let seen = after.map_or(0, |it| mark(it) + 1)..before.map_or(usize::MAX, mark);
        for unneeded in std::mem::take(&mut self.unconfirmed).0.difference(&found.0) {
            if seen.contains(unneeded) {
                self.marked.0.remove(unneeded);
            }
        }
    }
}

impl Survivors {
    pub(in crate::flow) fn add(&mut self, key: KeyHash) {
        self.0.0.insert(mark(key));
    }
}

fn mark(key: KeyHash) -> usize {
    key.leading_bits(BITS)
}

impl From<Bitmap> for String {
    fn from(Bitmap(numbers): Bitmap) -> Self {
        let mut bytes = vec![0_u8; numbers.last().map_or(0, |last| last / 8 + 1)];
        for number in numbers {
            bytes[number / 8] |= 1 << (number % 8);
        }
        BASE64_STANDARD.encode(bytes)
    }
}

impl TryFrom<String> for Bitmap {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = BASE64_STANDARD.decode(text)?;
        let used = bytes.iter().enumerate().filter(|(_, byte)| **byte != 0);
        let numbers = used.flat_map(|(index, byte)| {
            let bits = (0..8).filter(move |bit| byte >> bit & 1 == 1);
            bits.map(move |bit| 8 * index + bit)
        });
        Ok(Self(numbers.collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pruning_removes_only_marks_that_it_knows_to_be_unneeded() {
        let keys = ["1", "3", "5", "7", "9", "b"].map(|it| it.repeat(32).parse().unwrap());
        let [outside, start, gone, found, set_again, new] = keys;
        let [first, second] = [1, 2].map(Uuid::from_u128);
        let mut marks = Marks::default();
        keys[..5].iter().for_each(|&key| marks.set(key));
        marks.begin_pruning(first);
        marks.begin_pruning(second);
        marks.set(set_again);
        marks.set(new);
        let mut survivors = Survivors::default();
        survivors.add(found);

        marks.end_pruning(first, [None, None], &survivors);
        assert!(keys.iter().all(|&key| marks.has(key)));
        marks.end_pruning(second, [Some(start), None], &survivors);
        let stored: Marks = serde_json::from_value(serde_json::json!(marks)).unwrap();
        let left: Vec<_> = keys.into_iter().filter(|&key| stored.has(key)).collect();
        assert_eq!(left, [outside, start, found, set_again, new]);

        survivors.add(gone);
        marks.end_pruning(first, [None, None], &survivors);
        assert!(marks.has(gone));
    }
}
