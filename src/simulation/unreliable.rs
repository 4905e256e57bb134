//! Storage with injected faults. Calls are slow and can fail, and the instance can be killed before
//! or after any call.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::log;
use super::world::World;
use crate::envelope::{self, Header, Key, MessageKind, WakeUp};
use crate::messages::{HeldKey, Row};
use crate::storage::{
    BlobCursor, BlobMark, BlobName, BlobStorage, Cursor, Entity, MarkedBlobs, Page, Partition,
    QueueMessage, QueueName, QueueStorage, Receipt, Result, Select, StorageError, TableStorage,
    Version, Write,
};

const LATENCY: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(10);

/// The Storage calls that one invocation has made.
#[derive(Default)]
pub(super) struct Calls {
    pub(super) time: Duration,
    /// The number of calls, excluding those for blobs, results, flow control and the index.
    pub(super) count: usize,
    /// The number of message copies that Storage has confirmed.
    pub(super) stored: usize,
    pub(super) results: usize,
    pub(super) has_read_blob: bool,
    /// The key of the row in which the message was held, and the time of that write.
    pub(super) held: Option<(HeldKey, Duration)>,
}

tokio::task_local! {
    pub(super) static CALLS: Arc<Mutex<Calls>>;
}

fn record(change: impl FnOnce(&mut Calls)) {
    let _ = CALLS.try_with(|calls| change(&mut calls.lock()));
}

#[derive(Clone, Copy, PartialEq)]
enum CallKind {
    Copy,
    Hold,
    /// A call for a state row, or one that sends a wake-up.
    FlowControl,
    /// A call for the index of retries, or for the row of a probe, a slot, an id or an ordered key.
    Index,
    Result,
    BlobWrite,
    Blob,
    Other,
}

pub(super) struct UnreliableStorage {
    pub(super) world: Arc<World>,
    pub(super) killed: CancellationToken,
}

impl UnreliableStorage {
    async fn call<T>(
        &self,
        call: CallKind,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let world = &self.world;
        self.maybe_kill("kills before a Storage call").await;
        world.count("Storage operations", 1);
        record(|calls| {
            calls.count += usize::from(matches!(call, CallKind::Copy | CallKind::Other));
        });
        wait(LATENCY).await;
        let is_unavailable = world
            .scenario
            .faults
            .as_ref()
            .is_some_and(|faults| world.is_during(&faults.storage_outages));
        world.count("Storage errors", u64::from(is_unavailable));
        if is_unavailable || world.inject_fault("Storage errors") {
            return Err(StorageError::new("call Storage", "Storage is unavailable"));
        }
        let response = operation.await?;
        world.wake.notify_one();
        world.count("blobs written", u64::from(call == CallKind::BlobWrite));
        self.maybe_kill("kills after a Storage call").await;
        let is_write = matches!(
            call,
            CallKind::Copy | CallKind::Hold | CallKind::Result | CallKind::BlobWrite
        );
        let lost_response = if is_write {
            "writes that succeeded but timed out"
        } else {
            "other calls whose response was lost"
        };
        if world.inject_fault(lost_response) {
            wait(TIMEOUT).await;
            return Err(StorageError::new("call Storage", "no response"));
        }
        record(|calls| {
            calls.stored += usize::from(matches!(call, CallKind::Copy | CallKind::Hold));
            calls.results += usize::from(call == CallKind::Result);
        });
        Ok(response)
    }

    async fn call_table<T>(
        &self,
        call: CallKind,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let world = &self.world;
        let unless_down = async {
            if !world.scenario.table_delay.is_zero() {
                wait(world.scenario.table_delay).await;
            }
            if world.is_during(&world.scenario.table_outages) {
                world.count("errors in a table outage", 1);
                return Err(StorageError::new("call a table", "it is unavailable"));
            }
            operation.await
        };
        self.call(call, unless_down).await
    }

    async fn send_wake_up(
        &self,
        wake_up: &WakeUp,
        queue: &QueueName,
        text: &str,
        delay: Duration,
    ) -> Result<Option<Receipt>> {
        let Self { world, .. } = self;
        let send = async {
            if world.inject_fault("duplicated wake-ups") {
                world.memory.send(queue, text, delay).await?;
            }
            let late = if world.inject_fault("delayed wake-ups") {
                Duration::from_secs(world.rng.lock().u64(..1200))
            } else {
                Duration::ZERO
            };
            let receipt = world.memory.send(queue, text, delay + late).await?;
            if wake_up.prunes_after.is_none() && !wake_up.ordered && !wake_up.sweeps {
                let log = &mut world.ledger.lock().wake_ups;
                let due = log
                    .latest_due
                    .entry(wake_up.key.as_ref().map(Key::hash))
                    .or_default();
                *due = (*due).max(world.elapsed() + delay);
            }
            Ok(receipt)
        };
        self.call(CallKind::FlowControl, send).await
    }

