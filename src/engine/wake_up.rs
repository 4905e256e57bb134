//! Processes a wake-up: parks the held messages that have expired, releases the probe or the next
//! part of the backlog, and sends the next wake-up.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::Instant;

use super::decide::{Event, is_last_delivery};
use super::report::WakeUpSummary;
use super::{Disposition, Engine, Report, STORAGE_TIMEOUT, with_storage_timeout};
use crate::envelope::{Header, WakeUp};
use crate::flow::{Backlog, Rejection, Task, Work};
use crate::policy::Policy;
use crate::storage::{Cursor, Result, Select};
use crate::store::{HeldKey, HeldMessage, StateTable};

/// The time after which a wake-up starts no more work, and leaves the rest to its successor.
const WORK_TIME: Duration = STORAGE_TIMEOUT.saturating_sub(Duration::from_secs(4));

/// The most messages that one wake-up parks. It keeps a log line for each.
const MAX_PARKED: usize = 1000;

/// The delay before a wake-up tries again after a Storage error.
const RETRY_DELAY: Duration = Duration::from_secs(10);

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
                Some((wake_up.clone(), RETRY_DELAY))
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
            ..self.options.policy.clone()
        };
        let table = StateTable::new(self.store.clone(), wake_up.table.clone());
        let function = Arc::clone(&self.options.function);
        Arc::new(Backlog::new(function, table, policy))
    }
}

impl Run<'_> {
    /// Returns the successor and its delay, if there is to be one.
    async fn work(&mut self) -> Result<Option<(WakeUp, Duration)>> {
        let Some(task) = with_storage_timeout(self.start()).await? else {
            return Ok(None);
        };
        let mut successor = WakeUp {
            id: self.engine.store.random().uuid(),
            after: Some(self.wake_up.id),
            ..self.wake_up.clone()
        };
        let delay = with_storage_timeout(self.perform(&task, &mut successor)).await?;
        Ok(delay.map(|delay| (successor, delay)))
    }

    async fn start(&self) -> Result<Option<Task>> {
        let own_table = self.engine.store.queues().state_table.as_ref();
        let is_own_table = own_table == Some(&self.wake_up.table);
        // Any producer can write a wake-up, so one that names another table may change nothing
        // unless that table has held messages from this queue.
        if !is_own_table && self.backlog.table().oldest().await?.is_none() {
            return Ok(None);
        }
        self.backlog.start(self.wake_up).await
    }

    /// Returns the successor's delay, or `None` if nothing is held.
    async fn perform(&mut self, task: &Task, successor: &mut WakeUp) -> Result<Option<Duration>> {
        let backlog = self.backlog;
        let deadline = Instant::now() + WORK_TIME;
        let Some(oldest) = backlog.table().oldest().await? else {
            let has_stopped = backlog.stop(self.wake_up).await?;
            return Ok((!has_stopped).then_some(Duration::ZERO));
        };
        let kind = match task.work {
            Work::Paused => return Ok(Some(backlog.time_until_next(task))),
            Work::AwaitProbe | Work::Probe { .. } => Rejection::BreakerOpen.kind(),
            Work::Release(_) => HELD,
        };
        if self.has_expired(&oldest) && self.park_expired(kind, deadline).await? {
            return Ok(Some(Duration::ZERO));
        }
        let released = &mut self.summary.released;
        match &task.work {
            Work::Probe { at, order } => {
                let newest_from = &mut successor.newest_from;
                *released += usize::from(backlog.release_probe(*at, *order, newest_from).await?);
            }
            Work::Release(times) => backlog.release(times, deadline, released).await?,
            Work::Paused | Work::AwaitProbe => {}
        }
        Ok(Some(backlog.time_until_next(task)))
    }

    fn has_expired(&self, key: &HeldKey) -> bool {
        let age = self
            .engine
            .store
            .clock()
            .now()
            .since(key.first_attempt_at());
        age > self.engine.options.policy.retry.give_up_after
    }

    /// Parks the messages that are past `giveUpAfter`. Returns whether it left some to a successor.
    async fn park_expired(&mut self, kind: &'static str, deadline: Instant) -> Result<bool> {
        let mut next = Some(Cursor::FIRST);
        while let Some(cursor) = next {
            if Instant::now() >= deadline || self.parked.len() >= MAX_PARKED {
                return Ok(true);
            }
            let mut page;
            (page, next) = self
                .backlog
                .table()
                .messages(Select::MAX_ROWS, cursor)
                .await?;
            if let Some(end) = page.iter().position(|it| !self.has_expired(&it.key)) {
                page.truncate(end);
                next = None;
            }
            let mut parkings = Vec::new();
            for message in page {
                parkings.push(self.park(message, kind));
            }
            let (reports, removals): (Vec<_>, Vec<_>) =
                join_all(parkings).await.into_iter().unzip();
            // A fault in the poison store must not block the release of the other messages.
            if reports.iter().any(|report| report.disposition.is_err()) {
                next = None;
            }
            self.parked.extend(reports);
            removals.into_iter().collect::<Result<()>>()?;
        }
        Ok(false)
    }

    /// Parks a message, and only then deletes its row. Returns the result of each.
    async fn park(&self, message: HeldMessage, kind: &'static str) -> (Report, Result<()>) {
        let HeldMessage { key, mut envelope } = message;
        envelope.header.released_as = None;
        let event = if envelope.header.wraps_original() {
            Event::Unreadable
        } else {
            Event::Expired { kind }
        };
        let report = self.engine.settle(envelope, event).await;
        let removal = match report.disposition {
            Ok(_) => self.backlog.table().remove(&key).await,
            Err(_) => Ok(()),
        };
        (report, removal)
    }
}
