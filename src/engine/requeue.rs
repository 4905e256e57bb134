//! Sends a copy back to the queue, and keeps the index of retries up to date.
//!
//! The index only informs operators, so its failures are logged and never change an outcome.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::{Engine, Requeued, STORAGE_TIMEOUT, with_storage_timeout};
use crate::envelope::Envelope;
use crate::logging::LogValue;
use crate::messages::RetryIndex;
use crate::storage::Result;
use crate::time::Time;

/// The longest that an invocation waits for the index. It is less than [`RetryIndex::MIN_DELAY`],
/// so that a row is written before its message can be delivered.
const INDEX_TIMEOUT: Duration = Duration::from_secs(5);

const NOT_UPDATED: &str = "the index of retries was not updated";

impl Engine {
    pub(super) async fn requeue(
        &self,
        copy: &Envelope,
        visibility_timeout: Duration,
        why: Requeued,
    ) -> Result<()> {
        let is_long = visibility_timeout >= RetryIndex::MIN_DELAY;
        match self.reachable_index().filter(|_| is_long) {
            Some(index) => Box::pin(self.send_indexed(index, copy, visibility_timeout, why)).await,
            None => with_storage_timeout(self.store.enqueue(copy, visibility_timeout)).await,
        }
    }

    /// Deletes the row of a copy that has been delivered. Only a copy with a `dueAt` has one.
    pub(super) async fn remove_from_index(&self, due_at: Option<Time>, message_id: &str) {
        if let Some(due_at) = due_at
            && let Some(index) = self.reachable_index()
        {
            let key = RetryIndex::key(due_at, message_id);
            let deadline = Instant::now() + INDEX_TIMEOUT;
            Box::pin(self.call_index(NOT_UPDATED, deadline, index.rows().delete(&key))).await;
        }
    }

    async fn send_indexed(
        &self,
        index: RetryIndex<'_>,
        copy: &Envelope,
        visibility_timeout: Duration,
        why: Requeued,
    ) -> Result<()> {
        let deadline = Instant::now() + STORAGE_TIMEOUT;
        let kind = why.listed_kind(&copy.header);
        let send = index.enqueue(copy.clone(), visibility_timeout, kind);
        if let Some(retry) = with_storage_timeout(send).await? {
            let deadline = deadline.min(Instant::now() + INDEX_TIMEOUT);
            self.call_index(NOT_UPDATED, deadline, index.insert(&retry))
                .await;
        }
        Ok(())
    }

    /// Returns `None` during an outage of the table, which has already raised an alert.
    fn reachable_index(&self) -> Option<RetryIndex<'_>> {
        let is_unreachable = self.backlog.as_ref()?.is_unreachable();
        self.store.retry_index().filter(|_| !is_unreachable)
    }

    /// Logs the `consequence`, and returns `None`, if the call fails or is too slow.
    pub(super) async fn call_index<T>(
        &self,
        consequence: &str,
        deadline: Instant,
        call: impl Future<Output = Result<T>>,
    ) -> Option<T> {
        let error = match timeout_at(deadline, call).await {
            Ok(Ok(value)) => return Some(value),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "the table did not respond in time".to_owned(),
        };
        tracing::warn!(
            "{consequence} function={} error={}",
            LogValue(self.function()),
            LogValue(&error)
        );
        None
    }
}
