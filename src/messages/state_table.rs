//! The rows of a function, or of one of its keys, in a state table.

use std::time::Duration;

use serde_json::json;

use super::state_row::FUNCTION_ROW;
use super::{
    Claim, Delay, HeldKey, KeyRow, Lane, MessageStore, OrderedRows, PartitionHandle, Probes,
    Records, Row, SlotRows, StateRow, wake_up_text,
};
use crate::envelope::{
    self, Envelope, Header, Key, MessageKind, Parked, Reason, ReleasedAs, WakeUp,
};
use crate::storage::{Cursor, ETag, Encoding, Page, Partition, Result, Select, TableName};
use crate::time::Time;

/// How long a row is left to the release that has claimed it.
const RELEASE_TIME: Duration = Duration::from_secs(8);

#[derive(Clone)]
pub(crate) struct StateTable {
    store: MessageStore,
    name: TableName,
    /// The key whose state, slots and own held messages these are. `None` is the function.
    key: Option<Key>,
}

#[derive(Clone)]
pub(crate) struct HeldMessage {
    pub(crate) key: HeldKey,
    /// If the row cannot be read, this is an envelope that wraps the row's text. For a wake-up, it
    /// has only the key.
    pub(crate) envelope: Envelope,
    /// Set if the row is an ordered key's wake-up, which waits in the place of its first message.
    pub(crate) wake_up: Option<Box<WakeUp>>,
    /// Set if an ordered message waits for its next attempt.
    pub(crate) delay: Option<Delay>,
    pub(super) claim: Option<Claim>,
    pub(super) etag: Option<ETag>,
}

impl HeldMessage {
    pub(crate) fn is_claimed(&self) -> bool {
        self.claim.is_some()
    }
}

impl StateTable {
    pub(crate) fn new(store: MessageStore, name: TableName) -> Self {
        let key = None;
        Self { store, name, key }
    }

    pub(crate) fn of_key(&self, key: Key) -> Self {
        Self {
            key: Some(key),
            ..self.clone()
        }
    }

    pub(crate) fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    pub(crate) fn store(&self) -> &MessageStore {
        &self.store
    }

    pub(crate) fn name(&self) -> &TableName {
        &self.name
    }

    /// Returns a wake-up for this scope that has no predecessor.
    pub(crate) fn new_wake_up(&self) -> WakeUp {
        WakeUp {
            key: self.key.clone(),
            ..WakeUp::new(self.store.system.uuid(), self.name.clone())
        }
    }

    pub(crate) async fn send_wake_up(&self, delay: Duration) -> Result<()> {
        self.store.send_wake_up(&self.new_wake_up(), delay).await
    }

    /// Sends a wake-up that deletes the rows of idle keys after the row key `after`.
    pub(crate) async fn send_pruning(&self, after: String, delay: Duration) -> Result<()> {
        let wake_up = WakeUp {
            prunes_after: Some(after),
            ..self.new_wake_up()
        };
        self.store.send_wake_up(&wake_up, delay).await
    }

    pub(crate) fn records(&self) -> Records {
        Records::new(&self.store, &self.name)
    }

    pub(crate) fn ordered(&self, key: &Key) -> OrderedRows {
        OrderedRows::new(self.of_key(key.clone()), key.clone())
    }

    pub(crate) fn state_row(&self) -> StateRow {
        StateRow {
            storage: self.store.storage.tables.clone(),
            partition: self.partition(if self.key.is_some() { "keys" } else { "state" }),
            row_key: (self.key.as_ref())
                .map_or_else(|| FUNCTION_ROW.to_owned(), |key| key.hash().to_string()),
            key: self.key.clone(),
        }
    }

    pub(crate) fn slot_rows(&self) -> SlotRows {
        SlotRows {
            storage: self.store.storage.tables.clone(),
            partition: self.partition("slots"),
            key: self.key.as_ref().map(Key::hash),
        }
    }

