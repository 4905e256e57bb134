//! Processes a wake-up: parks the held messages that have expired, releases the probe or the next
//! part of the backlog, and sends the next wake-up. It may then [run](super::runner) messages itself.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use tokio::time::Instant;

use super::decide::is_last_delivery;
use super::expiry::Expiry;
use super::order::release_all;
use super::report::WakeUpSummary;
use super::runner::{Ended, MAX_RUN_TIME, Runner};
use super::{Disposition, Engine, Report, with_storage_timeout};
use crate::envelope::{Header, Key, WakeUp};
use crate::flow::{Backlog, Pace, Start, Task, Work};
use crate::logging::LogValue;
use crate::messages::{HeldKey, StateTable};
use crate::policy::{Limits, Policy};
use crate::storage::Result;

/// The time after which a wake-up starts to park no more messages, and leaves the rest to its
/// successor. The release has a time of its own, so that a slow poison store cannot stop it.
const PARKING_TIME: Duration = Duration::from_secs(3);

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
    /// Whether an earlier delivery has been interrupted, or has failed.
    is_repeated: bool,
    summary: WakeUpSummary,
    /// The reports of the held messages that were parked or run.
    reports: Vec<Report>,
    /// Set if it is to run messages, once its successor has been sent.
    runs_at: Option<Pace>,
}

