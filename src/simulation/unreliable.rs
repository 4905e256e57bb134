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

use super::world::World;
use crate::storage::{
    BlobName, BlobStorage, Cursor, QueueMessage, QueueName, QueueStorage, Receipt, Result, Row,
    RowPage, StorageError, TableName, TableStorage,
};

const LATENCY: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(10);

/// The Storage calls that one invocation has made.
#[derive(Default)]
pub(super) struct Calls {
    pub(super) time: Duration,
    /// The number of calls, excluding those for blobs and results.
    pub(super) count: usize,
    /// The number of message copies that Storage has confirmed.
    pub(super) stored: usize,
    pub(super) results: usize,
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
            CallKind::Copy | CallKind::Result | CallKind::BlobWrite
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
            calls.stored += usize::from(call == CallKind::Copy);
            calls.results += usize::from(call == CallKind::Result);
        });
        Ok(response)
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
    async fn send(&self, queue: &QueueName, text: &str, delay: Duration) -> Result<()> {
        let is_result = self.world.function().queues.result.as_ref() == Some(queue);
        let call = if is_result {
            CallKind::Result
        } else {
            CallKind::Copy
        };
        self.call(call, self.world.memory.send(queue, text, delay))
            .await
    }

    async fn receive(
        &self,
        queue: &QueueName,
        max: u8,
        visibility_timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        self.call(
            CallKind::Other,
            self.world.memory.receive(queue, max, visibility_timeout),
        )
        .await
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        self.call(CallKind::Other, self.world.memory.peek(queue))
            .await
    }

    async fn set_visibility(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        self.call(
            CallKind::Other,
            self.world.memory.set_visibility(queue, receipt, timeout),
        )
        .await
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
        self.call(CallKind::Blob, self.world.memory.get_blob(name))
            .await
    }

    async fn delete_blob(&self, name: &BlobName) -> Result<()> {
        self.call(CallKind::Blob, self.world.memory.delete_blob(name))
            .await
    }
}

#[async_trait]
impl TableStorage for UnreliableStorage {
    async fn insert_row(&self, table: &TableName, partition: &QueueName, row: &Row) -> Result<()> {
        self.call(
            CallKind::Copy,
            self.world.memory.insert_row(table, partition, row),
        )
        .await
    }

    async fn query_rows(
        &self,
        table: &TableName,
        partition: &QueueName,
        from: Option<&Cursor>,
    ) -> Result<RowPage> {
        self.call(
            CallKind::Other,
            self.world.memory.query_rows(table, partition, from),
        )
        .await
    }

    async fn count_rows(&self, table: &TableName, partition: &QueueName) -> Result<usize> {
        self.call(
            CallKind::Other,
            self.world.memory.count_rows(table, partition),
        )
        .await
    }

    async fn delete_row(
        &self,
        table: &TableName,
        partition: &QueueName,
        key: &str,
    ) -> Result<bool> {
        self.call(
            CallKind::Other,
            self.world.memory.delete_row(table, partition, key),
        )
        .await
    }
}
