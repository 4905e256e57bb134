//! A row in the state table for each held message that is out as the breaker's probe, so that
//! operators can still find it and cancel it.
//!
//! The message itself is on the queue, and is never restored from this row.

use std::time::Duration;

use super::{Claim, HeldMessage, MessageStore, PartitionHandle, Row, key_prefix};
use crate::envelope::{Envelope, ReleasedAs};
use crate::storage::{Encoding, Result, TableName, Write};
use crate::time::Time;

/// How long after it was due a probe is listed. A fault can leave a row whose probe has ended.
const LISTED_FOR: Duration = Duration::from_secs(10 * 60);

/// How long such a row is kept. It may hold the cancellation of a probe that is still on the queue.
const KEPT_FOR: Duration = Duration::from_secs(7 * 86_400);

pub(crate) struct Probes<'a> {
    store: &'a MessageStore,
    rows: PartitionHandle<'a>,
}

/// The row key of a probe: `<due time>-<fingerprint>`. This is a stored format.
pub(crate) struct ProbeKey(String);

impl ProbeKey {
    /// Returns `None` unless the envelope is that of a probe which has a row.
    pub(crate) fn of(envelope: &Envelope) -> Option<Self> {
        let header = &envelope.header;
        let is_probe = header.released_as.is_some_and(ReleasedAs::is_probe);
        Some(Self::new(envelope, header.due_at.filter(|_| is_probe)?))
    }

    fn new(envelope: &Envelope, due_at: Time) -> Self {
        Self(format!("{}-{}", key_prefix(due_at), envelope.fingerprint()))
    }
}

impl<'a> Probes<'a> {
    pub(super) fn new(store: &'a MessageStore, table: &'a TableName) -> Self {
        let rows = store.partition(table, &store.queues.source, Some("probing"));
        Self { store, rows }
    }

    pub(crate) fn rows(&self) -> &PartitionHandle<'a> {
        &self.rows
    }

    /// Returns the key after which rows are listed.
    pub(crate) fn listed_after(&self) -> String {
        key_prefix(self.store.system.now().minus(LISTED_FOR))
    }

    /// Marks an envelope as the probe that is due at `due_at`, and adds its row.
    pub(crate) async fn insert(
        &self,
        envelope: &mut Envelope,
        released_as: ReleasedAs,
        due_at: Time,
    ) -> Result<ProbeKey> {
        let Self { store, .. } = self;
        envelope.header.released_as = Some(released_as);
        envelope.header.due_at = Some(due_at);
        // The key must be that of the envelope as it will be on the queue.
        *envelope = store.encode(envelope, store.encoding).await?.0.into_owned();
        let key = ProbeKey::new(envelope, due_at);
        // The wrapper of a damaged row is taken off on delivery, so nothing would delete its row.
        if !envelope.header.wraps_original() {
            let (_, text) = store.encode(envelope, Encoding::None).await?;
            self.rows.insert(&Row::new(key.0.clone(), text)).await?;
        }
        Ok(key)
    }

    /// Asks for a probe to be parked unless it succeeds. Returns `false` if it has just ended.
    pub(crate) async fn cancel(&self, probe: &HeldMessage) -> Result<bool> {
        let HeldMessage { key, etag, .. } = probe;
        let claim = Claim::Cancel(self.store.system.now());
        Ok(self.rows.claim(key.as_str(), etag.as_ref(), claim).await?
            || self.has_claim(key.as_str()).await?)
    }

    pub(crate) async fn is_cancelled(&self, key: &ProbeKey) -> Result<bool> {
        self.has_claim(&key.0).await
    }

    /// Deletes the row of a probe that has ended, unless it is cancelled. Returns whether it is.
    pub(crate) async fn end(&self, key: &ProbeKey) -> Result<bool> {
        match self.rows.read(&key.0).await? {
            None => Ok(false),
            Some(row) if row.claim.is_some() => Ok(true),
            Some(row) => {
                let deletion = Write::Delete(&key.0, row.etag.as_ref());
                Ok(!self.rows.write(deletion).await? && self.is_cancelled(key).await?)
            }
        }
    }

    pub(crate) async fn remove(&self, key: &ProbeKey) -> Result<()> {
        self.rows.delete(&key.0).await.map(drop)
    }

    /// Deletes the oldest page of the rows that faults have left.
    pub(crate) async fn prune(&self) -> Result<()> {
        let end = key_prefix(self.store.system.now().minus(KEPT_FOR));
        self.rows.delete_before(&end).await
    }

    async fn has_claim(&self, key: &str) -> Result<bool> {
        let row = self.rows.read(key).await?;
        Ok(row.is_some_and(|row| row.claim.is_some()))
    }
}