    /// Keeps track of the load on each partition, and of the part that wake-ups put on the one with
    /// the held messages.
    fn count_entities(&self, partition: &Partition, count: usize, is_hold: bool) {
        let Self { world, .. } = self;
        world.count("operations on records", is_records(partition).into());
        let (second, count) = (world.elapsed().as_secs(), count as u64);
        let ledger = &mut *world.ledger.lock();
        if world.scenario.ends_at.is_some() {
            let load = ledger.load.entry(partition.key().to_owned()).or_default();
            *load.entry(second).or_default() += count;
        }
        if is_held(partition) && !is_hold {
            let (latest, total) = &mut ledger.held_entities;
            if std::mem::replace(latest, second) != second {
                *total = 0;
            }
            *total += count;
            world.record_maximum("held entities in a second", *total);
        }
    }

    /// Tells the checks of order and of duplicates about a write that has taken effect.
    fn observe(&self, partition: &Partition, write: Write<'_>) {
        let Self { world, .. } = self;
        log::trace(world, format_args!("{} {write:?}", partition.key()));
        let (ledger, row) = (&mut world.ledger.lock(), HeldKey(write.key().to_owned()));
        match write {
            Write::Upsert(entity) => {
                if let Some(record) = entity.get("Done") {
                    ledger.note_recorded_success(world, &serde_json::from_str(record).unwrap());
                }
            }
            _ if world.function().policy.order.is_none() => {}
            Write::Insert(entity) => match header_in(Row::from(entity.clone()).text.as_bytes()) {
                Some(header) if row.is_ordered() => ledger.note_row(world, &header),
                Some(header) if !partition.key().contains('.') => {
                    ledger.note_parked(world, &header);
                }
                _ => {}
            },
            Write::Replace(..) if row.is_ordered() => {
                ledger.wake_ups.record_progress(row.lane(), world.elapsed());
            }
            _ => {}
        }
    }

    async fn maybe_kill(&self, fault: &'static str) {
        if self.killed.is_cancelled() || self.world.inject_fault(fault) {
            self.killed.cancel();
            pending::<()>().await;
        }
    }
}

async fn wait(time: Duration) {
    record(|calls| calls.time += time);
    sleep(time).await;
}

#[async_trait]
impl QueueStorage for UnreliableStorage {
    async fn send(
        &self,
        queue: &QueueName,
        text: &str,
        delay: Duration,
    ) -> Result<Option<Receipt>> {
        if text.len() < 500
            && let Some(bytes) = self.world.config.host.encoding.decode(text)
            && let MessageKind::WakeUp(wake_up) = envelope::parse(&bytes)
        {
            return self.send_wake_up(&wake_up, queue, text, delay).await;
        }
        let is_result = self.world.function().queues.result.as_ref() == Some(queue);
        let call = if is_result {
            CallKind::Result
        } else {
            CallKind::Copy
        };
        let send = async {
            let Self { world, .. } = self;
            if world.function().policy.order.is_some()
                && world.function().queues.poison.as_ref() == Some(queue)
                && let Some(header) = header_in(&world.config.host.encoding.decode(text).unwrap())
            {
                world.ledger.lock().note_parked(world, &header);
            }
            world.memory.send(queue, text, delay).await
        };
        self.call(call, send).await
    }

    async fn receive(
        &self,
        queue: &QueueName,
        max: u8,
        visibility_timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        let receive = self.world.memory.receive(queue, max, visibility_timeout);
        self.call(CallKind::Other, receive).await
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        self.call(CallKind::Other, self.world.memory.peek(queue))
            .await
    }

    async fn update(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        text: Option<&str>,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        let update = self.world.memory.update(queue, receipt, text, timeout);
        self.call(CallKind::Other, update).await
    }

    async fn delete(&self, queue: &QueueName, receipt: &Receipt) -> Result<bool> {
        self.call(CallKind::Other, self.world.memory.delete(queue, receipt))
            .await
    }

    async fn count(&self, queue: &QueueName) -> Result<usize> {
        self.call(CallKind::Other, self.world.memory.count(queue))
            .await
    }
}

#[async_trait]
impl BlobStorage for UnreliableStorage {
    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()> {
        self.call(CallKind::BlobWrite, self.world.memory.put_blob(name, bytes))
            .await
    }

    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>> {
        record(|calls| calls.has_read_blob = true);
        self.call(CallKind::Blob, self.world.memory.get_blob(name))
            .await
    }

    async fn mark_blob(&self, name: &BlobName, mark: BlobMark) -> Result<()> {
        self.call(CallKind::Blob, self.world.memory.mark_blob(name, mark))
            .await
    }

