//! Processes a wake-up: parks the held messages that have expired, releases the probe or the next
//! part of the backlog, and sends the next wake-up.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use tokio::time::Instant;

use super::decide::is_last_delivery;
use super::expiry::Expiry;
use super::report::WakeUpSummary;
use super::{Disposition, Engine, Report, with_storage_timeout};
use crate::envelope::{Header, WakeUp};
use crate::flow::{Backlog, Start, Take, Task, Work};
use crate::logging::LogValue;
use crate::messages::{HeldKey, StateTable};
use crate::policy::Policy;
use crate::storage::Result;

/// The times after which a wake-up starts to park and to release no more messages, and leaves the
/// rest to its successor. They are separate, so that a slow poison store cannot stop the release.
const PARKING_TIME: Duration = Duration::from_secs(3);
const RELEASE_TIME: Duration = Duration::from_secs(5);

/// The most messages that one wake-up parks. It keeps a log line for each.
const MAX_PARKED: usize = 1000;

/// The delay before a wake-up tries again after a Storage error. It doubles with each error.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(10);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);

/// The longest such delay for a table that is no longer configured. Each of those errors is an
/// alert, and they last until someone restores access to the table.
const MAX_FORMER_TABLE_RETRY_DELAY: Duration = Duration::from_secs(3600);

/// The kind of a message that expires while it waits for its release.
const HELD: &str = "held";

/// One wake-up's progress.
struct Run<'a> {
    engine: &'a Engine,
    backlog: &'a Backlog,
    wake_up: &'a WakeUp,
    summary: WakeUpSummary,
    /// The reports of the held messages that were parked.
    parked: Vec<Report>,
}

impl Engine {
    pub(super) async fn wake_up(&self, wake_up: WakeUp, dequeue_count: u32) -> Report {
        let backlog = self.backlog_of(&wake_up);
        let mut run = Run {
            engine: self,
            backlog: &backlog,
            wake_up: &wake_up,
            summary: WakeUpSummary::default(),
            parked: Vec::new(),
        };
        // A copy of this wake-up has the same id, so it stays the active one if this one was.
        let next = if is_last_delivery(dequeue_count, self.options.max_dequeue_count) {
            Some((wake_up.clone(), Duration::ZERO))
        } else {
            run.work().await.unwrap_or_else(|error| {
                backlog.report_failure(&error);
                Some(run.retry())
            })
        };
        let mut sent = Ok(());
        if let Some((next, delay)) = next {
            run.summary.next = Some(delay);
            sent = with_storage_timeout(self.store.send_wake_up(&next, delay)).await;
        }
        let disposition = sent.map(|()| Disposition::WakeUp(run.summary));
        Report {
            parked: run.parked,
            ..Report::new(&Header::new(wake_up.id), None, disposition)
        }
    }

    /// Returns the backlog in the wake-up's table. That is not the function's own if `stateTable`
    /// has been changed or removed. Nothing probes for such a backlog, so it is simply released.
    fn backlog_of(&self, wake_up: &WakeUp) -> Arc<Backlog> {
        if let Some(backlog) = &self.backlog
            && *backlog.table().name() == wake_up.table
        {
            return Arc::clone(backlog);
        }
        let policy = Policy {
            breaker: None,
            adaptive_rate: false,
            ..self.options.policy.clone()
        };
        let table = StateTable::new(self.store.clone(), wake_up.table.clone());
        let function = Arc::clone(&self.options.function);
        Arc::new(Backlog::new(function, table, policy, &self.system))
    }
}

