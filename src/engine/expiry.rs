//! Parks the held messages that are past `giveUpAfter`.

use parking_lot::Mutex;

use super::{Engine, Report, park_waiting, with_storage_timeout};
use crate::envelope::Reason;
use crate::flow::{Backlog, Take};
use crate::messages::{HeldKey, HeldMessage};
use crate::storage::Result;

pub(super) struct Expiry<'a> {
    engine: &'a Engine,
    backlog: &'a Backlog,
    /// The kind that the messages are parked with.
    kind: &'a str,
    reports: Mutex<Vec<Report>>,
}

impl<'a> Expiry<'a> {
    pub(super) fn new(engine: &'a Engine, backlog: &'a Backlog, kind: &'a str) -> Self {
        Self {
            engine,
            backlog,
            kind,
            reports: Mutex::default(),
        }
    }

    /// Returns a report for each message that it parked, or tried to.
    pub(super) fn into_reports(self) -> Vec<Report> {
        self.reports.into_inner()
    }
}

impl Take for Expiry<'_> {
    fn wants(&self, key: &HeldKey) -> bool {
        let Engine {
            system, options, ..
        } = self.engine;
        let since = key.first_attempt_at();
        let age = system.now().since(since);
        let paused = self.backlog.cached_paused_since(since);
        age.saturating_sub(paused) > options.policy.retry.give_up_after
    }

    /// Parks a message, unless an operator is cancelling it, and only then deletes its row.
    async fn take(&self, _: usize, message: HeldMessage) -> Result<()> {
        let (engine, table) = (self.engine, self.backlog.table());
        if !with_storage_timeout(table.claim_to_take(&message)).await? {
            return Ok(());
        }
        let HeldMessage {
            key, mut envelope, ..
        } = message;
        let span = engine.start_span(&mut envelope, None);
        let reason = if envelope.header.cancelled {
            Reason::Cancelled
        } else {
            Reason::Deadline
        };
        let (report, is_stored) =
            park_waiting(&engine.store, &engine.system, envelope, reason, self.kind).await;
        engine.end_span(span, &report);
        let parked = report.disposition.clone().map(drop);
        self.reports.lock().push(report);
        // The row goes even if the result could not be sent, or every wake-up would park it again.
        if is_stored {
            with_storage_timeout(table.remove(&key)).await?;
        }
        parked
    }
}
