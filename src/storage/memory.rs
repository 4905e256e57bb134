//! An in-memory implementation of Storage. It enforces Azure's limits, and runs on any clock.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    BlobCursor, BlobMark, BlobName, BlobStorage, Claim, Cursor, ETag, MAX_BATCH, MAX_TEXT,
    MAX_VISIBILITY_TIMEOUT, MarkedBlobs, PartitionKey, QueueMessage, QueueName, QueueStorage,
    Receipt, Result, Row, RowPage, Select, StorageError, TableName, TableStorage, Version,
};
use crate::util::random::Random;
use crate::util::time::{Clock, Time};

pub(crate) struct Memory {
    clock: Clock,
    random: Random,
    queues: Mutex<BTreeMap<QueueName, Queue>>,
    blobs: Mutex<BTreeMap<BlobName, (Bytes, Option<BlobMark>)>>,
    partitions: Mutex<BTreeMap<String, Partition>>,
}

#[derive(Default)]
struct Partition {
    rows: BTreeMap<String, Row>,
    state: Option<(String, ETag)>,
}

#[derive(Default)]
struct Queue {
    messages: BTreeMap<String, StoredMessage>,
    /// The id of every message, ordered by the time when it becomes visible.
    schedule: BTreeSet<(Time, String)>,
}

struct StoredMessage {
    message: QueueMessage,
    visible_at: Time,
    pop_receipt: String,
}

impl Queue {
    fn insert(&mut self, stored: StoredMessage) {
        self.schedule
            .insert((stored.visible_at, stored.message.id.clone()));
        self.messages.insert(stored.message.id.clone(), stored);
    }

    fn remove(&mut self, id: &str) -> Option<StoredMessage> {
        let stored = self.messages.remove(id)?;
        self.schedule.remove(&(stored.visible_at, id.to_owned()));
        Some(stored)
    }

    /// Removes a message, unless `receipt` is stale.
    fn remove_received(&mut self, receipt: &Receipt) -> Option<StoredMessage> {
        if self.messages.get(&receipt.message_id)?.pop_receipt != receipt.pop_receipt {
            return None;
        }
        self.remove(&receipt.message_id)
    }

    /// Returns the first `max` messages that are visible at `now`, deleting any that have expired.
    fn visible(&mut self, now: Time, max: u8) -> Vec<QueueMessage> {
        loop {
            let due = self
                .schedule
                .iter()
                .take_while(|(at, _)| *at <= now)
                .take(max.into());
            let (expired, live): (Vec<_>, Vec<_>) = due
                .filter_map(|(_, id)| Some(self.messages.get(id)?.message.clone()))
                .partition(|message| message.expires_at.is_some_and(|end| end <= now));
            if expired.is_empty() {
                return live;
            }
            for message in expired {
                self.remove(&message.id);
            }
        }
    }
}

impl Memory {
    pub(crate) fn new(clock: Clock, random: Random) -> Self {
        Self {
            clock,
            random,
            queues: Mutex::default(),
            blobs: Mutex::default(),
            partitions: Mutex::default(),
        }
    }

    /// Returns the time when the next message becomes visible, or `None` if the queue is empty.
    pub(crate) fn next_visible(&self, queue: &QueueName) -> Option<Time> {
        self.with_queue(queue, |queue| queue.schedule.first().map(|(at, _)| *at))
    }

    /// Adds a message as any producer could, with an optional time-to-live.
    pub(crate) fn add(
        &self,
        queue: &QueueName,
        text: &str,
        delay: Duration,
        time_to_live: Option<Duration>,
    ) -> Receipt {
        let now = self.clock.now();
        let message = QueueMessage {
            id: self.random.uuid().to_string(),
            text: text.to_owned(),
            dequeue_count: 0,
            inserted_at: now,
            expires_at: time_to_live.map(|ttl| now.plus(ttl)),
        };
        self.with_queue(queue, |queue| self.store(queue, message, delay))
    }

    #[cfg(test)]
    pub(crate) fn clear(&self, queue: &QueueName) {
        self.queues.lock().remove(queue);
    }

    fn with_queue<T>(&self, queue: &QueueName, f: impl FnOnce(&mut Queue) -> T) -> T {
        f(self.queues.lock().entry(queue.clone()).or_default())
    }

    /// Inserts a message with a new pop receipt.
    fn store(
        &self,
        queue: &mut Queue,
        message: QueueMessage,
        visibility_timeout: Duration,
    ) -> Receipt {
        let receipt = Receipt {
            message_id: message.id.clone(),
            pop_receipt: self.random.uuid().to_string(),
        };
        queue.insert(StoredMessage {
            message,
            visible_at: self.clock.now().plus(visibility_timeout),
            pop_receipt: receipt.pop_receipt.clone(),
        });
        receipt
    }

    fn with_partition<T>(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        f: impl FnOnce(&mut Partition) -> T,
    ) -> T {
        let mut partitions = self.partitions.lock();
        let key = format!("{table}/{partition}");
        f(partitions.entry(key).or_default())
    }

    fn new_etag(&self) -> ETag {
        ETag(self.random.uuid().to_string())
    }

    fn version(&self, etag: ETag) -> Version {
        let date = Some(self.clock.now().floor(Duration::from_secs(1)));
        Version { etag, date }
    }
}

fn check_limits(queue: &QueueName, text: &str, delay: Duration) -> Result<()> {
    if text.len() > MAX_TEXT || delay > MAX_VISIBILITY_TIMEOUT || delay.subsec_nanos() > 0 {
        return Err(StorageError::new(
            format!("write to queue {queue}"),
            "the size or delay is out of range",
        ));
    }
    Ok(())
}

