//! Checks each function that has `retryVia` or `parkIn`.

use super::Findings;
use super::functions::{file, reject_retry_block};
use crate::config::{Config, Mode, OtherFunction, QueueFunction, ServiceBusFunction};
use crate::engine::storage_margin;
use crate::time::{HumanDuration, to_time_span};

/// Reports the settings with which the handler would lose, repeat or reorder messages.
pub(super) fn check_safety(config: &Config, findings: &mut Findings) {
    for (function, service_bus) in config.service_bus_functions() {
        let handover = &service_bus.handover;
        (findings.errors).extend(service_bus.unsafe_settings.iter().cloned());
        let Some(target) = config.queue_function(&handover.target) else {
            continue;
        };
        check_sessions(function, service_bus, target, findings);
        if target.disabled {
            let (name, target) = (&function.name, &target.name);
            findings.error(
                format!(
                    "host.json: requeue.functions.{name}.{}",
                    handover.mode.key()
                ),
                format!(
                    "{target} is disabled, so nothing would run the messages that {name} stores"
                ),
                format!(
                    "enable it, or disable {name} too; to stop only the step, use `requeue pause`"
                ),
            );
        } else if handover.mode == Mode::RetryVia {
            check_lock(function, service_bus, target, findings);
            check_outputs(function, target, findings);
        }
    }
}

fn check_sessions(
    function: &OtherFunction,
    service_bus: &ServiceBusFunction,
    target: &QueueFunction,
    findings: &mut Findings,
) {
    let Some(node) = &service_bus.sessions else {
        return;
    };
    if target.policy.order.is_some() {
        if function.runs_step() && !function.binding.binary && target.keys.get("keyFrom").is_none()
        {
            findings.errors.push(node.error(
                "in string mode, a body with a field named sessionId hides the message's session, \
                 so it would not keep its order",
                format!(
                    "add \"dataType\": \"binary\" to the trigger, or set \
                     requeue.functions.{}.keyFrom to a value in the body",
                    target.name
                ),
            ));
        }
    } else if !service_bus.handover.allows_reordering {
        findings.errors.push(node.error(
            "a session's later messages would overtake one that waits for a retry",
            format!(
                "set requeue.functions.{}.perKey.ordered to true in host.json, or if their order \
                 does not matter, set requeue.functions.{}.allowReordering to true",
                target.name, function.name
            ),
        ));
    }
}

fn check_lock(
    function: &OtherFunction,
    service_bus: &ServiceBusFunction,
    target: &QueueFunction,
    findings: &mut Findings,
) {
    let margin = storage_margin(&target.queues);
    let needed = target.policy.timeout + margin;
    if needed > service_bus.lock_renewal {
        findings.error(
            format!("host.json: requeue.functions.{}.timeout", target.name),
            format!(
                "the host renews the lock on a message of {} for {}, which does not cover the \
                 timeout ({}) and {} for Storage, so a slow message would run twice",
                function.name,
                HumanDuration(service_bus.lock_renewal),
                HumanDuration(target.policy.timeout),
                HumanDuration(margin),
            ),
            format!(
                "reduce the timeout, or set extensions.serviceBus.maxAutoLockRenewalDuration to \
                 \"{}\" or more",
                to_time_span(needed)
            ),
        );
    }
}

/// The host writes the outputs of a first attempt to the trigger's bindings, and those of a retry to
/// the queue function's. It silently drops a value that has no binding.
fn check_outputs(function: &OtherFunction, target: &QueueFunction, findings: &mut Findings) {
    let sides = [
        (&function.name, &function.other_bindings),
        (&target.name, &target.other_bindings),
    ];
    for ((has, bindings), (lacks, others)) in sides.into_iter().zip(sides.into_iter().rev()) {
        for binding in bindings.iter().filter(|it| it.is_output) {
            if !others.iter().any(|other| other.is_same_as(binding)) {
                findings.error(
                    file(lacks),
                    format!(
                        "it lacks the output binding `{}` as {has} has it, so an output would be \
                         lost or misrouted, depending on which attempt succeeds",
                        binding.name
                    ),
                    "give both functions the same output bindings",
                );
            }
        }
    }
}

/// Reports the problems that do not prevent start-up.
pub(super) fn check_triggers(config: &Config, findings: &mut Findings) {
    for (function, service_bus) in config.service_bus_functions() {
        let entity = &service_bus.entity;
        if function.has_retry_block {
            reject_retry_block(&function.name, findings);
        }
        if !function.binding.binary {
            findings.note(
                file(&function.name),
                "the trigger is in string mode, in which a body must be UTF-8, and its JSON fields \
                 hide the properties that have their names",
                r#"add "dataType": "binary" to the trigger, unless producers send AMQP values"#,
            );
        }
        if service_bus.handover.mode == Mode::ParkIn && !entity.is_dead_letter_queue() {
            findings.note(
                file(&function.name),
                format!(
                    "{entity} is not a dead-letter queue, and parkIn parks all of its messages"
                ),
                "add /$DeadLetterQueue to its name, unless dead letters are forwarded to it",
            );
        }
    }
}

/// Only the host connects to Service Bus, so this can tell only whether the setting exists.
pub(super) fn check_connections(config: &Config, findings: &mut Findings) {
    for (function, service_bus) in config.service_bus_functions() {
        let location = format!("{}: connection", file(&function.name));
        let (entity, advice) = (&service_bus.entity, service_bus.connection_advice());
        if service_bus.is_connected(&config.settings) {
            let problem = format!("only the host can test that it can receive from {entity}");
            findings.note(location, problem, format!("in Azure, set {advice}"));
        } else {
            let problem = format!("there is no app setting {}", service_bus.connection);
            findings.error(location, problem, config.settings.how_to_add(&advice));
        }
    }
}

/// Reports every trigger, because only the host can receive from Service Bus.
pub(super) fn check_without_host(config: &Config, findings: &mut Findings) {
    for (function, service_bus) in config.service_bus_functions() {
        let served = match service_bus.handover.mode {
            Mode::RetryVia => "retries",
            Mode::ParkIn => "replays",
        };
        findings.note(
            file(&function.name),
            format!(
                "`work` does not receive from Service Bus, and serves only this function's \
                 {served}, through {}",
                service_bus.handover.target
            ),
            format!(
                "run the app under the Functions host to receive from {}",
                service_bus.entity
            ),
        );
    }
}