impl Run<'_> {
    /// Returns the wake-up to send next and its delay, if there is to be one.
    async fn work(&mut self) -> Result<Option<(WakeUp, Duration)>> {
        let task = match with_storage_timeout(self.start()).await? {
            Start::Active(task) => task,
            Start::Surplus => return Ok(None),
            Start::Postponed(delay) => return Ok(Some((self.wake_up.clone(), delay))),
        };
        let mut successor = WakeUp {
            id: self.engine.system.uuid(),
            after: Some(self.wake_up.id),
            failures: 0,
            ..self.wake_up.clone()
        };
        let Some(oldest) = with_storage_timeout(self.backlog.table().oldest()).await? else {
            let has_stopped = with_storage_timeout(self.backlog.stop(self.wake_up)).await?;
            return Ok((!has_stopped).then_some((successor, Duration::ZERO)));
        };
        if !self.is_for_own_table() {
            let function = LogValue(self.engine.function());
            let table = &self.wake_up.table;
            tracing::warn!(
                "messages are held in a former state table function={function} table={table}"
            );
        }
        if self.wake_up.failures > 0 {
            with_storage_timeout(self.backlog.table().test_removal()).await?;
        }
        let kind = match task.work {
            Work::Paused => None,
            Work::AwaitProbe | Work::Probe { .. } => Some(self.backlog.kind_while_open()),
            Work::Release(_) => Some(HELD),
        };
        if let Some(kind) = kind
            && self.park_expired(&oldest, kind).await?
        {
            return Ok(Some((successor, Duration::ZERO)));
        }
        with_storage_timeout(self.release(&task, &mut successor)).await?;
        Ok(Some((successor, self.backlog.time_until_next(&task))))
    }

    /// Returns the copy of this wake-up that tries again after an error, and its delay.
    fn retry(&self) -> (WakeUp, Duration) {
        let failures = self.wake_up.failures;
        let max_delay = if self.is_for_own_table() {
            MAX_RETRY_DELAY
        } else {
            MAX_FORMER_TABLE_RETRY_DELAY
        };
        let copy = WakeUp {
            failures: failures.saturating_add(1),
            ..self.wake_up.clone()
        };
        let delay = FIRST_RETRY_DELAY.saturating_mul(2_u32.saturating_pow(failures));
        (copy, delay.min(max_delay))
    }

    fn is_for_own_table(&self) -> bool {
        self.engine.store.queues().state_table.as_ref() == Some(&self.wake_up.table)
    }

    async fn start(&self) -> Result<Start> {
        // Any producer can write a wake-up, so one that names another table must not add a row to
        // it unless that table has held messages from this queue.
        if !self.is_for_own_table()
            && self.backlog.table().oldest().await?.is_none()
            && self.backlog.stop(self.wake_up).await?
        {
            return Ok(Start::Surplus);
        }
        self.backlog.start(self.wake_up).await
    }

    async fn release(&mut self, task: &Task, successor: &mut WakeUp) -> Result<()> {
        let Self {
            backlog, summary, ..
        } = self;
        match &task.work {
            Work::Probe { at, order } => {
                let probe = backlog.release_probe(*at, *order, &mut successor.newest_from);
                summary.released = probe.await?.into();
            }
            Work::Release(times) => {
                let deadline = Instant::now() + RELEASE_TIME;
                let released = AtomicUsize::new(0);
                let result = backlog.release(times, deadline, &released).await;
                summary.released = released.into_inner();
                result?;
            }
            Work::Paused | Work::AwaitProbe => {}
        }
        Ok(())
    }

    /// Parks the messages that are past `giveUpAfter`. Returns whether it left some to a successor.
    async fn park_expired(&mut self, oldest: &HeldKey, kind: &str) -> Result<bool> {
        let expiry = Expiry::new(self.engine, self.backlog, kind);
        if !expiry.wants(oldest) {
            return Ok(false);
        }
        let deadline = Instant::now() + PARKING_TIME;
        let finished = self
            .backlog
            .take_oldest(MAX_PARKED, deadline, &expiry)
            .await;
        self.parked = expiry.into_reports();
        // A fault in the poison store must not block the release of the other messages.
        if self.parked.iter().any(|report| report.disposition.is_err()) {
            return Ok(false);
        }
        Ok(!finished?)
    }
}
