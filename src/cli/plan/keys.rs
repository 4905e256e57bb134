//! The part of a plan that explains keys and their limits.

use std::collections::BTreeMap;

use serde::Serialize;

use super::flow_control::ShownLimits;
use super::order::ShownOrder;
use crate::config::QueueFunction;
use crate::engine::KeySource;
use crate::envelope::Key;
use crate::policy::Limits;
use crate::text::counted;
use crate::time::HumanDuration;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Keys<'a> {
    key_from: String,
    per_key: PerKey<'a>,
    #[serde(skip)]
    pub(super) explanation: Vec<String>,
}

#[derive(Serialize)]
struct PerKey<'a> {
    #[serde(flatten)]
    default: ShownLimits,
    #[serde(flatten)]
    order: Option<ShownOrder>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    overrides: BTreeMap<&'a str, ShownLimits>,
}

impl<'a> Keys<'a> {
    /// Returns `None` unless the function has keys.
    pub(super) fn new(function: &'a QueueFunction) -> Option<Self> {
        let (source, policy) = (function.intake.key_from.as_ref()?, &function.policy);
        let mut explanation = vec![match source {
            KeySource::Value(field) => {
                format!("A message's key is the value at {field} (keyFrom).")
            }
            KeySource::Receiver(field) => {
                format!("A message's key is the host and port of the URL at {field}.")
            }
        }];
        if function.queues.state_table.is_some() {
            explanation.push(
                "Keys take turns when the function holds messages, and each can be paused."
                    .to_owned(),
            );
            explanation.push(format!(
                "Each key has {} (perKey).",
                describe(policy.per_key.default)
            ));
        }
        for (key, &limits) in &policy.per_key.overrides {
            let key = Key::new(key).unwrap_or_default();
            explanation.push(format!("The key {key} instead has {}.", describe(limits)));
        }
        if policy.limits.breaker.is_some() && policy.per_key.default.breaker.is_some() {
            explanation
                .push("A key's failures count once toward the function's breaker.".to_owned());
        }
        if policy.limits.adaptive_rate && policy.per_key.default.adaptive_rate {
            explanation
                .push("A throttled call then slows only its key, and not the function.".to_owned());
        }
        let overrides = policy.per_key.overrides.iter();
        Some(Self {
            key_from: source.field().to_string(),
            per_key: PerKey {
                default: policy.per_key.default.into(),
                order: ShownOrder::new(function, &mut explanation),
                overrides: overrides
                    .map(|(key, &it)| (key.as_str(), it.into()))
                    .collect(),
            },
            explanation,
        })
    }
}

/// Returns the end of the sentence "Each key has …".
fn describe(limits: Limits) -> String {
    let parts = [
        (limits.concurrency_limit)
            .map(|most| format!("at most {} at once", counted(most.into(), "step"))),
        (limits.rate_limit).map(|rate| format!("a rate of up to {rate}")),
        (limits.adaptive_rate).then(|| "a rate that it learns from throttled calls".to_owned()),
        limits.breaker.map(|breaker| {
            format!(
                "a breaker that opens after {} in a row and probes at intervals of up to {}",
                counted(breaker.failures as usize, "failure"),
                HumanDuration(breaker.open_for)
            )
        }),
    ];
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    match parts.as_slice() {
        [] => "no limits of its own".to_owned(),
        [only] => only.clone(),
        [rest @ .., last] => format!("{}, and {last}", rest.join(", ")),
    }
}