    async fn marked_blobs(
        &self,
        queue: &QueueName,
        from: Option<BlobCursor>,
    ) -> Result<MarkedBlobs> {
        self.call(CallKind::Blob, self.world.memory.marked_blobs(queue, from))
            .await
    }

    async fn delete_blob(&self, name: &BlobName) -> Result<()> {
        self.world.count("blobs deleted", 1);
        self.call(CallKind::Blob, self.world.memory.delete_blob(name))
            .await
    }
}

#[async_trait]
impl TableStorage for UnreliableStorage {
    async fn get(&self, partition: &Partition, key: &str) -> Result<Option<(Entity, Version)>> {
        let kind = call_kind(partition, None);
        (self.world).count("state reads", (kind == CallKind::FlowControl).into());
        self.count_entities(partition, 1, false);
        let read = self.world.memory.get(partition, key);
        self.call_table(kind, read).await
    }

    async fn query(
        &self,
        partition: &Partition,
        select: Select,
        from: &Cursor,
    ) -> Result<Page<Entity>> {
        // The service can end a page early.
        let select = match select {
            Select::Rows(_) if self.world.inject_fault("short pages") => Select::Rows(1),
            Select::Keys(_) if self.world.inject_fault("short pages") => Select::Keys(1),
            select => select,
        };
        let query = async {
            let page = self.world.memory.query(partition, select, from).await?;
            self.count_entities(partition, page.0.len(), false);
            Ok(page)
        };
        // A probe that closes the breaker reads the keys of the held messages.
        let kind = match select {
            Select::Keys(_) => CallKind::FlowControl,
            Select::Rows(_) => call_kind(partition, None),
        };
        self.call_table(kind, query).await
    }

    async fn write(&self, partition: &Partition, write: Write<'_>) -> Result<Option<Version>> {
        let Self { world, .. } = self;
        let kind = call_kind(partition, Some(write));
        let is_state = kind == CallKind::FlowControl;
        world.count("state writes", is_state.into());
        let row = HeldKey(write.key().to_owned());
        let call = async {
            if is_state
                && let Some((
                    entity,
                    Version {
                        etag: Some(etag), ..
                    },
                )) = world.memory.get(partition, write.key()).await?
                && world.inject_fault("competing writes")
            {
                (world
                    .memory
                    .write(partition, Write::Replace(&entity, &etag)))
                .await?;
            }
            if kind == CallKind::Hold {
                record(|calls| _ = calls.held.get_or_insert((row.clone(), world.elapsed())));
            }
            self.count_entities(partition, 1, kind == CallKind::Hold);
            let written = world.memory.write(partition, write).await?;
            if written.is_some() {
                self.observe(partition, write);
            }
            let race = match write {
                Write::Insert(_) | Write::Replace(..) | Write::Merge(..)
                    if is_records(partition) =>
                {
                    "lost races for a record"
                }
                Write::Replace(..) if is_held(partition) => "lost claims",
                _ if is_state => "lost ETag races",
                Write::Merge(..) => "lost claims",
                Write::Insert(_) | Write::Replace(..) if partition.key() == "orders.slots" => {
                    "lost slots"
                }
                Write::Delete(..) if written.is_some() && is_held(partition) => {
                    world
                        .ledger
                        .lock()
                        .wake_ups
                        .record_progress(row.lane(), world.elapsed());
                    return Ok(written);
                }
                _ => return Ok(written),
            };
            world.count(race, written.is_none().into());
            // The transport repeats a request whose response was lost, and Storage rejects that.
            Ok(written.filter(|_| !world.inject_fault("writes that lost a race to themselves")))
        };
        self.call_table(kind, call).await
    }

    async fn batch(&self, partition: &Partition, writes: &[Write<'_>]) -> Result<bool> {
        let batch = self.world.memory.batch(partition, writes);
        self.call_table(call_kind(partition, None), batch).await
    }
}

fn is_held(partition: &Partition) -> bool {
    partition.key().rsplit('.').next() == Some("held")
}

fn is_records(partition: &Partition) -> bool {
    partition.key().contains(".records-")
}

fn header_in(bytes: &[u8]) -> Option<Header> {
    match envelope::parse(bytes) {
        MessageKind::Envelope(envelope) => Some(envelope.header),
        _ => None,
    }
}

fn call_kind(partition: &Partition, write: Option<Write<'_>>) -> CallKind {
    match (partition.key().rsplit('.').next(), write) {
        (Some("state" | "keys"), _) => CallKind::FlowControl,
        (Some("retrying" | "probing" | "slots"), _) => CallKind::Index,
        _ if is_records(partition) => CallKind::Index,
        (Some("held"), Some(Write::Insert(_))) => CallKind::Hold,
        (_, Some(Write::Insert(_))) => CallKind::Copy,
        _ => CallKind::Other,
    }
}
