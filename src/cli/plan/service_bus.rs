//! The part of a plan that says which Service Bus triggers lead to a function.

use serde::Serialize;

use crate::config::{Config, Mode, QueueFunction, TRIGGER_ROLE};
use crate::text::printable;

#[derive(Serialize)]
pub(super) struct Trigger<'a> {
    name: &'a str,
    /// `retryVia` or `parkIn`.
    mode: &'static str,
    entity: String,
    connection: &'a str,
    role: &'static str,
    #[serde(skip)]
    pub(super) explanation: String,
}

pub(super) fn triggers<'a>(config: &'a Config, target: &QueueFunction) -> Vec<Trigger<'a>> {
    let mut triggers = Vec::new();
    for (function, service_bus) in config.service_bus_functions() {
        let (name, entity, handover) = (&function.name, &service_bus.entity, &service_bus.handover);
        if !handover.target.eq_ignore_ascii_case(&target.name) {
            continue;
        }
        let what = match handover.mode {
            Mode::RetryVia => format!(
                "{name} runs attempt 1 for each message of {entity} on Service Bus. The later \
                 attempts run from the Storage queue {}.",
                target.queues.source
            ),
            Mode::ParkIn => {
                format!("{name} parks each message of {entity} on Service Bus, without running it.")
            }
        };
        let advice = service_bus.connection_advice();
        triggers.push(Trigger {
            name,
            mode: handover.mode.key(),
            entity: entity.to_string(),
            connection: &service_bus.connection,
            role: TRIGGER_ROLE,
            explanation: printable(&format!("{what} It needs the setting {advice}.")).into_owned(),
        });
    }
    triggers
}
