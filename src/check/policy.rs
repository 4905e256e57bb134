//! Checks that each function's policy can be followed in this app.

use super::Findings;
use crate::config::{Config, ConfigError, ConfigErrors, QueueFunction};
use crate::engine::storage_margin;
use crate::time::HumanDuration;

/// Rejects a limit that requeue could not keep.
pub(super) fn reject_impossible(config: &Config, errors: &mut ConfigErrors) {
    for function in &config.queue_functions {
        let (name, keys) = (&function.name, &function.keys);
        if keys.get("stateTable").is_none() {
            let adaptive = keys
                .get("adaptiveRate")
                .filter(|_| function.policy.limits.adaptive_rate);
            let others = [
                "rateLimit",
                "concurrencyLimit",
                "perKey",
                "rampUp",
                "duplicateDetection",
                "history",
            ]
            .map(|it| keys.get(it));
            for node in others.into_iter().chain([adaptive]).flatten() {
                errors.push(node.error(
                    format!("this key needs a state table, and {name} has none"),
                    r#"add "stateTable": "requeue" under requeue.defaults, or remove the key"#,
                ));
            }
        }
        reject_incomplete(function, errors);
        reject_outputs(function, errors);
        let (timeout, limit) = (function.policy.timeout, config.host.function_timeout);
        if timeout >= limit && knows_function_timeout(errors) {
            let (timeout, limit) = (HumanDuration(timeout), HumanDuration(limit));
            errors.push(ConfigError::new(
                (keys.get("timeout")).map_or(timeout_key(function), |it| it.location.clone()),
                format!("the timeout ({timeout}) must be less than functionTimeout ({limit})"),
                "reduce it, or increase functionTimeout in host.json",
            ));
        }
    }
}

/// Rejects a key that lacks another.
fn reject_incomplete(
    QueueFunction { keys, intake, .. }: &QueueFunction,
    errors: &mut ConfigErrors,
) {
    let lacks = |key| keys.at(key).is_none();
    let mut reject = |key, problem: &str, fix: &str| {
        errors.extend(keys.get(key).map(|node| node.error(problem, fix)));
    };
    if !intake.has_keys() && lacks("keyFrom") && lacks("http.urlFrom") {
        reject(
            "perKey",
            "perKey needs keyFrom, which says whose a message is",
            r#"add a pointer such as "keyFrom": "/tenant", or set "perKey": null for this function"#,
        );
    }
    if lacks("history") && lacks("duplicateDetection") {
        reject(
            "historyIndex",
            "there is no history to index",
            r#"add "history": "7d", or remove this key"#,
        );
    }
    if intake.has_shared_ids && lacks("idFrom") {
        reject(
            "duplicateDetection",
            "a trigger of this function is in string mode, in which two equal messages can get one \
             id, and the second would be dropped",
            r#"add a pointer such as "idFrom": "/eventId", or add "dataType": "binary" to the trigger"#,
        );
    }
}

/// Rejects a promise that depends on knowing when a message is done.
fn reject_outputs(function: &QueueFunction, errors: &mut ConfigErrors) {
    let Some(binding) = function.output_bindings().next() else {
        return;
    };
    let ordered = function
        .policy
        .order
        .and(function.keys.at("perKey.ordered"));
    for node in ordered
        .into_iter()
        .chain(function.keys.get("duplicateDetection"))
    {
        errors.push(node.error(
            format!(
                "{} has the output binding `{}`, and requeue never learns whether the host wrote \
                 it, so a message could count as done without its output",
                function.name, binding.name
            ),
            "remove the binding, and use resultQueue or write the data in the step",
        ));
    }
}

pub(super) fn check_margins(config: &Config, findings: &mut Findings) {
    for function in config.enabled() {
        let (timeout, limit) = (function.policy.timeout, config.host.function_timeout);
        let margin = storage_margin(&function.queues);
        if timeout < limit && timeout + margin > limit && knows_function_timeout(&findings.errors) {
            findings.error(
                timeout_key(function),
                format!(
                    "{} is too close to functionTimeout ({}), so the host could kill the \
                     handler while it is storing a copy of the message",
                    HumanDuration(timeout),
                    HumanDuration(limit)
                ),
                format!("leave at least {} between them", HumanDuration(margin)),
            );
        }
    }
}

pub(super) fn check_deadlines(config: &Config, findings: &mut Findings) {
    for function in config.enabled() {
        let retry = &function.policy.retry;
        let (last, _) = retry.last_attempt(0.0);
        if last < retry.max_attempts {
            findings.note(
                &function.name,
                format!(
                    "giveUpAfter ({}) can park a message after attempt {last} of {}",
                    HumanDuration(retry.give_up_after),
                    retry.max_attempts
                ),
                "increase it, or reduce maxAttempts or the delays",
            );
        }
    }
}

/// If functionTimeout is invalid, a default is in effect, and an error about that would mislead.
fn knows_function_timeout(errors: &ConfigErrors) -> bool {
    !errors.has_any_at("functionTimeout")
}

fn timeout_key(function: &QueueFunction) -> String {
    format!("host.json: requeue.functions.{}.timeout", function.name)
}
