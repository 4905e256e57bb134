//! A message in a table. The names and the values of its properties are a stored format.

use uuid::Uuid;

use crate::storage::{ETag, Entity, Receipt};
use crate::text::prefix;
use crate::time::Time;

/// A property holds at most 32,768 UTF-16 code units, so an envelope is split across three.
pub(crate) const ENVELOPE_PROPERTIES: [&str; 3] = ["Envelope", "Envelope2", "Envelope3"];
const MAX_PROPERTY_BYTES: usize = 30_000;

pub(super) const DUE_AT: &str = "DueAt";

/// A row's key, and the text of an envelope.
#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    pub(crate) key: String,
    pub(crate) text: String,
    /// Set on a row in the index of retries.
    pub(super) receipt: Option<Receipt>,
    /// Set there too, and on an ordered message that waits for its next attempt.
    pub(super) delay: Option<Delay>,
    pub(super) claim: Option<Claim>,
    /// Set on a row that has been read with its text.
    pub(super) etag: Option<ETag>,
}

/// The wait for a message's next attempt.
#[derive(Clone, Debug)]
pub(crate) struct Delay {
    pub(crate) sent_at: Time,
    pub(crate) due_at: Time,
    /// Why the message waits, such as the kind of its latest failure.
    pub(crate) kind: String,
}

/// Settles which of two processes takes a message out of a table, and to where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    /// A release began at this time on Storage's clock, so the message may already be on its queue.
    Release(Time),
    /// An operator cancelled the message at this time, so it must never run.
    Cancel(Time),
    /// The operation `by` began to replay or discard the parked message at the time `at`.
    Operation { by: Uuid, at: Time },
}

/// Returns the start of a row key that sorts by `time`.
pub(super) fn key_prefix(time: Time) -> String {
    format!("{:015}", time.millis().max(0))
}

impl Row {
    pub(super) fn new(key: String, text: String) -> Self {
        Self {
            key,
            text,
            ..Self::default()
        }
    }

    /// Returns the entity for a new row, which has no claim.
    pub(super) fn to_entity(&self) -> Entity {
        let mut entity = Entity::new(&self.key);
        let mut rest = self.text.as_str();
        for name in ENVELOPE_PROPERTIES {
            let part;
            (part, rest) = rest.split_at(prefix(rest, MAX_PROPERTY_BYTES).len());
            entity = entity.with(name, part);
        }
        if let Some(receipt) = &self.receipt {
            entity = entity
                .with("MessageId", &receipt.message_id)
                .with("PopReceipt", &receipt.pop_receipt);
        }
        match &self.delay {
            Some(delay) => entity
                .with("SentAt", &delay.sent_at)
                .with(DUE_AT, &delay.due_at)
                .with("Kind", &delay.kind),
            None => entity,
        }
    }
}

impl From<Entity> for Row {
    fn from(entity: Entity) -> Self {
        let parts = ENVELOPE_PROPERTIES.map(|name| entity.get(name).unwrap_or_default());
        Self {
            text: parts.concat(),
            receipt: read_receipt(&entity),
            delay: Delay::read(&entity),
            claim: Claim::read(&entity),
            key: entity.key,
            etag: entity.etag,
        }
    }
}

fn read_receipt(entity: &Entity) -> Option<Receipt> {
    // The id becomes part of a URL, in which other text could name the whole queue.
    let message_id = (entity.get("MessageId")).filter(|id| Uuid::try_parse(id).is_ok())?;
    Some(Receipt {
        message_id: message_id.to_owned(),
        pop_receipt: entity.get("PopReceipt")?.to_owned(),
    })
}

impl Delay {
    fn read(entity: &Entity) -> Option<Self> {
        Some(Self {
            sent_at: entity.get("SentAt")?.parse().ok()?,
            due_at: entity.get(DUE_AT)?.parse().ok()?,
            kind: entity.get("Kind")?.to_owned(),
        })
    }
}

impl Claim {
    fn read(entity: &Entity) -> Option<Self> {
        Some(match entity.get("Claim")? {
            "release" => {
                let at = entity.get("ClaimedAt").and_then(|it| it.parse().ok());
                Self::Release(at.unwrap_or(Time::from_millis(0)))
            }
            "cancel" => Self::Cancel(entity.get("CancelledAt")?.parse().ok()?),
            "operation" => Self::Operation {
                by: entity.get("ClaimedBy")?.parse().ok()?,
                at: entity.get("ClaimedAt")?.parse().ok()?,
            },
            _ => return None,
        })
    }

    /// Returns the properties to merge into the row with this key.
    pub(super) fn to_entity(self, key: &str) -> Entity {
        let entity = Entity::new(key);
        match self {
            Self::Release(at) => entity.with("Claim", "release").with("ClaimedAt", &at),
            Self::Cancel(at) => entity.with("Claim", "cancel").with("CancelledAt", &at),
            Self::Operation { by, at } => entity
                .with("Claim", "operation")
                .with("ClaimedBy", &by)
                .with("ClaimedAt", &at),
        }
    }
}
