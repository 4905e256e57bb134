//! Runs one held message inside a wake-up.
//!
//! The message stays in the table until the gate lets it through. It is then released as usual, but
//! its copy is hidden for longer than the step can take, and is for the next attempt. If the process
//! is killed, the copy arrives as a redelivery would. Otherwise, the wake-up deletes it.

use std::time::Duration;

use crate::engine::decide::{Event, count_interruption, on_delivery, reason_to_skip};
use crate::engine::run::Admitted;
use crate::engine::{Engine, Report, storage_margin, with_storage_timeout};
use crate::envelope::Envelope;
use crate::flow::{Backlog, Level, Patience, Rejection, Stop};
use crate::logging::LogValue;
use crate::messages::HeldMessage;
use crate::storage::{MAX_VISIBILITY_TIMEOUT, Receipt, Result};
use crate::time::ceil_seconds;

/// What is to be done with a held message, after the gate has answered.
pub(super) enum Next<'a> {
    Run(Box<Admitted<'a>>),
    /// It has to wait elsewhere: with its key, or in the lane of a key that it does not have yet.
    Move(Stop),
    /// It must not run here, and its delivery will see to the rest.
    Release,
}

impl Engine {
    /// Returns the reason if the message stays where it is, which is `None` if its step is not ready.
    pub(super) async fn admit_held<'a>(
        &'a self,
        message: &'a HeldMessage,
        patience: Patience<'_>,
    ) -> Result<Next<'a>, Option<Rejection>> {
        let (envelope, header) = (&message.envelope, &message.envelope.header);
        // If its step has killed the last wake-up before the row was deleted, only a delivery counts
        // the attempts. And only a delivery gives a message its place under `ordered`.
        if message.is_claimed()
            || message.wake_up.is_some()
            || self.options.policy.order.is_some()
            || header.parked.is_some()
            || reason_to_skip(header, &self.options.policy.retry, 1, 1).is_some()
        {
            return Ok(Next::Release);
        }
        if header.key.is_none() && self.intake().has_keys() {
            return Ok(Next::Move(Rejection::BehindOthers.at(Level::Function)));
        }
        match self.admit(envelope, patience, patience).await {
            Ok(admitted) => Ok(Next::Run(admitted.into())),
            Err(Event::Rejected(stop)) if stop.by == Level::Key => Ok(Next::Move(stop)),
            Err(Event::Rejected(stop)) => Err(Some(stop.why)),
            Err(_) => Err(None),
        }
    }

    /// Takes the message out of the table, and passes on the report of what became of it. Returns
    /// `false` if someone else has taken it. `on_removed` is called once its row is gone.
    pub(super) async fn process_held(
        &self,
        backlog: &Backlog,
        message: &HeldMessage,
        next: Next<'_>,
        on_removed: impl FnOnce(),
        on_report: impl FnOnce(Report),
    ) -> Result<bool> {
        let table = backlog.table();
        let admission = match next {
            Next::Run(admitted) => Ok(*admitted),
            Next::Move(stop) => Err(Event::Rejected(stop)),
            Next::Release => {
                return with_storage_timeout(table.release(message, Duration::ZERO, backlog.now()))
                    .await;
            }
        };
        let hidden =
            with_storage_timeout(self.hide_copy(backlog, message, admission.is_ok())).await;
        let receipt = match hidden {
            Ok(Some(receipt)) => receipt,
            not_taken => {
                if let Ok(admitted) = admission {
                    admitted.cancel().await;
                }
                return not_taken.map(|_| false);
            }
        };
        let remove = async {
            let removed = with_storage_timeout(table.remove(&message.key)).await;
            on_removed();
            removed
        };
        let process = async {
            let report = self
                .run_and_settle(message.envelope.clone(), admission)
                .await;
            if let (Ok(_), Some(receipt)) = (&report.disposition, receipt) {
                self.delete_copy(&receipt, &report).await;
            }
            on_report(report);
        };
        tokio::join!(process, remove).1.map(|()| true)
    }

    /// Returns `None` if someone else has claimed the message, and otherwise any receipt of its copy.
    async fn hide_copy(
        &self,
        backlog: &Backlog,
        message: &HeldMessage,
        will_run: bool,
    ) -> Result<Option<Option<Receipt>>> {
        if !backlog
            .table()
            .claim_to_take(message, backlog.now())
            .await?
        {
            return Ok(None);
        }
        let mut copy = message.envelope.clone();
        if will_run {
            count_interruption(&mut copy.header, self.system.now());
        }
        let longest =
            (self.options.policy.timeout).saturating_add(2 * storage_margin(self.store.queues()));
        let hidden_for = ceil_seconds(longest).min(MAX_VISIBILITY_TIMEOUT);
        (self.store.enqueue_with_receipt(&copy, hidden_for).await).map(Some)
    }

    async fn run_and_settle(
        &self,
        mut envelope: Envelope,
        admission: Result<Admitted<'_>, Event>,
    ) -> Report {
        envelope.header = on_delivery(envelope.header, 1, self.system.now());
        let span = self.start_span(&mut envelope, None);
        let patience = Patience::new(Duration::ZERO);
        let event = match admission {
            Ok(admitted) => {
                self.run_admitted(admitted, &envelope, patience, &span)
                    .await
            }
            Err(event) => {
                (self.find_key(&mut envelope, patience).await).map(|it| it.unwrap_or(event).into())
            }
        };
        let report = match event {
            Ok(ran) => self.settle(envelope, ran).await,
            Err(error) => Report::new(&envelope.header, None, Err(error)),
        };
        self.end_span(span, &report);
        report
    }

    async fn delete_copy(&self, receipt: &Receipt, report: &Report) {
        let queue = self.store.source_queue();
        if let Err(error) = with_storage_timeout(queue.delete(receipt)).await {
            tracing::warn!(
                "the message will be delivered again function={} id={} error={}",
                LogValue(self.function()),
                LogValue(&report.id),
                LogValue(&error.to_string())
            );
        }
    }
}
