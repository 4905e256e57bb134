//! Reads the keys under `perKey` that keep a key's messages in order.

use super::requeue::Options;
use crate::config::reader::Reader;
use crate::config::reader::values::{flag, positive_duration};
use crate::config::source::document::Node;
use crate::policy::{Order, Sequence};

const ORDERED: &str = "ordered";
const ON_PARK: &str = "onPark";
const SEQUENCE_FROM: &str = "sequenceFrom";
const FIRST_SEQUENCE: &str = "firstSequence";
const WAIT_FOR_GAP: &str = "waitForGap";

pub(super) const KEYS: [&str; 5] = [
    ORDERED,
    ON_PARK,
    SEQUENCE_FROM,
    FIRST_SEQUENCE,
    WAIT_FOR_GAP,
];

pub(super) fn read(reader: &mut Reader<'_>, per_key: Option<&Node>) -> Option<Order> {
    let (node, default) = (per_key?, Sequence::default());
    let sequence = Sequence {
        first: (reader.value(node.get(FIRST_SEQUENCE), str::parse)).unwrap_or(default.first),
        wait_for_gap: (reader.value(node.get(WAIT_FOR_GAP), positive_duration))
            .unwrap_or(default.wait_for_gap),
    };
    let order = Order {
        sequence: node.get(SEQUENCE_FROM).map(|_| sequence),
        on_park: (reader.value(node.get(ON_PARK), str::parse)).unwrap_or_default(),
    };
    reader.value(node.get(ORDERED), flag)?.then_some(order)
}

/// Rejects a key that would silently do nothing. `"ordered": false` turns all of them off.
pub(super) fn check(reader: &mut Reader<'_>, Options { keys, .. }: &Options) {
    let Some(per_key) = keys.get("perKey") else {
        return;
    };
    let ordered = (ORDERED, r#""ordered": true"#);
    let sequence = (
        SEQUENCE_FROM,
        r#"a pointer such as "sequenceFrom": "/version""#,
    );
    for (key, (needed, example)) in [
        (SEQUENCE_FROM, ordered),
        (ON_PARK, ordered),
        (FIRST_SEQUENCE, sequence),
        (WAIT_FOR_GAP, sequence),
    ] {
        if let (Some(node), None) = (per_key.get(key), per_key.get(needed)) {
            reader.errors.push(node.error(
                format!("this key does nothing without {needed}"),
                format!("add {example} beside it, or remove it"),
            ));
        }
    }
}
