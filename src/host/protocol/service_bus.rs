//! Parses the invocation of a Service Bus trigger.

use std::sync::Arc;
use std::time::Duration;

use super::invocation::Invocation;
use super::metadata::{Metadata, derived_id};
use crate::config::{Mode, ServiceBusFunction, TriggerBinding};
use crate::engine::{Delivery, Source};
use crate::envelope::{Properties, PropertyFields, TraceParent};
use crate::net::server::HttpError;
use crate::time::Time;

pub(in crate::host) fn parse_service_bus_message(
    body: &[u8],
    trigger: &TriggerBinding,
    function: &ServiceBusFunction,
    time_limit: Duration,
    span: Option<TraceParent>,
) -> Result<Delivery, HttpError> {
    let invocation = Invocation::parse(body)?;
    let body = invocation.payload(trigger)?;
    let metadata = Metadata::new(&invocation, trigger, &body);
    let properties = Arc::new(properties(&metadata));
    Ok(Delivery {
        message_id: id(function, &metadata, &body),
        source: match function.handover.mode {
            Mode::RetryVia => Source::ServiceBus {
                properties,
                delivery_count: metadata.count("DeliveryCount"),
                is_in_session: function.sessions.is_some(),
                time_limit,
            },
            Mode::ParkIn => Source::DeadLetter(properties),
        },
        invocation: span,
        bytes: body,
    })
}

/// The host repeats some values under their older names, which a body is less likely to overwrite.
fn properties(metadata: &Metadata<'_>) -> Properties {
    Properties(PropertyFields {
        message_id: metadata.text("MessageId"),
        correlation_id: metadata.text("CorrelationId"),
        subject: metadata.text("Subject").or_else(|| metadata.text("Label")),
        content_type: metadata.text("ContentType"),
        session_id: metadata.text("SessionId"),
        application_properties: (metadata.object("ApplicationProperties"))
            .or_else(|| metadata.object("UserProperties"))
            .unwrap_or_default(),
        ..PropertyFields::default()
    })
}

/// Derives an id that is the same on every delivery, and in the dead-letter queue. It must not change
/// between releases.
///
/// Producers reuse `MessageId`. A sequence number is unique only within one entity of one namespace,
/// and starts again if the entity is recreated.
fn id(function: &ServiceBusFunction, metadata: &Metadata<'_>, body: &[u8]) -> String {
    let sequence_number = metadata.text("SequenceNumber");
    let enqueued_at = (metadata.text("EnqueuedTime"))
        .or_else(|| metadata.text("EnqueuedTimeUtc").map(|time| time + "Z"))
        .and_then(|time| time.parse::<Time>().ok());
    let is_unique = sequence_number.is_some() && enqueued_at.is_some();
    let mut lines = vec![
        function.connection.to_ascii_lowercase(),
        function.entity.origin(),
        sequence_number.unwrap_or_default(),
        enqueued_at
            .map(|time| time.millis().to_string())
            .unwrap_or_default(),
    ];
    if is_unique {
        return derived_id(lines, &[]);
    }
    lines.push(metadata.text("MessageId").unwrap_or_default());
    derived_id(lines, body)
}
