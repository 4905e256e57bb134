//! The properties of table entities. These are stored formats, so they must stay compatible.

use serde::{Deserialize, Deserializer, Serialize};
use uuid::Uuid;

use crate::storage::{Claim, ETag, PartitionKey, QueuedCopy, Receipt, Row};
use crate::util::text::prefix;
use crate::util::time::Time;

/// The most bytes of an envelope that go in one property. A string property holds at most 32,768
/// UTF-16 code units, so an envelope is split across three.
const MAX_PROPERTY_BYTES: usize = 30_000;

/// The entity for a [`Row`].
#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct Entity {
    partition_key: String,
    row_key: String,
    envelope: String,
    envelope2: String,
    envelope3: String,
    #[serde(flatten)]
    copy: Option<CopyProperties>,
    #[serde(flatten)]
    claim: Option<ClaimProperties>,
    #[serde(rename = "odata.etag", skip_serializing)]
    etag: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CopyProperties {
    message_id: String,
    pop_receipt: String,
    sent_at: Time,
    due_at: Time,
    kind: String,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "Claim", rename_all = "lowercase")]
#[serde(rename_all_fields = "PascalCase")]
pub(super) enum ClaimProperties {
    Release,
    Cancel { cancelled_at: Time },
    Operation { claimed_by: Uuid, claimed_at: Time },
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct StateEntity {
    pub(super) partition_key: String,
    pub(super) row_key: String,
    #[serde(deserialize_with = "text_or_empty")]
    pub(super) state: String,
}

/// A property of another type must not make the row unreadable, because it could not be replaced.
fn text_or_empty<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let value = serde_json::Value::deserialize(deserializer)?;
    Ok(value.as_str().unwrap_or_default().to_owned())
}

impl Entity {
    pub(super) fn new(partition: &PartitionKey, row: &Row) -> Self {
        let text = &row.text;
        let (first, rest) = text.split_at(prefix(text, MAX_PROPERTY_BYTES).len());
        let (second, third) = rest.split_at(prefix(rest, MAX_PROPERTY_BYTES).len());
        Self {
            partition_key: partition.to_string(),
            row_key: row.key.clone(),
            envelope: first.to_owned(),
            envelope2: second.to_owned(),
            envelope3: third.to_owned(),
            copy: row.copy.clone().map(Into::into),
            claim: row.claim.map(Into::into),
            etag: None,
        }
    }
}

impl From<Entity> for Row {
    fn from(entity: Entity) -> Self {
        // The id becomes part of a URL, in which other text could name the whole queue.
        let is_valid = |copy: &CopyProperties| Uuid::try_parse(&copy.message_id).is_ok();
        Self {
            key: entity.row_key,
            text: entity.envelope + &entity.envelope2 + &entity.envelope3,
            copy: entity.copy.filter(is_valid).map(Into::into),
            claim: entity.claim.map(Into::into),
            etag: entity.etag.map(ETag),
        }
    }
}

impl From<QueuedCopy> for CopyProperties {
    fn from(copy: QueuedCopy) -> Self {
        Self {
            message_id: copy.receipt.message_id,
            pop_receipt: copy.receipt.pop_receipt,
            sent_at: copy.sent_at,
            due_at: copy.due_at,
            kind: copy.kind,
        }
    }
}

impl From<CopyProperties> for QueuedCopy {
    fn from(stored: CopyProperties) -> Self {
        Self {
            receipt: Receipt {
                message_id: stored.message_id,
                pop_receipt: stored.pop_receipt,
            },
            sent_at: stored.sent_at,
            due_at: stored.due_at,
            kind: stored.kind,
        }
    }
}

impl From<Claim> for ClaimProperties {
    fn from(claim: Claim) -> Self {
        match claim {
            Claim::Release => Self::Release,
            Claim::Cancel(cancelled_at) => Self::Cancel { cancelled_at },
            Claim::Operation { by, at } => Self::Operation {
                claimed_by: by,
                claimed_at: at,
            },
        }
    }
}

impl From<ClaimProperties> for Claim {
    fn from(stored: ClaimProperties) -> Self {
        match stored {
            ClaimProperties::Release => Self::Release,
            ClaimProperties::Cancel { cancelled_at } => Self::Cancel(cancelled_at),
            ClaimProperties::Operation {
                claimed_by: by,
                claimed_at: at,
            } => Self::Operation { by, at },
        }
    }
}
