//! The part of a plan that explains the breaker, the limits and the ramp.

use std::time::Duration;

use serde::Serialize;

use super::keys::Keys;
use super::order::ShownRetention;
use crate::config::QueueFunction;
use crate::envelope::is_default;
use crate::policy::{BreakerPolicy, Limits, Policy, RampUp, Rate};
use crate::storage::TableName;
use crate::text::counted;
use crate::time::{HumanDuration, ceil_seconds};

/// The size of the backlog whose release time is shown.
const EXAMPLE_BACKLOG: u32 = 10_000;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct FlowControl<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    state_table: Option<&'a TableName>,
    #[serde(flatten)]
    limits: ShownLimits,
    #[serde(flatten)]
    keys: Option<Keys<'a>>,
    #[serde(flatten)]
    retention: ShownRetention,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_concurrency: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ramp_up: Option<Ramp>,
    #[serde(skip)]
    pub(super) explanation: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ShownLimits {
    #[serde(skip_serializing_if = "Option::is_none")]
    breaker: Option<Breaker>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rate_limit_per_second: Option<f64>,
    #[serde(skip_serializing_if = "is_default")]
    adaptive_rate: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    concurrency_limit: Option<u16>,
}

impl From<Limits> for ShownLimits {
    fn from(limits: Limits) -> Self {
        Self {
            breaker: limits.breaker.map(|breaker| Breaker {
                failures: breaker.failures,
                open_for_seconds: breaker.open_for.as_secs_f64(),
            }),
            rate_limit_per_second: limits.rate_limit.map(Rate::per_second),
            adaptive_rate: limits.adaptive_rate,
            concurrency_limit: limits.concurrency_limit,
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Breaker {
    failures: u32,
    open_for_seconds: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Ramp {
    from_per_second: f64,
    double_every_seconds: f64,
}

impl<'a> FlowControl<'a> {
    pub(super) fn new(function: &'a QueueFunction) -> Self {
        let policy = &function.policy;
        let state_table = function.queues.state_table.as_ref();
        let mut explanation = match state_table {
            Some(table) => explain_shared(table, policy),
            None => Vec::from_iter(policy.limits.breaker.map(|it| explain_local(it, policy))),
        };
        explanation.extend(policy.max_concurrency.map(|most| {
            format!(
                "Each process runs at most {} at once (maxConcurrency).",
                counted(most.into(), "step")
            )
        }));
        let keys = Keys::new(function);
        explanation.extend(keys.iter().flat_map(|it| it.explanation.clone()));
        if policy.has_concurrency_limit() && function.output_bindings().next().is_some() {
            explanation.push(
                "Because of its output bindings, a free slot waits for a trip through the queue."
                    .to_owned(),
            );
        }
        Self {
            state_table,
            limits: policy.limits.into(),
            keys,
            retention: ShownRetention::new(function, &mut explanation),
            ramp_up: state_table.map(|_| Ramp {
                from_per_second: policy.ramp_up.from.per_second(),
                double_every_seconds: policy.ramp_up.double_every.as_secs_f64(),
            }),
            max_concurrency: policy.max_concurrency,
            explanation,
        }
    }
}

/// Returns when the open breaker lets a message through, as the end of a sentence.
fn probe_times(breaker: BreakerPolicy, policy: &Policy) -> String {
    let (open_for, longest) = (breaker.open_for, policy.retry.longest_delay());
    let every = format!(
        "probes at growing intervals of up to {}",
        HumanDuration(open_for)
    );
    if longest <= open_for {
        return every;
    }
    format!(
        "{every}, or as late as the API's Retry-After asks, up to {}",
        HumanDuration(longest)
    )
}

fn explain_local(breaker: BreakerPolicy, policy: &Policy) -> String {
    format!(
        "Each process has its own breaker, which opens after {} in a row and {}. \
         Set stateTable to share it.",
        counted(breaker.failures as usize, "failure"),
        probe_times(breaker, policy)
    )
}

fn explain_shared(table: &TableName, policy: &Policy) -> Vec<String> {
    let mut sentences = vec![format!(
        "All instances share their state in the table {table}, which also holds the messages \
         that may not run."
    )];
    if let Some(breaker) = policy.limits.breaker {
        sentences.push(format!(
            "The breaker opens for the whole app when one instance sees {} fail in a row. \
             One message then {}.",
            counted(breaker.failures as usize, "message"),
            probe_times(breaker, policy)
        ));
    }
    if let Some(limit) = policy.limits.rate_limit {
        sentences.push(format!(
            "The whole app runs the step at up to {limit}, evenly spaced and including retries."
        ));
    }
    if let Some(most) = policy.limits.concurrency_limit {
        sentences.push(format!(
            "The whole app runs at most {} at once (concurrencyLimit), and none while the table \
             cannot be reached.",
            counted(most.into(), "step")
        ));
    }
    if policy.limits.adaptive_rate {
        sentences.push(
            "A throttled call, such as a 429, uses no attempt. The whole app then slows down to a \
             rate that it learns (adaptiveRate)."
                .to_owned(),
        );
    }
    sentences.push(format!(
        "After an outage or a pause, held messages are released at {}, up to {}. \
         That takes {} for {EXAMPLE_BACKLOG} messages.",
        policy.ramp_up,
        max_release_rate(policy),
        HumanDuration(ceil_seconds(release_time(policy)))
    ));
    sentences.push(format!(
        "A message that is still held after {} (giveUpAfter) is parked. Paused time does not count.",
        HumanDuration(policy.retry.give_up_after)
    ));
    sentences
}

fn max_release_rate(policy: &Policy) -> Rate {
    RampUp::MAX.min(policy.limits.rate_limit.unwrap_or(RampUp::MAX))
}

/// Returns the time that the example backlog takes to release, if no new messages arrive.
fn release_time(policy: &Policy) -> Duration {
    let shortest = max_release_rate(policy).interval();
    let after_next = |elapsed, _| elapsed + policy.ramp_up.interval(elapsed).max(shortest);
    (1..EXAMPLE_BACKLOG).fold(Duration::ZERO, after_next)
}
