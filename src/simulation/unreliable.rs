//! Storage as an instance sees it: slow, failing, and with a kill possible around every call.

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

/// What one invocation has asked of Storage.
#[derive(Default)]
pub(super) struct Calls {
    pub(super) time: Duration,
    /// Every call but those for blobs and results.
    pub(super) made: usize,
    /// Copies that Storage has confirmed.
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
enum Call {
    Copy,
    Result,
    BlobWrite,
    Blob,
    Other,
}

pub(super) struct Unreliable {
    pub(super) world: Arc<World>,
    pub(super) life: CancellationToken,
}

impl Unreliable {
    async fn call<T>(&self, call: Call, real: impl Future<Output = Result<T>>) -> Result<T> {
        let world = &self.world;
        self.maybe_die("kills before a Storage call").await;
        world.count("Storage operations", 1);
        record(|calls| calls.made += usize::from(matches!(call, Call::Copy | Call::Other)));
        wait(LATENCY).await;
        let is_away = world
            .scenario
            .faults
            .as_ref()
            .is_some_and(|faults| world.is_during(&faults.storage_outages));
        world.count("Storage errors", u64::from(is_away));
        if is_away || world.strikes("Storage errors") {
            return Err(StorageError::new("call Storage", "it is away"));
        }
        let answer = real.await?;
        world.wake.notify_one();
        world.count("blobs written", u64::from(call == Call::BlobWrite));
        self.maybe_die("kills after a Storage call").await;
        let is_write = matches!(call, Call::Copy | Call::Result | Call::BlobWrite);
        if world.strikes(if is_write {
            "writes that succeeded but timed out"
        } else {
            "other calls whose answer was lost"
        }) {
            wait(TIMEOUT).await;
            return Err(StorageError::new("call Storage", "no answer"));
        }
        record(|calls| {
            calls.stored += usize::from(call == Call::Copy);
            calls.results += usize::from(call == Call::Result);
        });
        Ok(answer)
    }

    async fn maybe_die(&self, fault: &'static str) {
        if self.life.is_cancelled() || self.world.strikes(fault) {
            self.life.cancel();
            pending::<()>().await;
        }
    }
}

async fn wait(time: Duration) {
    record(|calls| calls.time += time);
    sleep(time).await;
}

#[async_trait]
impl QueueStorage for Unreliable {
    async fn send(&self, queue: &QueueName, text: &str, delay: Duration) -> Result<()> {
        let is_result = self.world.function().queues.result.as_ref() == Some(queue);
        self.call(
            if is_result { Call::Result } else { Call::Copy },
            self.world.memory.send(queue, text, delay),
        )
        .await
    }

    async fn receive(
        &self,
        queue: &QueueName,
        max: u8,
        visibility_timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        self.call(
            Call::Other,
            self.world.memory.receive(queue, max, visibility_timeout),
        )
        .await
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        self.call(Call::Other, self.world.memory.peek(queue)).await
    }

    async fn set_visibility(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        duration: Duration,
    ) -> Result<Option<Receipt>> {
        self.call(
            Call::Other,
            self.world.memory.set_visibility(queue, receipt, duration),
        )
        .await
    }

    async fn delete(&self, queue: &QueueName, receipt: &Receipt) -> Result<bool> {
        self.call(Call::Other, self.world.memory.delete(queue, receipt))
            .await
    }

    async fn count(&self, queue: &QueueName) -> Result<usize> {
        self.call(Call::Other, self.world.memory.count(queue)).await
    }
}

#[async_trait]
impl BlobStorage for Unreliable {
    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()> {
        self.call(Call::BlobWrite, self.world.memory.put_blob(name, bytes))
            .await
    }

    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>> {
        self.call(Call::Blob, self.world.memory.get_blob(name))
            .await
    }

    async fn delete_blob(&self, name: &BlobName) -> Result<()> {
        self.call(Call::Blob, self.world.memory.delete_blob(name))
            .await
    }
}

#[async_trait]
impl TableStorage for Unreliable {
    async fn insert_row(&self, table: &TableName, partition: &QueueName, row: &Row) -> Result<()> {
        self.call(
            Call::Copy,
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
            Call::Other,
            self.world.memory.query_rows(table, partition, from),
        )
        .await
    }

    async fn count_rows(&self, table: &TableName, partition: &QueueName) -> Result<usize> {
        self.call(Call::Other, self.world.memory.count_rows(table, partition))
            .await
    }

    async fn delete_row(
        &self,
        table: &TableName,
        partition: &QueueName,
        key: &str,
    ) -> Result<bool> {
        self.call(
            Call::Other,
            self.world.memory.delete_row(table, partition, key),
        )
        .await
    }
}
