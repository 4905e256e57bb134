//! The part of a plan that explains order, duplicate detection and the history.

use serde::Serialize;

use crate::config::QueueFunction;
use crate::policy::{Number, OnPark, Retention};
use crate::time::HumanDuration;

/// The keys that `perKey` has with `ordered`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ShownOrder {
    ordered: bool,
    on_park: OnPark,
    #[serde(flatten)]
    sequence: Option<ShownSequence>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ShownSequence {
    sequence_from: String,
    first_sequence: Number,
    wait_for_gap_seconds: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ShownRetention {
    #[serde(skip_serializing_if = "Option::is_none")]
    duplicate_detection_seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    history_seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    history_index: Option<String>,
}

impl ShownOrder {
    /// Returns `None` unless the keys are ordered, and otherwise adds to the `explanation`.
    pub(super) fn new(function: &QueueFunction, explanation: &mut Vec<String>) -> Option<Self> {
        let order = function.policy.order?;
        let sequence = order.sequence.zip(function.intake.sequence_from.as_ref());
        explanation.push(match sequence {
            None => "A key runs one message at a time, in the order of their arrival (ordered)."
                .to_owned(),
            Some((sequence, field)) => format!(
                "A key runs one message at a time, by the number at {field}, from {} (ordered). It \
                 waits {} for a missing number.",
                sequence.first,
                HumanDuration(sequence.wait_for_gap)
            ),
        });
        explanation.push(match order.on_park {
            OnPark::Pause => {
                "When its first message is parked, the key is paused (onPark).".to_owned()
            }
            OnPark::Continue => {
                "When its first message is parked, the key goes on (onPark).".to_owned()
            }
        });
        Some(Self {
            ordered: true,
            on_park: order.on_park,
            sequence: sequence.map(|(sequence, field)| ShownSequence {
                sequence_from: field.to_string(),
                first_sequence: sequence.first,
                wait_for_gap_seconds: sequence.wait_for_gap.as_secs_f64(),
            }),
        })
    }
}

impl ShownRetention {
    pub(super) fn new(function: &QueueFunction, explanation: &mut Vec<String>) -> Self {
        let retention @ Retention {
            duplicates,
            history,
        } = function.policy.retention;
        let index = function.intake.index_from.as_ref();
        explanation.extend(duplicates.map(|time| {
            let time = HumanDuration(time);
            format!("A copy of a message that is done is dropped for {time} (duplicateDetection).")
        }));
        explanation.extend(retention.longest().map(|time| {
            let by = index
                .map(|it| format!(" or the value at {it}"))
                .unwrap_or_default();
            let time = HumanDuration(time);
            format!(
                "`requeue find` knows a message by its id{by} for {time} after its last attempt."
            )
        }));
        Self {
            duplicate_detection_seconds: duplicates.map(|it| it.as_secs_f64()),
            history_seconds: history.map(|it| it.as_secs_f64()),
            history_index: index.map(ToString::to_string),
        }
    }
}
