//! What can be known from the files and settings alone.

use std::time::Duration;

use crate::config::{
    Config, Fault, Faults, Host, LOCAL_SETTINGS, POISON_REPLAY, POISON_SWEEP, QueueFunction,
};
use crate::engine::STORAGE_ROOM;
use crate::startup::{self, Steps};
use crate::support::time::Brief;

/// The shortest Storage outage that the host's own retries should outlast.
const OUTAGE: Duration = Duration::from_secs(60);

/// Adds to `faults`, and gives the notes.
pub(super) fn check(
    config: &Config,
    steps: &Steps,
    may_have_steps: bool,
    faults: &mut Faults,
) -> Vec<String> {
    let mut notes = startup::warnings(config);
    steps.check(config, faults);
    for function in config.enabled() {
        match faults.keep(steps.find(config, function)) {
            Some(None) if may_have_steps => notes.push(format!(
                "{} has no `http`, so its step may be in the app's own crate; run `cargo run -- check` there to be sure",
                function.name
            )),
            Some(None) => faults.push(startup::no_step(function)),
            _ => {}
        }
        faults.keep(startup::require_poison_queue(function));
        faults.keep(config.account(function));
        check_function(function, &config.host, faults);
    }
    check_host(&config.host, faults);
    check_poison_functions(config, faults);
    if config.settings.encrypted {
        faults.push(Fault::new(
            LOCAL_SETTINGS,
            "it is encrypted, so only `func` can read it",
            "run `func settings decrypt`",
        ));
    }
    if config.executable.is_none() {
        notes.push("host.json has no customHandler.description.defaultExecutablePath, so only `work` can run this app".to_owned());
    }
    notes
}

fn check_function(function: &QueueFunction, host: &Host, faults: &mut Faults) {
    let file = format!("{}/function.json", function.name);
    if !function.binding.binary {
        let problem = "the trigger is in string mode, where the host poisons bytes that are not UTF-8, and a message's own `id` hides the queue's";
        faults.push(Fault::new(&file, problem, r#"add "dataType": "binary" to the trigger"#));
    }
    if function.has_retry_block {
        let problem = "its `retry` block would multiply the attempts, and waits inside the invocation";
        faults.push(Fault::new(&file, problem, "remove it, and set requeue's own retry in host.json"));
    }
    let (timeout, limit) = (function.policy.timeout, host.function_timeout);
    if timeout < limit && timeout + STORAGE_ROOM > limit {
        faults.push(Fault::new(
            format!("host.json: requeue.functions.{}.timeout", function.name),
            format!("{} is too near functionTimeout, {}, so the host could kill the handler while it stores a copy", Brief(timeout), Brief(limit)),
            format!("leave {} between them", Brief(STORAGE_ROOM)),
        ));
    }
}

fn check_host(host: &Host, faults: &mut Faults) {
    let room = host.visibility_timeout.saturating_mul(host.max_dequeue_count - 1);
    if room < OUTAGE {
        faults.push(Fault::new(
            "host.json: extensions.queues",
            format!(
                "with visibilityTimeout {} and maxDequeueCount {}, the host poisons a message after a Storage outage of {}",
                Brief(host.visibility_timeout),
                host.max_dequeue_count,
                Brief(room)
            ),
            r#"set "visibilityTimeout": "00:00:30" and "maxDequeueCount": 10"#,
        ));
    }
    if host.has_retry_block {
        faults.push(Fault::new(
            "host.json: retry",
            "this `retry` block would multiply the attempts",
            "remove it, or move it under requeue.defaults",
        ));
    }
}

fn check_poison_functions(config: &Config, faults: &mut Faults) {
    let enabled = |name| config.other_function(name).filter(|function| !function.disabled);
    if enabled(POISON_REPLAY).and_then(|function| function.http.as_ref()).is_some_and(|http| http.anonymous) {
        let problem =
            "it is open to anonymous callers, who could read, replay and discard every parked message";
        faults.push(Fault::new(
            format!("{POISON_REPLAY}/function.json"),
            problem,
            r#"set "authLevel": "function""#,
        ));
    }
    if enabled(POISON_SWEEP).is_none_or(|function| function.http.is_some()) {
        let problem =
            format!("the app runs no {POISON_SWEEP}, so what the host poisons expires after 7 days");
        faults.push(Fault::new(
            format!("{POISON_SWEEP}/function.json"),
            problem,
            "add it as a daily timerTrigger; `requeue init` writes one to copy",
        ));
    }
}
