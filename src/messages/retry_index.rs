//! The index of retries: a row in the state table for each copy that waits on the queue.
//!
//! Storage cannot list invisible messages, and changes one only for the holder of its pop receipt.
//! A row supplies both. The queue stays the truth: no delivery reads the index, and a stale row has
//! a receipt that Storage rejects.

use std::time::Duration;

use super::{Delay, MessageStore, PartitionHandle, Row, key_prefix};
use crate::envelope::{self, Envelope, MessageKind};
use crate::storage::{ETag, MAX_VISIBILITY_TIMEOUT, Receipt, Result, TableName, Write};
use crate::time::{Time, ceil_seconds};

pub(crate) struct RetryIndex<'a> {
    store: &'a MessageStore,
    rows: PartitionHandle<'a>,
}

/// A row of the index.
#[derive(Clone, Debug)]
pub(crate) struct IndexedRetry {
    pub(crate) key: String,
    pub(crate) envelope: Envelope,
    pub(crate) delay: Delay,
    receipt: Receipt,
    etag: Option<ETag>,
}

impl IndexedRetry {
    /// Returns `None` if the row is damaged.
    pub(crate) fn parse(row: Row) -> Option<Self> {
        let MessageKind::Envelope(envelope) = envelope::parse(row.text.as_bytes()) else {
            return None;
        };
        Some(Self {
            key: row.key,
            envelope: *envelope,
            delay: row.delay?,
            receipt: row.receipt?,
            etag: row.etag,
        })
    }
}

impl<'a> RetryIndex<'a> {
    /// The shortest delay that is worth a row.
    pub(crate) const MIN_DELAY: Duration = Duration::from_secs(10);

    pub(super) fn new(store: &'a MessageStore, table: &'a TableName) -> Self {
        let rows = store.partition(table, &store.queues.source, Some("retrying"));
        Self { store, rows }
    }

    /// Returns the row key of the queue message whose envelope has this `dueAt`. This is a stored
    /// format. Rows sort by it, so a list is in the order in which the retries were first due.
    pub(crate) fn key(due_at: Time, message_id: &str) -> String {
        format!("{}-{message_id}", key_prefix(due_at))
    }

    pub(crate) fn rows(&self) -> &PartitionHandle<'a> {
        &self.rows
    }

    /// Sends a copy to the queue, and returns the row to [`Self::insert`] for it. There is none if
    /// Storage did not return a receipt.
    pub(crate) async fn enqueue(
        &self,
        mut envelope: Envelope,
        visibility_timeout: Duration,
        kind: &str,
    ) -> Result<Option<IndexedRetry>> {
        let Self { store, .. } = self;
        let sent_at = store.system.now();
        let header = &mut envelope.header;
        let due_at = (header.not_before).unwrap_or(sent_at.plus(visibility_timeout));
        header.due_at = Some(due_at);
        let (fitted, text) = store.encode(&envelope, store.encoding).await?;
        let (queues, queue) = (&store.storage.queues, &store.queues.source);
        let receipt = queues.send(queue, &text, visibility_timeout).await?;
        Ok(receipt.map(|receipt| IndexedRetry {
            key: Self::key(due_at, &receipt.message_id),
            envelope: fitted.into_owned(),
            receipt,
            delay: Delay {
                sent_at,
                due_at,
                kind: kind.to_owned(),
            },
            etag: None,
        }))
    }

    pub(crate) async fn insert(&self, retry: &IndexedRetry) -> Result<()> {
        // The row has the JSON that is on the queue. In any other form, it might need its own blob.
        let encoding = self.store.encoding;
        let (_, text) = self.store.encode(&retry.envelope, encoding).await?;
        let json = encoding.decode(&text).unwrap_or_default();
        let row = Row {
            receipt: Some(retry.receipt.clone()),
            delay: Some(retry.delay.clone()),
            ..Row::new(retry.key.clone(), String::from_utf8_lossy(&json).into())
        };
        self.rows.insert(&row).await
    }

    /// Makes the copy due after `delay`. Returns whether it was still waiting, and then the result of
    /// updating its row. If the copy has been delivered or changed since the row was written, the row
    /// is deleted.
    pub(crate) async fn reschedule(
        &self,
        retry: &IndexedRetry,
        delay: Duration,
    ) -> Result<(bool, Result<()>)> {
        let mut updated = retry.clone();
        let now = self.store.system.now();
        let header = &mut updated.envelope.header;
        let timeout = header.schedule(delay, now);
        updated.delay.due_at = header.not_before.unwrap_or(now.plus(timeout));
        let receipt = if header.not_before == retry.envelope.header.not_before {
            let queue = self.store.source_queue();
            queue.update(&retry.receipt, None, timeout).await?
        } else {
            // With its old `notBefore`, the copy would only hop.
            self.replace(retry, &updated.envelope, timeout).await?
        };
        let is_waiting = receipt.is_some();
        let receipt = receipt.filter(|_| delay >= Self::MIN_DELAY);
        Ok((is_waiting, self.replace_row(updated, receipt).await))
    }

    /// Returns whether the copy is still on the queue, and deletes its row if not. Storage tests a
    /// receipt only by using it, so this sets the delay that remains, and stores the new receipt.
    pub(crate) async fn verify(&self, retry: IndexedRetry) -> Result<bool> {
        let remaining = retry.delay.due_at.since(self.store.system.now());
        let timeout = ceil_seconds(remaining).min(MAX_VISIBILITY_TIMEOUT);
        let queue = self.store.source_queue();
        let receipt = queue.update(&retry.receipt, None, timeout).await?;
        let is_waiting = receipt.is_some();
        self.replace_row(retry, receipt).await?;
        Ok(is_waiting)
    }

    /// Deletes the row as it was read. An operator who came first may have written another under
    /// the same key, with the receipt that is valid now.
    pub(crate) async fn remove(&self, retry: &IndexedRetry) -> Result<()> {
        let deletion = Write::Delete(&retry.key, retry.etag.as_ref());
        self.rows.write(deletion).await.map(drop)
    }

    /// Deletes the row, and writes it again if there is a new receipt.
    async fn replace_row(&self, mut retry: IndexedRetry, receipt: Option<Receipt>) -> Result<()> {
        self.remove(&retry).await?;
        if let Some(receipt) = receipt {
            retry.receipt = receipt;
            self.insert(&retry).await?;
        }
        Ok(())
    }

    /// Replaces the copy's envelope on the queue. Returns the new receipt, or `None` if the copy has
    /// been delivered or changed since the row was written.
    pub(crate) async fn replace(
        &self,
        retry: &IndexedRetry,
        envelope: &Envelope,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        let Self { store, .. } = self;
        let (_, text) = store.encode(envelope, store.encoding).await?;
        let queue = store.source_queue();
        queue.update(&retry.receipt, Some(&text), timeout).await
    }
}
