//! Parses the invocation of a queue trigger.

use super::invocation::Invocation;
use super::metadata::{Metadata, derived_id};
use crate::config::TriggerBinding;
use crate::engine::{Delivery, Source};
use crate::envelope::TraceParent;
use crate::net::server::HttpError;

/// The most bytes in a message id from the host. Storage's own ids are UUIDs.
const MAX_MESSAGE_ID: usize = 256;

pub(in crate::host) fn parse_delivery(
    body: &[u8],
    trigger: &TriggerBinding,
    span: Option<TraceParent>,
) -> Result<Delivery, HttpError> {
    let invocation = Invocation::parse(body)?;
    let bytes = invocation.payload(trigger)?;
    let metadata = Metadata::new(&invocation, trigger, &bytes);
    let missing = |key, expected| {
        HttpError::bad_request(format!("Metadata.{key} is missing, or is not {expected}"))
    };

    let dequeue_count = if metadata.is_overwritten("DequeueCount") {
        1
    } else {
        (metadata.count("DequeueCount")).ok_or_else(|| missing("DequeueCount", "a count"))?
    };
    let message_id = if metadata.is_overwritten("Id") {
        let times = ["InsertionTime", "ExpirationTime"].map(|key| metadata.text(key));
        derived_id(times.into_iter().flatten(), &bytes)
    } else {
        metadata
            .text("Id")
            .filter(|id| (1..=MAX_MESSAGE_ID).contains(&id.len()))
            .ok_or_else(|| missing("Id", "an id"))?
    };
    Ok(Delivery {
        message_id,
        bytes,
        source: Source::Queue { dequeue_count },
        invocation: span,
    })
}
