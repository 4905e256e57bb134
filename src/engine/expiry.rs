//! Parks the held messages that are past `giveUpAfter`.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Engine, Report, park_waiting, with_storage_timeout};
use crate::envelope::Reason;
use crate::flow::{Backlog, Take};
use crate::messages::{HeldKey, HeldMessage, Lane};
use crate::storage::Result;

pub(super) struct Expiry<'a> {
    engine: &'a Engine,
    backlog: &'a Backlog,
    /// The kind that the messages are parked with.
    kind: &'a str,
    /// The keys of the function's lanes, whose own pauses do not count either.
    keys: Mutex<BTreeMap<Lane, Backlog>>,
    reports: Mutex<Vec<Report>>,
}

impl<'a> Expiry<'a> {
    pub(super) fn new(engine: &'a Engine, backlog: &'a Backlog, kind: &'a str) -> Self {
        Self {
            engine,
            backlog,
            kind,
            keys: Mutex::default(),
            reports: Mutex::default(),
        }
    }

    /// Returns a report for each message that it parked, or tried to.
    pub(super) fn into_reports(self) -> Vec<Report> {
        self.reports.into_inner()
    }

    /// Returns whether a row has expired, as far as is known without reading it.
    pub(super) fn has_expired(&self, key: &HeldKey) -> bool {
        let Engine {
            system, options, ..
        } = self.engine;
        let since = key.first_attempt_at();
        let keys = self.keys.lock();
        let paused = (keys.get(&key.lane()).unwrap_or(self.backlog)).cached_paused_since(since);
        system.now().since(since).saturating_sub(paused) > options.policy.retry.give_up_after
    }
}

impl Take for Expiry<'_> {
    async fn room(&self, first: &HeldMessage) -> usize {
        if let (lane @ Lane::Function(_), Some(key)) =
            (first.key.lane(), &first.envelope.header.key)
        {
            let backlog = self.backlog.of_key(key);
            backlog.paused_since(first.key.first_attempt_at()).await;
            self.keys.lock().insert(lane, backlog);
        }
        usize::MAX
    }

    fn wants(&self, message: &HeldMessage) -> bool {
        self.has_expired(&message.key)
    }

    /// Parks a message, unless an operator is cancelling it, and only then deletes its row.
    async fn take(&self, _: usize, message: HeldMessage) -> Result<()> {
        let (engine, table) = (self.engine, self.backlog.table());
        // An ordered key's wake-up parks the first message itself.
        if message.wake_up.is_some() {
            let release = table.release(&message, Duration::ZERO, self.backlog.now());
            return with_storage_timeout(release).await.map(drop);
        }
        if !with_storage_timeout(table.claim_to_take(&message, self.backlog.now())).await? {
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