impl Engine {
    pub(super) async fn wake_up(&self, wake_up: WakeUp, dequeue_count: u32) -> Report {
        let backlog = self.backlog_of(&wake_up);
        let mut run = Run {
            engine: self,
            backlog: &backlog,
            wake_up: &wake_up,
            is_repeated: dequeue_count > 1 || wake_up.failures > 0,
            summary: WakeUpSummary::default(),
            reports: Vec::new(),
            runs_at: None,
        };
        // A copy of this wake-up has the same id, so it stays the active one if this one was.
        let next = if is_last_delivery(dequeue_count, self.options.max_dequeue_count) {
            let failures = wake_up.failures.max(wake_up.ordered.into());
            Some((
                WakeUp {
                    failures,
                    ..wake_up.clone()
                },
                Duration::ZERO,
            ))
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
        if let (Ok(()), Some(pace)) = (&sent, run.runs_at) {
            run.run_messages(pace).await;
        }
        let disposition = sent.map(|()| Disposition::WakeUp(run.summary));
        let header = Header {
            key: wake_up.key.clone(),
            ..Header::new(wake_up.id)
        };
        Report {
            held: run.reports,
            ..Report::new(&header, None, disposition)
        }
    }

    /// Returns the backlog in the wake-up's table. That is not the function's own if `stateTable`
    /// has been changed or removed. Nothing probes for such a backlog, so it is simply released.
    fn backlog_of(&self, wake_up: &WakeUp) -> Arc<Backlog> {
        if let Some(backlog) = self.gate.backlog(wake_up.key.as_ref())
            && *backlog.table().name() == wake_up.table
        {
            return backlog;
        }
        let policy = Policy {
            limits: Limits {
                rate_limit: self.options.policy.limits.rate_limit,
                ..Limits::default()
            },
            per_key: Arc::default(),
            order: None,
            ..self.options.policy.clone()
        };
        let table = StateTable::new(self.store.clone(), wake_up.table.clone());
        let function = Arc::clone(&self.options.function);
        let backlog = Backlog::new(function, table, policy, &self.system);
        Arc::new(match &wake_up.key {
            Some(key) => backlog.of_key(key),
            None => backlog,
        })
    }
}

impl Run<'_> {
    /// Returns the wake-up to send next and its delay, if there is to be one.
    async fn work(&mut self) -> Result<Option<(WakeUp, Duration)>> {
        if let Some(key) = self.wake_up.key.as_ref().filter(|_| self.wake_up.ordered) {
            return Box::pin(self.work_in_order(key)).await;
        }
        if self.wake_up.sweeps {
            if self.is_for_own_table() {
                with_storage_timeout(self.backlog.finish_sweep()).await?;
            }
            return Ok(None);
        }
        if let Some(after) = &self.wake_up.prunes_after {
            if self.is_for_own_table() && self.wake_up.key.is_none() {
                with_storage_timeout(self.backlog.prune_keys(after)).await?;
            }
            return Ok(None);
        }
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
        // A wake-up that runs messages finds their lanes itself, and must not be kept from it.
        let has_keys = self.engine.intake().has_keys();
        let heads = match task.work {
            Work::Run(pace) if with_storage_timeout(self.backlog.table().holds_any()).await? => {
                self.runs_at = Some(pace);
                return Ok(Some((successor, self.backlog.time_until_next(&task))));
            }
            _ => with_storage_timeout(self.backlog.heads(has_keys)).await?,
        };
        if heads.is_empty() {
            let has_stopped = with_storage_timeout(self.backlog.stop(self.wake_up)).await?;
            return Ok((!has_stopped).then_some((successor, Duration::ZERO)));
        }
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
            Work::Release(_) | Work::Run(_) => Some(HELD),
        };
        if let Some(kind) = kind
            && self.park_expired(&heads, kind).await?
        {
            return Ok(Some((successor, Duration::ZERO)));
        }
        with_storage_timeout(self.release(&heads, &task, &mut successor)).await?;
        Ok(Some((successor, self.backlog.time_until_next(&task))))
    }

    async fn work_in_order(&mut self, key: &Key) -> Result<Option<(WakeUp, Duration)>> {
        let Self {
            engine, wake_up, ..
        } = *self;
        if engine.options.policy.order.is_some() && self.is_for_own_table() {
            (engine.wake_up_key(key, wake_up, self.is_repeated, &mut self.reports)).await?;
            return Ok(None);
        }
        let has_more;
        (self.summary.released, has_more) = release_all(self.backlog, key).await?;
        Ok(has_more.then(|| (wake_up.clone(), FIRST_RETRY_DELAY)))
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
            && !self.backlog.table().holds_any().await?
            && self.backlog.stop(self.wake_up).await?
        {
            return Ok(Start::Surplus);
        }
        self.backlog.start(self.wake_up, self.can_run()).await
    }

    /// Returns whether the wake-up could run messages itself, and that would help. The host writes
    /// outputs only for the message that it has delivered.
    fn can_run(&self) -> bool {
        let Self { engine, .. } = self;
        self.is_for_own_table()
            && self.wake_up.key.is_none()
            && (self.backlog.has_slots() || engine.intake().has_keys())
            && engine.output_bindings().is_empty()
            && engine.max_wait(engine.options.function_timeout) >= 2 * MAX_RUN_TIME
    }

    async fn run_messages(&mut self, pace: Pace) {
        let (engine, backlog) = (self.engine, self.backlog);
        let runner = Runner::new(engine, backlog, self.wake_up, pace);
        let park = async {
            let heads = with_storage_timeout(backlog.heads(engine.intake().has_keys())).await?;
            self.park_expired(&heads, HELD).await
        };
        let (ended, parked) = tokio::join!(runner.run(), park);
        let Ended {
            reports,
            released,
            error,
        } = ended;
        self.reports.extend(reports);
        self.summary.released = released;
        if let Some(error) = error.or(parked.err()) {
            backlog.report_failure(&error);
        }
    }

    async fn release(
        &mut self,
        heads: &[HeldKey],
        task: &Task,
        successor: &mut WakeUp,
    ) -> Result<()> {
        let Self {
            backlog, summary, ..
        } = self;
        match &task.work {
            Work::Probe { at, order } => {
                let probe = backlog.release_probe(heads, *at, *order, &mut successor.newest_from);
                summary.released = probe.await?.into();
            }
            Work::Release(times) => {
                let gate = backlog.has_slots().then_some(&self.engine.gate);
                let released = AtomicUsize::new(0);
                let result = backlog.release(heads, times, gate, &released).await;
                summary.released = released.into_inner();
                result?;
            }
            Work::Paused | Work::AwaitProbe | Work::Run(_) => {}
        }
        Ok(())
    }

    /// Parks the messages that are past `giveUpAfter`. Returns whether it left some to a successor.
    async fn park_expired(&mut self, heads: &[HeldKey], kind: &str) -> Result<bool> {
        let expiry = Expiry::new(self.engine, self.backlog, kind);
        let expired = heads.iter().filter(|head| expiry.has_expired(head));
        let expired: Vec<_> = expired.cloned().collect();
        if expired.is_empty() {
            return Ok(false);
        }
        let deadline = Instant::now() + PARKING_TIME;
        let finished = self
            .backlog
            .take_oldest(&expired, MAX_PARKED, deadline, &expiry)
            .await;
        self.reports = expiry.into_reports();
        // A fault in the poison store must not block the release of the other messages.
        if self
            .reports
            .iter()
            .any(|report| report.disposition.is_err())
        {
            return Ok(false);
        }
        Ok(!finished?)
    }
}
