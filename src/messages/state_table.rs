//! One function's rows in a state table: its state row, and its held messages.

use std::time::Duration;

use serde_json::json;

use super::{Claim, MessageStore, PartitionHandle, Probes, Row, StateRow, key_prefix};
use crate::envelope::{self, Envelope, MessageKind, Parked, Reason, WakeUp};
use crate::storage::{Cursor, ETag, Encoding, Page, Partition, Result, Select, TableName};
use crate::time::Time;

#[derive(Clone)]
pub(crate) struct StateTable {
    store: MessageStore,
    name: TableName,
}

/// The row key of a held message: `<first delivery>-<UUID>-<probes>`. This is a stored format.
///
/// Rows sort oldest first, and a query for keys alone finds expired messages and the next probe.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HeldKey(String);

impl HeldKey {
    /// Returns the position of the first message whose first delivery was at `time` or later.
    pub(crate) fn cursor_at(time: Time) -> Cursor {
        Cursor::at(&key_prefix(time))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn first_attempt_at(&self) -> Time {
        let millis = self.0.split('-').next().and_then(|it| it.parse().ok());
        Time::from_millis(millis.unwrap_or(0))
    }

    /// Returns the number of probes that the message has failed, plus one if it has failed an
    /// attempt or may be throttled for reasons of its own.
    pub(crate) fn probes(&self) -> u32 {
        let probes = self.0.rsplit('-').next().and_then(|it| it.parse().ok());
        probes.unwrap_or(0)
    }
}

#[derive(Clone)]
pub(crate) struct HeldMessage {
    pub(crate) key: HeldKey,
    /// If the row cannot be read, this is an envelope that wraps the row's text.
    pub(crate) envelope: Envelope,
    claim: Option<Claim>,
    pub(super) etag: Option<ETag>,
}

impl StateTable {
    pub(crate) fn new(store: MessageStore, name: TableName) -> Self {
        Self { store, name }
    }

    pub(crate) fn store(&self) -> &MessageStore {
        &self.store
    }

    pub(crate) fn name(&self) -> &TableName {
        &self.name
    }

    /// Sends a wake-up for this table that has no predecessor.
    pub(crate) async fn send_wake_up(&self, delay: Duration) -> Result<()> {
        let wake_up = WakeUp::new(self.store.system.uuid(), self.name.clone());
        self.store.send_wake_up(&wake_up, delay).await
    }

    pub(crate) fn state_row(&self) -> StateRow {
        StateRow {
            storage: self.store.storage.tables.clone(),
            partition: Partition::new(&self.name, &self.store.queues.source, Some("state")),
        }
    }

    /// Returns a new row with the whole envelope, for [`Self::hold`].
    ///
    /// The key is never reused. A message can be held again before its release has deleted the
    /// previous row, and that deletion must not remove the new one.
    pub(crate) async fn new_row(&self, envelope: &Envelope) -> Result<Row> {
        let Self { store, .. } = self;
        // A payload that would not fit on the queue moves to a blob now. The release then needs
        // only the queue, so a fault in Blob Storage cannot block the messages behind this one.
        let (envelope, _) = store.encode(envelope, store.encoding).await?;
        let (_, text) = store.encode(&envelope, Encoding::None).await?;
        let header = &envelope.header;
        let key = format!(
            "{}-{}-{}",
            key_prefix(header.first_attempt_at.unwrap_or_default()),
            store.system.uuid(),
            header
                .probes
                .saturating_add((header.attempt > 1 || header.throttles > 0).into())
        );
        Ok(Row::new(key, text))
    }

    pub(crate) async fn hold(&self, row: &Row) -> Result<()> {
        self.held().insert(row).await
    }

    /// Fails if rows cannot be deleted. A release would then only make duplicates.
    pub(crate) async fn test_removal(&self) -> Result<()> {
        self.held().delete("test").await.map(drop)
    }

    /// Puts a held message back on the queue, and only then deletes its row. Returns `false` if
    /// someone else is taking it out of the table.
    ///
    /// If a cancellation was interrupted, the copy is marked as cancelled, and is parked on arrival.
    pub(crate) async fn release(&self, message: &HeldMessage, delay: Duration) -> Result<bool> {
        let may_release = self.claim_to_take(message).await?;
        if may_release {
            self.store.enqueue(&message.envelope, delay).await?;
            self.remove(&message.key).await?;
        }
        Ok(may_release)
    }

