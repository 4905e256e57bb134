//! A function with a Service Bus trigger and `retryVia` or `parkIn`.
//!
//! Only such a function makes requeue read the trigger's keys and `extensions.serviceBus`.

use std::fmt;
use std::time::Duration;

use super::function_json::{connection_name, enum_value};
use super::reader::values::{duration, flag};
use super::reader::{Parsed, Reader};
use super::source::document::Node;
use super::{ConfigError, OtherFunction, QueueFunction, Settings};
use crate::engine::KeySource;
use crate::envelope::Field;

/// The role that an identity needs for a trigger. Data Receiver can run it, but cannot read the
/// length of the backlog, by which the platform scales.
pub(crate) const TRIGGER_ROLE: &str = "Azure Service Bus Data Owner";

const DEFAULT_LOCK_RENEWAL: Duration = Duration::from_secs(300);

/// The keys under `extensions.serviceBus` for one option, in the order in which the extension reads
/// them. It still accepts the names from before its version 5.
const AUTO_COMPLETE: &[&str] = &[
    "autoCompleteMessages",
    "messageHandlerOptions.autoComplete",
    "sessionHandlerOptions.autoComplete",
    "batchOptions.autoComplete",
];
const LOCK_RENEWAL: &[&str] = &[
    "maxAutoLockRenewalDuration",
    "messageHandlerOptions.maxAutoRenewDuration",
    "sessionHandlerOptions.maxAutoRenewDuration",
];

#[derive(Clone)]
pub(crate) struct ServiceBusFunction {
    pub(crate) handover: Handover,
    pub(crate) entity: Entity,
    /// The name of the connection's app setting, or the prefix of an identity's settings.
    pub(crate) connection: String,
    /// How long the host renews a message's lock. It is [`Duration::MAX`] if there is no limit.
    pub(crate) lock_renewal: Duration,
    /// The trigger's `isSessionsEnabled`, if it is true.
    pub(crate) sessions: Option<Node>,
    /// The settings with which the handler must not serve the trigger. They do not affect commands.
    pub(crate) unsafe_settings: Vec<ConfigError>,
}

/// The function's keys in the `requeue` section.
#[derive(Clone)]
pub(crate) struct Handover {
    pub(crate) mode: Mode,
    /// The queue function that takes the messages.
    pub(crate) target: String,
    pub(crate) allows_reordering: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    RetryVia,
    ParkIn,
}

impl Mode {
    pub(crate) const fn key(self) -> &'static str {
        match self {
            Self::RetryVia => "retryVia",
            Self::ParkIn => "parkIn",
        }
    }
}

/// The path of a queue or a subscription, or of the dead-letter queue of either.
#[derive(Clone, Default)]
pub(crate) struct Entity(String);

impl Entity {
    /// Returns the path of the queue or subscription itself, in lowercase. Service Bus ignores case.
    pub(crate) fn origin(&self) -> String {
        let path = self.0.to_ascii_lowercase();
        match path.strip_suffix("/$deadletterqueue") {
            Some(origin) => origin.to_owned(),
            None => path,
        }
    }

    pub(crate) fn is_dead_letter_queue(&self) -> bool {
        self.0.to_ascii_lowercase().ends_with("/$deadletterqueue")
    }

    fn read(reader: &mut Reader<'_>, trigger: &Node) -> Option<Self> {
        let name = |text: &str| match text.trim_matches('/') {
            "" => Err("the name that it has in Service Bus"),
            name => Ok(name.to_owned()),
        };
        if let Some(queue) = trigger.get("queueName") {
            return reader.value(Some(queue), name).map(Self);
        }
        let fix = "add queueName, or both topicName and subscriptionName";
        let topic = reader.required(trigger, "topicName", fix)?;
        let subscription = reader.required(trigger, "subscriptionName", fix);
        let (topic, subscription) = (
            reader.value(Some(topic), name),
            reader.value(subscription, name),
        );
        Some(Self(format!("{}/Subscriptions/{}", topic?, subscription?)))
    }
}

impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl ServiceBusFunction {
    /// Reads the function `name`, given its trigger's binding and the root of host.json.
    pub(super) fn read(
        reader: &mut Reader<'_>,
        name: &str,
        handover: Handover,
        trigger: &Node,
        host: &Node,
    ) -> Self {
        let connection = reader.secret(trigger.get("connection"), connection_name);
        Self {
            entity: Entity::read(reader, trigger).unwrap_or_default(),
            connection: (connection.filter(|name| !name.is_empty()))
                .unwrap_or_else(|| "AzureWebJobsServiceBus".to_owned()),
            lock_renewal: reader
                .value(extension_option(host, LOCK_RENEWAL), lock_renewal)
                .unwrap_or(DEFAULT_LOCK_RENEWAL),
            sessions: (trigger.get("isSessionsEnabled"))
                .filter(|&node| reader.value(Some(node), flag) == Some(true))
                .cloned(),
            unsafe_settings: unsafe_settings(reader, name, trigger, host),
            handover,
        }
    }

    /// Returns whether the host would find the connection in these settings.
    pub(crate) fn is_connected(&self, settings: &Settings) -> bool {
        let connection = &self.connection;
        [
            "AzureWebJobs",
            "",
            "ConnectionStrings__AzureWebJobs",
            "ConnectionStrings__",
        ]
        .into_iter()
        .flat_map(|prefix| {
            [
                format!("{prefix}{connection}"),
                format!("{prefix}{connection}__fullyQualifiedNamespace"),
            ]
        })
        .any(|name| settings.get(&name).is_some())
    }

    /// Says which setting and role the trigger needs.
    pub(crate) fn connection_advice(&self) -> String {
        let connection = &self.connection;
        format!(
            "{connection} with the Manage right (or {connection}__fullyQualifiedNamespace, for an \
             identity with the role {TRIGGER_ROLE})"
        )
    }
}

/// Completes a queue function's rules for new messages with what follows from the triggers that
/// deliver to it.
pub(super) fn adapt_intake(function: &mut QueueFunction, others: &[OtherFunction]) {
    let intake = &mut function.intake;
    intake.has_shared_ids = !function.binding.binary;
    for other in others.iter().filter(|it| it.runs_step()) {
        let feeds =
            |it: &&ServiceBusFunction| it.handover.target.eq_ignore_ascii_case(&function.name);
        let Some(service_bus) = other.service_bus.as_ref().filter(feeds) else {
            continue;
        };
        intake.has_shared_ids |= !other.binding.binary;
        if service_bus.sessions.is_some()
            && function.policy.order.is_some()
            && function.keys.get("keyFrom").is_none()
        {
            intake.key_from = Field::session_id().map(KeySource::Value);
        }
    }
}

fn extension_option<'n>(host: &'n Node, keys: &[&str]) -> Option<&'n Node> {
    let options = host.at("extensions.serviceBus")?;
    keys.iter().find_map(|key| options.at(key))
}

fn lock_renewal(text: &str) -> Parsed<Duration> {
    // This is .NET's `Timeout.InfiniteTimeSpan`.
    if text.trim_end_matches('0') == "-00:00:00.001" {
        Ok(Duration::MAX)
    } else {
        duration(text)
    }
}

fn unsafe_settings(
    reader: &mut Reader<'_>,
    name: &str,
    trigger: &Node,
    host: &Node,
) -> Vec<ConfigError> {
    let mut errors = Vec::new();
    let mut if_set_to = |value: bool, node| {
        Option::filter(node, |&node: &&Node| {
            reader.value(Some(node), flag) == Some(value)
        })
    };
    // Only the older versions of the extension read a trigger's `autoComplete`.
    let auto_complete = (trigger.get("autoCompleteMessages"))
        .or_else(|| if_set_to(false, trigger.get("autoComplete")))
        .or_else(|| extension_option(host, AUTO_COMPLETE));
    if let Some(node) = if_set_to(false, auto_complete) {
        errors.push(node.error(
            format!(
                "a custom handler cannot complete a message itself, so each message of {name} \
                 would be delivered again and again"
            ),
            r#"remove this key, or set "autoCompleteMessages": true on the trigger"#,
        ));
    }
    if let Some(node) = trigger.get("cardinality")
        && enum_value(trigger, "cardinality") == "many"
    {
        errors.push(node.error(
            "the host would pass a batch as one payload, and complete all of its messages together",
            r#"remove this key, or set it to "one""#,
        ));
    }
    errors
}