#[async_trait]
impl QueueStorage for Memory {
    async fn send(
        &self,
        queue: &QueueName,
        text: &str,
        delay: Duration,
    ) -> Result<Option<Receipt>> {
        check_limits(queue, text, delay)?;
        Ok(Some(self.add(queue, text, delay, None)))
    }

    async fn receive(
        &self,
        queue: &QueueName,
        max: u8,
        visibility_timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        Ok(self.with_queue(queue, |queue| {
            let mut batch = Vec::new();
            for mut message in queue.visible(self.clock.now(), max) {
                queue.remove(&message.id);
                message.dequeue_count += 1;
                let receipt = self.store(queue, message.clone(), visibility_timeout);
                batch.push((message, receipt));
            }
            batch
        }))
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        Ok(self.with_queue(queue, |queue| queue.visible(self.clock.now(), MAX_BATCH)))
    }

    async fn set_visibility(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        Ok(self.with_queue(queue, |queue| {
            let stored = queue.remove_received(receipt)?;
            Some(self.store(queue, stored.message, timeout))
        }))
    }

    async fn replace(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        text: &str,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        check_limits(queue, text, timeout)?;
        Ok(self.with_queue(queue, |queue| {
            let mut message = queue.remove_received(receipt)?.message;
            text.clone_into(&mut message.text);
            Some(self.store(queue, message, timeout))
        }))
    }

    async fn delete(&self, queue: &QueueName, receipt: &Receipt) -> Result<bool> {
        Ok(self.with_queue(queue, |queue| queue.remove_received(receipt).is_some()))
    }

    async fn count(&self, queue: &QueueName) -> Result<usize> {
        Ok(self.with_queue(queue, |queue| queue.messages.len()))
    }
}

#[async_trait]
impl BlobStorage for Memory {
    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()> {
        self.blobs.lock().insert(name.clone(), (bytes, None));
        Ok(())
    }

    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>> {
        Ok(self.blobs.lock().get(name).map(|(bytes, _)| bytes.clone()))
    }

    async fn mark_blob(&self, name: &BlobName, mark: BlobMark) -> Result<()> {
        if let Some((_, stored)) = self.blobs.lock().get_mut(name) {
            *stored = Some(mark);
        }
        Ok(())
    }

    async fn marked_blobs(&self, queue: &QueueName, _: Option<BlobCursor>) -> Result<MarkedBlobs> {
        let blobs = self.blobs.lock();
        let own = blobs
            .iter()
            .filter(|(name, _)| name.queue().as_ref() == Some(queue));
        Ok(MarkedBlobs {
            blobs: own
                .filter_map(|(name, (_, mark))| Some((name.clone(), (*mark)?)))
                .collect(),
            next: None,
        })
    }

    async fn delete_blob(&self, name: &BlobName) -> Result<()> {
        self.blobs.lock().remove(name);
        Ok(())
    }
}

#[async_trait]
impl TableStorage for Memory {
    async fn insert_row(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        row: &Row,
    ) -> Result<()> {
        self.with_partition(table, partition, |Partition { rows, .. }| {
            rows.entry(row.key.clone()).or_insert_with(|| Row {
                etag: Some(self.new_etag()),
                ..row.clone()
            });
        });
        Ok(())
    }

    async fn query_rows(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        select: Select,
        from: &Cursor,
    ) -> Result<RowPage> {
        let to_row = |(key, row): (&String, &Row)| match select {
            Select::Rows(_) => row.clone(),
            Select::Keys(_) => Row::new(key.clone(), String::new()),
        };
        Ok(self.with_partition(table, partition, |partition| {
            let rest = partition.rows.range((from.start.clone(), Bound::Unbounded));
            let mut rest = rest.filter(|(_, Row { text, .. })| {
                let filter = from.filter.as_ref();
                filter.is_none_or(|it| !text.starts_with(&it.skipped) || text.starts_with(&it.kept))
            });
            let page = rest.by_ref().take(select.page_size());
            RowPage {
                rows: page.map(to_row).collect(),
                next: rest.next().map(|(key, _)| Cursor {
                    start: Bound::Included(key.clone()),
                    ..from.clone()
                }),
            }
        }))
    }

    async fn claim_row(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        key: &str,
        etag: &ETag,
        claim: Claim,
    ) -> Result<bool> {
        Ok(self.with_partition(table, partition, |partition| {
            let row = partition.rows.get_mut(key);
            let Some(row) = row.filter(|row| row.etag.as_ref() == Some(etag)) else {
                return false;
            };
            row.claim = Some(claim);
            row.etag = Some(self.new_etag());
            true
        }))
    }

    async fn delete_row(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        key: &str,
        etag: Option<&ETag>,
    ) -> Result<bool> {
        let is_that_version = |row: &Row| etag.is_none() || row.etag.as_ref() == etag;
        Ok(
            self.with_partition(table, partition, |Partition { rows, .. }| {
                rows.get(key).is_some_and(is_that_version) && rows.remove(key).is_some()
            }),
        )
    }

    async fn read_state(
        &self,
        table: &TableName,
        partition: &PartitionKey,
    ) -> Result<Option<(String, Version)>> {
        let state = self.with_partition(table, partition, |it| it.state.clone());
        Ok(state.map(|(text, etag)| (text, self.version(etag))))
    }

    async fn write_state(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        text: &str,
        etag: Option<&ETag>,
    ) -> Result<Option<Version>> {
        Ok(self.with_partition(table, partition, |partition| {
            if partition.state.as_ref().map(|(_, stored)| stored) != etag {
                return None;
            }
            let etag = self.new_etag();
            partition.state = Some((text.to_owned(), etag.clone()));
            Some(self.version(etag))
        }))
    }
}
