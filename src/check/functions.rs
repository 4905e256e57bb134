//! Checks each function's step, trigger and other bindings.

use super::{Findings, Program, missing_step, registered_steps, require_poison_queue};
use crate::config::{Config, OtherFunction, POISON_REPLAY, POISON_SWEEP};

const RUN_CHECK_IN_CRATE: &str = "run `cargo run -- check` there to confirm";

pub(super) fn file(function: &str) -> String {
    format!("{function}/function.json")
}

pub(super) fn check_steps(config: &Config, program: Program<'_>, findings: &mut Findings) {
    findings
        .errors
        .collect(registered_steps(config, program.steps));
    for function in config.enabled() {
        findings.errors.collect(require_poison_queue(function));
        if function.has_configured_step() || program.steps.get(&function.name).is_some() {
            continue;
        }
        if program.may_be_other_binary {
            let name = &function.name;
            findings.notes.push(format!(
                "{name} has no `http` or `process` key, so its step may be in the app's own crate; \
                 {RUN_CHECK_IN_CRATE}"
            ));
        } else if config.poison_owner(function).is_none() {
            findings.errors.push(missing_step(function));
        }
    }
}

pub(super) fn check_triggers(config: &Config, findings: &mut Findings) {
    for function in config.enabled() {
        let name = &function.name;
        if !function.binding.binary {
            let problem = "the trigger is in string mode, in which the host moves non-UTF-8 \
                messages to the poison queue, and an `id` property in a message overrides the \
                queue's message id";
            findings.error(
                file(name),
                problem,
                r#"add "dataType": "binary" to the trigger"#,
            );
        }
        for input in function
            .other_bindings
            .iter()
            .filter(|it| !it.is_output && it.message_expression.is_none())
        {
            let problem = format!(
                "the step never sees the input binding `{}`, and each retry binds it again \
                 with a new {{id}}",
                input.name
            );
            findings.note(
                file(name),
                problem,
                "remove it, and read the data in the step",
            );
        }
        if function.has_retry_block {
            reject_retry_block(name, findings);
        }
    }
}

pub(super) fn reject_retry_block(function: &str, findings: &mut Findings) {
    findings.error(
        file(function),
        "its `retry` block would multiply the attempts, and makes the host wait inside the \
         invocation",
        "remove it, and configure requeue's `retry` in host.json",
    );
}

pub(super) fn check_poison_functions(config: &Config, findings: &mut Findings) {
    if config
        .http_functions()
        .any(|it| it.function.is_poison_replay() && it.http.anonymous)
    {
        let problem = "it allows anonymous callers, who could read, replay and discard every \
            parked message";
        findings.error(
            file(POISON_REPLAY),
            problem,
            r#"set "authLevel": "function""#,
        );
    }
    let has_sweep = config.enabled_others().any(OtherFunction::is_poison_sweep);
    if !has_sweep && !config.is_invalid_function(POISON_SWEEP) {
        let problem = format!(
            "the app has no enabled {POISON_SWEEP} function, so messages that the host \
             moves to the poison queue expire after 7 days, and the blobs of large payloads are \
             never deleted"
        );
        findings.error(
            file(POISON_SWEEP),
            problem,
            "add it with a daily timerTrigger; `requeue init` generates one that you \
             can copy",
        );
    }
}

/// Reports functions that nothing serves. The host sends every invocation to the same handler,
/// which responds with 404 to a function that it does not serve.
pub(super) fn check_served(config: &Config, program: Program<'_>, findings: &mut Findings) {
    if program.has_router {
        return;
    }
    for function in config
        .enabled_others()
        .filter(|function| !function.is_ours())
    {
        let name = &function.name;
        if program.may_be_other_binary {
            findings.notes.push(format!(
                "requeue does not serve {name}, so the app's own crate must serve it; \
                 {RUN_CHECK_IN_CRATE}"
            ));
        } else {
            let key = if function.is_service_bus {
                "retryVia"
            } else {
                "forwardTo"
            };
            findings.error(
                file(name),
                "nothing serves this function, so every invocation of it fails with 404",
                format!(
                    "set requeue.functions.{name}.{key} in host.json, serve it with \
                     App::router, or remove it"
                ),
            );
        }
    }
}

/// Reports triggers on a `-poison` queue. It skips this app's own poison queues, because a trigger
/// on one of those is rejected when the configuration is read.
pub(super) fn check_poison_triggers(config: &Config, findings: &mut Findings) {
    for function in config
        .enabled()
        .filter(|function| config.poison_owner(function).is_none())
    {
        let queue = &function.queues.source;
        if let Some(source) = queue.poisoned_from() {
            findings.error(
                file(&function.name),
                format!(
                    "{queue} is the poison queue of {source}, so this function would process \
                     and delete the messages that are parked there"
                ),
                "remove the function and use `requeue poison`, or rename its queue; to \
                 react to parked messages, use resultQueue",
            );
        }
    }
}

/// Reports bindings whose expressions refer to the message, because a retry would not reach the
/// step.
pub(super) fn check_message_bindings(config: &Config, findings: &mut Findings) {
    for function in config.enabled() {
        for binding in &function.other_bindings {
            let Some(expression) = &binding.message_expression else {
                continue;
            };
            let problem = format!(
                "the binding `{}` uses {{{expression}}} from the message, but on a retry \
                 the host sees requeue's envelope, so it would bind the wrong value or move \
                 the retry to the poison queue",
                binding.name
            );
            findings.error(
                file(&function.name),
                problem,
                "use {rand-guid} in an output's name, or remove the binding and read or write the \
                 data in the step",
            );
        }
    }
}
