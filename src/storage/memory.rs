//! An in-memory implementation of Storage. It enforces Azure's limits, and runs on any clock.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    BlobCursor, BlobMark, BlobName, BlobStorage, Cursor, ETag, Entity, Filter, MAX_BATCH, MAX_TEXT,
    MAX_VISIBILITY_TIMEOUT, MarkedBlobs, Page, Partition, QueueMessage, QueueName, QueueStorage,
    Receipt, Result, Select, StorageError, TableStorage, Version, Write,
};
use crate::system::System;
use crate::time::Time;

#[derive(Default)]
pub(crate) struct Memory {
    system: System,
    queues: Mutex<BTreeMap<QueueName, Queue>>,
    blobs: Mutex<BTreeMap<BlobName, (Bytes, Option<BlobMark>)>>,
    partitions: Mutex<BTreeMap<Partition, Entities>>,
}

type Entities = BTreeMap<String, Entity>;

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
    pub(crate) fn new(system: System) -> Self {
        Self {
            system,
            ..Self::default()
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
        let now = self.system.now();
        let message = QueueMessage {
            id: self.system.uuid().to_string(),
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

    #[cfg(test)]
    pub(crate) fn count_entities(&self) -> usize {
        self.partitions.lock().values().map(Entities::len).sum()
    }

    /// Counts the entities that the service would look at for a query, whatever its filter.
    #[cfg(test)]
    pub(crate) fn count_in_range(&self, partition: &Partition, from: &Cursor) -> usize {
        self.with_partition(partition, |entities| in_range(entities, from).count())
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
            pop_receipt: self.system.uuid().to_string(),
        };
        queue.insert(StoredMessage {
            message,
            visible_at: self.system.now().plus(visibility_timeout),
            pop_receipt: receipt.pop_receipt.clone(),
        });
        receipt
    }

    fn with_partition<T>(&self, partition: &Partition, f: impl FnOnce(&mut Entities) -> T) -> T {
        f(self.partitions.lock().entry(partition.clone()).or_default())
    }

    /// Makes a write whose condition holds.
    fn apply(&self, entities: &mut Entities, write: Write<'_>) -> Version {
        let mut entity = entities.remove(write.key()).unwrap_or_default();
        match write {
            Write::Delete(..) => return self.version(None),
            Write::Insert(new) | Write::Replace(new, _) => entity.clone_from(new),
            Write::Merge(changes, _) | Write::Upsert(changes) => {
                entity.key.clone_from(&changes.key);
                entity.properties.extend(changes.properties.clone());
            }
        }
        let etag = Some(ETag(self.system.uuid().to_string()));
        entity.etag.clone_from(&etag);
        entities.insert(entity.key.clone(), entity);
        self.version(etag)
    }

    fn version(&self, etag: Option<ETag>) -> Version {
        let date = Some(self.system.now().floor(Duration::from_secs(1)));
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
            for mut message in queue.visible(self.system.now(), max) {
                queue.remove(&message.id);
                message.dequeue_count += 1;
                let receipt = self.store(queue, message.clone(), visibility_timeout);
                batch.push((message, receipt));
            }
            batch
        }))
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        Ok(self.with_queue(queue, |queue| queue.visible(self.system.now(), MAX_BATCH)))
    }

    async fn update(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        text: Option<&str>,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        text.map_or(Ok(()), |text| check_limits(queue, text, timeout))?;
        Ok(self.with_queue(queue, |queue| {
            let mut message = queue.remove_received(receipt)?.message;
            message.text = text.map_or(message.text, str::to_owned);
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
    async fn get(&self, partition: &Partition, key: &str) -> Result<Option<(Entity, Version)>> {
        let entity = self.with_partition(partition, |entities| entities.get(key).cloned());
        Ok(entity.map(|it| (it.clone(), self.version(it.etag))))
    }

    async fn query(
        &self,
        partition: &Partition,
        select: Select,
        from: &Cursor,
    ) -> Result<Page<Entity>> {
        let is_kept = |entity: &&Entity| from.filter.as_ref().is_none_or(|it| matches(it, entity));
        Ok(self.with_partition(partition, |entities| {
            let mut rest = in_range(entities, from).filter(is_kept);
            let page = rest.by_ref().take(select.page_size());
            let page = match select {
                Select::Rows(_) => page.cloned().collect(),
                Select::Keys(_) => page.map(|it| Entity::new(&it.key)).collect(),
            };
            let next = rest.next().map(|entity| Cursor {
                start: Bound::Included(entity.key.clone()),
                ..from.clone()
            });
            (page, next)
        }))
    }

    async fn write(&self, partition: &Partition, write: Write<'_>) -> Result<Option<Version>> {
        Ok(self.with_partition(partition, |entities| {
            is_allowed(entities, write).then(|| self.apply(entities, write))
        }))
    }

    async fn batch(&self, partition: &Partition, writes: &[Write<'_>]) -> Result<bool> {
        let keys: BTreeSet<_> = writes.iter().map(|write| write.key()).collect();
        if keys.len() < writes.len() || !(1..=Write::MAX_BATCH).contains(&keys.len()) {
            return Err(StorageError::new("write a batch", "it is not valid"));
        }
        Ok(self.with_partition(partition, |entities| {
            let are_allowed = writes.iter().all(|&write| is_allowed(entities, write));
            for &write in writes.iter().filter(|_| are_allowed) {
                self.apply(entities, write);
            }
            are_allowed
        }))
    }
}

fn in_range<'a>(entities: &'a Entities, from: &Cursor) -> impl Iterator<Item = &'a Entity> {
    (entities.range((from.start.clone(), Bound::Unbounded)))
        .map(|(_, entity)| entity)
        .take_while(|entity| from.end.as_ref().is_none_or(|end| entity.key < *end))
}

fn matches(filter: &Filter, entity: &Entity) -> bool {
    match filter {
        Filter::Prefix {
            property,
            skipped,
            kept,
        } => {
            let text = entity.get(property).unwrap_or_default();
            !text.starts_with(skipped) || text.starts_with(kept)
        }
        Filter::Below { property, limit } => entity.get(property).is_some_and(|it| it < &**limit),
    }
}

fn is_allowed(entities: &Entities, write: Write<'_>) -> bool {
    let stored = entities.get(write.key()).and_then(|it| it.etag.as_ref());
    match write {
        Write::Insert(_) => stored.is_none(),
        Write::Upsert(_) => true,
        Write::Delete(_, None) => stored.is_some(),
        Write::Replace(_, etag) | Write::Merge(_, etag) | Write::Delete(_, Some(etag)) => {
            stored == Some(etag)
        }
    }
}