    /// Returns a page of the state rows of the function's keys. It can be empty, and still not be
    /// the last.
    pub(crate) async fn key_rows(&self, from: &Cursor) -> Result<Page<KeyRow>> {
        let (tables, select) = (&self.store.storage.tables, Select::Rows(Select::MAX_KEYS));
        let (entities, next) = tables.query(&self.partition("keys"), select, from).await?;
        Ok((
            entities.into_iter().filter_map(KeyRow::parse).collect(),
            next,
        ))
    }

    fn partition(&self, kind: &'static str) -> Partition {
        Partition::new(&self.name, &self.store.queues.source, Some(kind))
    }

    /// Returns the lane in which this scope holds a message.
    pub(crate) fn lane_for(&self, header: &Header) -> Lane {
        match (&self.key, &header.key) {
            (Some(key), _) => Lane::Key(key.hash()),
            (None, Some(key)) => Lane::Function(key.hash()),
            (None, None) => Lane::Unkeyed,
        }
    }

    /// Returns the rows of all of this scope's lanes.
    pub(crate) fn lanes(&self) -> Cursor {
        (self.key.as_ref()).map_or_else(Lane::all_of_function, |key| Lane::Key(key.hash()).rows())
    }

    /// Returns a new row with the whole envelope, for [`Self::hold`].
    ///
    /// The key is never reused. A message can be held again before its release has deleted the
    /// previous row, and that deletion must not remove the new one.
    pub(crate) async fn new_row(&self, mut envelope: Envelope) -> Result<Row> {
        let Self { store, .. } = self;
        let key = HeldKey::new(
            self.lane_for(&envelope.header),
            &envelope.header,
            store.system.uuid(),
        );
        envelope.header.released_as = Some(self.released_as());
        self.row(key, &envelope).await
    }

    /// Like [`Self::new_row`], for an ordered key's wake-up. `first` is its first message.
    pub(crate) fn new_wake_up_row(&self, wake_up: WakeUp, first: &Header) -> Result<Row> {
        let key = HeldKey::of_wake_up(self.lane_for(first), first, wake_up.id);
        let wake_up = WakeUp {
            released_as: Some(self.released_as()),
            ..wake_up
        };
        Ok(Row::new(key.0, wake_up_text(&wake_up, Encoding::None)?))
    }

    /// A payload that would not fit on the queue moves to a blob now. The release then needs only
    /// the queue, so a fault in Blob Storage cannot block the messages behind this one.
    pub(super) async fn row(&self, key: HeldKey, envelope: &Envelope) -> Result<Row> {
        let Self { store, .. } = self;
        let (envelope, _) = store.encode(envelope, store.encoding).await?;
        let (_, text) = store.encode(&envelope, Encoding::None).await?;
        Ok(Row::new(key.0, text))
    }