    /// Returns whether requeue itself may release or park a held message. It leaves one to an
    /// operator who is cancelling it.
    pub(crate) async fn claim_to_take(&self, message: &HeldMessage) -> Result<bool> {
        match message.claim {
            None => self.claim(message, Claim::Release).await,
            Some(Claim::Release) => Ok(true),
            Some(Claim::Cancel(at) | Claim::Operation { at, .. }) => {
                Ok(self.store.is_abandoned(at))
            }
        }
    }

    /// It is too late to cancel once a release has claimed the row, even one that was interrupted,
    /// because its copy may be on the queue.
    pub(crate) fn can_cancel(&self, message: &HeldMessage) -> bool {
        match message.claim {
            None => true,
            Some(Claim::Release) => false,
            Some(Claim::Cancel(at) | Claim::Operation { at, .. }) => self.store.is_abandoned(at),
        }
    }

    /// Makes sure that a held message never runs, and returns whether the caller is the one to park
    /// it.
    pub(crate) async fn claim_to_cancel(&self, message: &HeldMessage) -> Result<bool> {
        let claim = Claim::Cancel(self.store.system.now());
        Ok(self.can_cancel(message) && self.claim(message, claim).await?)
    }

    async fn claim(&self, message: &HeldMessage, claim: Claim) -> Result<bool> {
        let HeldMessage { key, etag, .. } = message;
        self.held().claim(&key.0, etag.as_ref(), claim).await
    }

    pub(crate) async fn remove(&self, key: &HeldKey) -> Result<()> {
        self.held().delete(&key.0).await.map(drop)
    }

    /// Returns the next messages, up to `limit`. The page is empty only at the end.
    pub(crate) async fn messages(&self, limit: usize, from: Cursor) -> Result<Page<HeldMessage>> {
        let (rows, next) = self.held().next_rows(Select::Rows(limit), from).await?;
        Ok((rows.into_iter().map(|row| self.parse(row)).collect(), next))
    }

    /// Returns the next keys, up to `limit`. The page is empty only at the end.
    pub(crate) async fn keys(&self, limit: usize, from: Cursor) -> Result<Page<HeldKey>> {
        let (rows, next) = self.held().next_rows(Select::Keys(limit), from).await?;
        Ok((rows.into_iter().map(|row| HeldKey(row.key)).collect(), next))
    }

    pub(crate) async fn oldest(&self) -> Result<Option<HeldKey>> {
        let (mut keys, _) = self.keys(1, Cursor::FIRST).await?;
        Ok(keys.pop())
    }

    pub(crate) fn held(&self) -> PartitionHandle<'_> {
        let queue = &self.store.queues.source;
        self.store.partition(&self.name, queue, Some("held"))
    }

    pub(crate) fn probes(&self) -> Probes<'_> {
        Probes::new(&self.store, &self.name)
    }

    pub(crate) fn parse(&self, row: Row) -> HeldMessage {
        let mut envelope = self.parse_envelope(row.text, &row.key);
        envelope.header.cancelled |= matches!(row.claim, Some(Claim::Cancel(_)));
        HeldMessage {
            key: HeldKey(row.key),
            envelope,
            claim: row.claim,
            etag: row.etag,
        }
    }

    fn parse_envelope(&self, text: String, key: &str) -> Envelope {
        match envelope::parse(text.as_bytes()) {
            MessageKind::Envelope(envelope) => *envelope,
            MessageKind::Unreadable(unreadable) => {
                let Self { store, .. } = self;
                let now = store.system.now();
                let mut wrapper = unreadable.wrap(text.into(), key, now);
                wrapper.header.parked = Some(Parked {
                    attempts: Some(0),
                    ..Parked::new(Reason::Unreadable, now, &store.queues.source)
                });
                wrapper
            }
            // The row is damaged. In this form, its text is parked instead of run as a payload.
            MessageKind::Plain | MessageKind::WakeUp(_) => {
                let text = json!({"$requeue": "a damaged held row", "text": text}).to_string();
                self.parse_envelope(text, key)
            }
        }
    }
}
