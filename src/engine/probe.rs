//! Lets an operator cancel the breaker's probe, through its row in the state table.
//!
//! A probe that is cancelled before its step starts does not run. One that is cancelled during the
//! step is parked unless the step succeeds. If the table cannot be read, the probe goes ahead.

use std::time::Duration;

use tokio::time::Instant;

use super::run::Ran;
use super::{Engine, Report};
use crate::envelope::Envelope;
use crate::messages::{ProbeKey, Probes};
use crate::storage::Result;

/// The longest that an invocation waits for each use of the row.
const ROW_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Probe<'a> {
    rows: Probes<'a>,
    key: ProbeKey,
}

impl Engine {
    /// Returns `None` unless the envelope is that of a probe. If it is cancelled, it is marked.
    pub(super) async fn begin_probe(&self, envelope: &mut Envelope) -> Option<Probe<'_>> {
        let key = ProbeKey::of(envelope)?;
        let rows = self.backlog.as_ref()?.table().probes();
        let header = &mut envelope.header;
        header.due_at = None;
        header.cancelled |= self.call_row(rows.is_cancelled(&key)).await == Some(true);
        Some(Probe { rows, key })
    }

    /// Settles a probe, and deletes its row.
    pub(super) async fn end_probe(
        &self,
        Probe { rows, key }: Probe<'_>,
        mut envelope: Envelope,
        ran: Ran,
    ) -> Report {
        let is_cancelled = self.call_row(rows.end(&key)).await;
        envelope.header.cancelled |= is_cancelled == Some(true);
        let report = self.settle(envelope, ran).await;
        // If the message is delivered again, it must still find its cancellation.
        if is_cancelled != Some(false) && report.disposition.is_ok() {
            self.call_row(rows.remove(&key)).await;
        }
        report
    }

    async fn call_row<T>(&self, call: impl Future<Output = Result<T>>) -> Option<T> {
        let consequence = "the probe's row could not be read or deleted";
        Box::pin(self.call_index(consequence, Instant::now() + ROW_TIMEOUT, call)).await
    }
}
