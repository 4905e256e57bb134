//! What a process knows about a state table, for a function and for all of its keys: the table's
//! clock, its latency and whether it works.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::clock::StorageClock;
use super::health::{Access, Health};
use super::latency::Latency;
use crate::storage::{Result, StorageError};
use crate::system::System;
use crate::time::HumanDuration;

/// How long a table that is usually fast can be silent before a message carries on without it.
pub(in crate::flow) const TABLE_TIMEOUT: Duration = Duration::from_secs(5);

pub(in crate::flow) struct Link {
    pub(super) function: Arc<str>,
    pub(super) table: String,
    pub(super) system: System,
    pub(super) clock: StorageClock,
    pub(super) health: Health,
    pub(super) latency: Mutex<Latency>,
}

impl Link {
    pub(super) fn new(function: Arc<str>, table: &str, system: &System) -> Self {
        Self {
            health: Health::new(Arc::clone(&function), system.clone()),
            function,
            table: table.to_owned(),
            system: system.clone(),
            clock: StorageClock::new(system.clone()),
            latency: Mutex::default(),
        }
    }

    /// Makes one call that is not for a state row, unless the table has just failed. The first
    /// failure of an outage is logged as an alert.
    pub(in crate::flow) async fn call<T>(
        &self,
        access: Access,
        call: impl Future<Output = Result<T>>,
    ) -> Option<T> {
        if self.health.is_backing_off(access) {
            return None;
        }
        let result = self.within_timeout(call).await;
        match &result {
            Ok(_) => self.health.record_success(access),
            Err(error) => self.health.record_failure(access, error),
        }
        result.ok()
    }

    pub(in crate::flow) async fn within_timeout<T>(
        &self,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = timeout(self.timeout(), call).await;
        result.unwrap_or_else(|_| Err(self.no_response()))
    }

    /// Returns whether the table has failed, and has not worked since.
    pub(in crate::flow) fn is_failing(&self) -> bool {
        self.health.is_failing()
    }

    /// Returns whether the table has failed so recently that it should not be written to.
    pub(in crate::flow) fn is_backing_off(&self) -> bool {
        self.health.is_backing_off(Access::Write)
    }

    /// The first write to a table takes three calls, because it creates the table.
    pub(super) fn timeout(&self) -> Duration {
        TABLE_TIMEOUT + 2 * self.latency.lock().estimate()
    }

    pub(super) fn no_response(&self) -> StorageError {
        let waited = HumanDuration(Duration::from_secs(self.timeout().as_secs()));
        StorageError::new(
            format!("reach table {}", self.table),
            format!("no response in {waited}"),
        )
    }
}