    fn released_as(&self) -> ReleasedAs {
        match self.key {
            Some(_) => ReleasedAs::KeyBacklog,
            None => ReleasedAs::Backlog,
        }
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
    pub(crate) async fn release(
        &self,
        message: &HeldMessage,
        delay: Duration,
        now: Time,
    ) -> Result<bool> {
        let may_release = self.claim_to_take(message, now).await?;
        if may_release {
            match (&message.wake_up, &message.delay) {
                (Some(wake_up), _) => self.store.send_wake_up(wake_up, delay).await?,
                (None, None) => self.store.enqueue(&message.envelope, delay).await?,
                (None, Some(retry)) => {
                    let (mut copy, local) = (message.envelope.clone(), self.store.system.now());
                    let delay = copy
                        .header
                        .schedule(retry.due_at.since(now).max(delay), local);
                    self.store.enqueue(&copy, delay).await?;
                }
            }
            self.remove(&message.key).await?;
        }
        Ok(may_release)
    }

    /// Returns whether requeue itself may release or park a held message. It leaves one to an
    /// operator who is cancelling it, and to a release that is under way. `now` is Storage's time.
    pub(crate) fn can_take(&self, message: &HeldMessage, now: Time) -> bool {
        match message.claim {
            None => true,
            Some(Claim::Release(at)) => now.abs_diff(at) > RELEASE_TIME,
            Some(Claim::Cancel(at) | Claim::Operation { at, .. }) => self.store.is_abandoned(at),
        }
    }

    /// Returns whether the caller is the one to release or park a held message.
    pub(crate) async fn claim_to_take(&self, message: &HeldMessage, now: Time) -> Result<bool> {
        match message.claim {
            _ if !self.can_take(message, now) => Ok(false),
            // The claim is what marks the message as cancelled, so it stays.
            Some(Claim::Cancel(_)) => Ok(true),
            _ => self.claim(message, Claim::Release(now)).await,
        }
    }

    /// It is too late to cancel once a release has claimed the row, even one that was interrupted,
    /// because its copy may be on the queue.
    pub(crate) fn can_cancel(&self, message: &HeldMessage) -> bool {
        match message.claim {
            None => true,
            Some(Claim::Release(_)) => false,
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

    pub(crate) async fn read(&self, key: &HeldKey) -> Result<Option<HeldMessage>> {
        Ok(self.held().read(&key.0).await?.map(|row| self.parse(row)))
    }

    /// Returns the first row in a range, which is the oldest of its lane.
    pub(crate) async fn first(&self, range: Cursor) -> Result<Option<HeldKey>> {
        let (mut keys, _) = self.keys(1, range).await?;
        Ok(keys.pop())
    }

    /// Returns the key of a lane's messages, of which a row key has only the hash.
    pub(crate) async fn key_of(&self, lane: Lane) -> Result<Option<Key>> {
        let (mut first, _) = self.messages(1, lane.rows()).await?;
        Ok(first.pop().and_then(|it| it.envelope.header.key))
    }

    pub(crate) async fn holds_any(&self) -> Result<bool> {
        Ok(self.first(self.lanes()).await?.is_some())
    }

    /// Returns the first rows of the next few lanes in a range, and the rest of the range.
    ///
    /// It reads `size` row keys, and skips the rest of the last lane that it meets. It then adapts
    /// `size`, so that short lanes need few queries, and few rows of long ones are read.
    pub(crate) async fn heads(&self, range: Cursor, size: &mut usize) -> Result<Page<HeldKey>> {
        let (mut keys, next) = self.keys(*size, range).await?;
        let rest = next.zip(keys.last()).map(|(next, last)| {
            let end = last.lane().end().max(last.0.clone());
            next.skipping_to(&end)
        });
        keys.dedup_by_key(|key| key.lane());
        *size = (2 * keys.len()).clamp(2, Select::MAX_KEYS);
        Ok((keys, rest))
    }

    pub(crate) fn held(&self) -> PartitionHandle<'_> {
        let queue = &self.store.queues.source;
        self.store.partition(&self.name, queue, Some("held"))
    }

    pub(crate) fn probes(&self) -> Probes<'_> {
        Probes::new(&self.store, &self.name)
    }

    pub(crate) fn parse(&self, row: Row) -> HeldMessage {
        let key = HeldKey(row.key);
        let wake_up = match key
            .is_wake_up()
            .then(|| envelope::parse(row.text.as_bytes()))
        {
            Some(MessageKind::WakeUp(wake_up)) => Some(wake_up),
            _ => None,
        };
        let mut envelope = match &wake_up {
            Some(wake_up) => {
                let mut stand_in = Envelope::new(wake_up.id, "");
                stand_in.header.key.clone_from(&wake_up.key);
                stand_in
            }
            None => self.parse_envelope(row.text, key.as_str()),
        };
        envelope.header.cancelled |= matches!(row.claim, Some(Claim::Cancel(_)));
        HeldMessage {
            key,
            envelope,
            wake_up,
            delay: row.delay,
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
