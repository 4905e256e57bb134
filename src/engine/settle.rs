//! Carries out a decision: completes, requeues, holds or parks a message.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::decide::{Context, Decision, Event, decide};
use super::park::park;
use super::run::Ran;
use super::{
    Disposition, Engine, OutputBinding, Report, Requeued, STORAGE_TIMEOUT, result,
    with_storage_timeout,
};
use crate::envelope::{BlobFault, Envelope, Header, Key, Reason};
use crate::flow::{Backlog, Due, Level, Visit};
use crate::logging::{self, LogValue};
use crate::messages::Delay;
use crate::storage::Result;
use crate::time::Time;

/// Where a message goes if it has to wait.
pub(super) enum Keeper<'a> {
    /// Back on the queue, or into this backlog if it is to be held.
    Queue(Option<&'a Backlog>),
    /// An ordered message stays in its row.
    Row(&'a mut Visit, &'a Due),
}

impl Engine {
    /// Decides what happens to the message, and makes the Storage calls for it.
    pub(super) async fn settle(&self, envelope: Envelope, ran: impl Into<Ran>) -> Report {
        let (ran, key): (Ran, _) = (ran.into(), envelope.header.key.as_ref());
        let holder = self
            .gate
            .backlog(key.filter(|_| ran.event.holder() == Level::Key));
        self.settle_with(&envelope, ran, Keeper::Queue(holder.as_deref()))
            .await
    }

    pub(super) async fn settle_with(
        &self,
        envelope: &Envelope,
        ran: Ran,
        mut keeper: Keeper<'_>,
    ) -> Report {
        let Ran { event, note } = ran;
        let (decided_at, deadline) = (self.storage_time(), Instant::now() + STORAGE_TIMEOUT);
        let (decision, report) = loop {
            let can_hold = !matches!(keeper, Keeper::Queue(None));
            let decision = self.decide(envelope, &event, can_hold).await;
            match self
                .carry_out(envelope, &event, &decision, &mut keeper)
                .await
            {
                Some(report) => break (decision, report),
                // A message that cannot be held goes back on the queue, as if there were no table.
                None => keeper = Keeper::Queue(None),
            }
        };
        if let Some(note) = note {
            let stored = report.disposition.is_ok().then_some(&decision);
            Box::pin(self.record(note, &envelope.header, stored, decided_at)).await;
        }
        if let Ok(Disposition::Done | Disposition::Duplicate) = report.disposition {
            self.mark_blobs(envelope, &report, deadline).await;
        }
        report
    }

    /// Returns how long the message's function and key have been paused for since its first attempt.
    pub(super) async fn paused_for(&self, header: &Header) -> Duration {
        match self
            .gate
            .backlog(header.key.as_ref())
            .zip(header.first_attempt_at)
        {
            Some((backlog, since)) => Box::pin(backlog.paused_since(since)).await,
            None => Duration::ZERO,
        }
    }

    async fn decide(&self, envelope: &Envelope, event: &Event, can_hold: bool) -> Decision {
        let header = &envelope.header;
        let mut context = Context {
            retry: &self.options.policy.retry,
            adaptive_rate: (self.options.policy).learns_rate(header.key.as_ref().map(Key::as_str)),
            queue: &self.store.queues().source,
            now: self.system.now(),
            random: self.system.fraction(),
            can_hold,
            paused_for: Duration::ZERO,
        };
        match decide(context, header.clone(), event) {
            // The kill may have come after the success was recorded.
            Decision::Park { .. }
                if event.follows_interruption() && Box::pin(self.is_known_done(envelope)).await =>
            {
                Decision::Duplicate
            }
            // Pauses matter only at the deadline, so no other message waits for the state.
            Decision::Park {
                reason: Reason::Deadline,
                ..
            } => {
                context.paused_for = self.paused_for(header).await;
                decide(context, header.clone(), event)
            }
            decision => decision,
        }
    }

    /// Returns `None` if the message was to be held in a backlog, and that failed.
    async fn carry_out(
        &self,
        envelope: &Envelope,
        event: &Event,
        decision: &Decision,
        keeper: &mut Keeper<'_>,
    ) -> Option<Report> {
        let report = |kind, disposition| Report::new(&envelope.header, kind, disposition);
        let copy_with = |header: &Header| Envelope {
            header: header.clone(),
            payload: envelope.payload.clone(),
            properties: envelope.properties.clone(),
        };
        Some(match decision {
            Decision::Done(outputs) => {
                let send = result::send_done(&self.store, &envelope.header, outputs);
                match with_storage_timeout(send).await {
                    Ok(()) => Report {
                        outputs: outputs.clone(),
                        ..report(None, Ok(Disposition::Done))
                    },
                    Err(error) => report(None, Err(error)),
                }
            }
            Decision::Duplicate => report(None, Ok(Disposition::Duplicate)),
            &Decision::Requeue {
                ref header,
                delay,
                why,
            } => {
                let stored = self.delay(copy_with(header), delay, why, keeper).await;
                report(
                    why.kind(header),
                    stored.map(|()| Disposition::Requeued { why, delay }),
                )
            }
            Decision::Hold { header, why } => {
                let copy = copy_with(header);
                let held = match keeper {
                    Keeper::Queue(backlog) => {
                        Ok(Box::pin((*backlog)?.hold(copy)).await.then_some(())?)
                    }
                    Keeper::Row(visit, due) => {
                        Box::pin(with_storage_timeout(visit.hold(due, &copy, event.holder()))).await
                    }
                };
                report(
                    Some(why.kind(header)),
                    held.map(|()| Disposition::Held(*why)),
                )
            }
            Decision::Park { header, reason } => {
                // Neither a dead-letter queue nor a row limits its deliveries.
                let is_endless = *reason == Reason::DeadLetter || matches!(keeper, Keeper::Row(..));
                Box::pin(self.park(copy_with(header), *reason, event, is_endless)).await
            }
        })
    }

    async fn delay(
        &self,
        mut copy: Envelope,
        delay: Duration,
        why: Requeued,
        keeper: &Keeper<'_>,
    ) -> Result<()> {
        let now = self.system.now();
        let Keeper::Row(visit, due) = keeper else {
            let visibility_timeout = copy.header.schedule(delay, now);
            return self.requeue(&copy, visibility_timeout, why).await;
        };
        let delay = Delay {
            sent_at: now,
            due_at: visit.now().plus(delay),
            kind: why.listed_kind(&copy.header).to_owned(),
        };
        Box::pin(with_storage_timeout(visit.keep(due, &copy, Some(delay)))).await
    }

    /// If a failure would repeat the delivery without end, and park a copy each time, a result that
    /// cannot be sent is only an alert.
    async fn park(
        &self,
        copy: Envelope,
        reason: Reason,
        event: &Event,
        is_endless: bool,
    ) -> Report {
        // A blob is gone only after a duplicate has ended, which has sent the result.
        let sends_result = !matches!(event, Event::BlobFault(BlobFault::Gone));
        let (mut report, is_stored) =
            park(&self.store, &self.system, copy, reason, sends_result).await;
        if is_stored
            && is_endless
            && let Err(error) = &report.disposition
        {
            logging::alert(&format!(
                "result failed function={} id={} error={}",
                LogValue(self.function()),
                LogValue(&report.id),
                LogValue(&error.to_string())
            ));
            report.disposition = Ok(Disposition::Parked(reason));
        }
        report
    }

    /// Marks the blobs of a message that is done.
    async fn mark_blobs(&self, envelope: &Envelope, report: &Report, deadline: Instant) {
        // The host writes outputs after the invocation has returned. If that fails, it delivers
        // the message again.
        let is_set =
            |binding: &OutputBinding| report.outputs.values(&binding.name).next().is_some();
        let may_be_redelivered = self.output_bindings().iter().any(is_set);
        let mark_blobs = self.store.mark_blobs(envelope, may_be_redelivered);
        if timeout_at(deadline, mark_blobs).await.is_err() {
            tracing::warn!("could not mark a message's blob in time");
        }
    }

    /// Returns the time on Storage's clock, as far as it is known.
    fn storage_time(&self) -> Time {
        (self.backlog.as_ref()).map_or_else(|| self.system.now(), |it| it.now())
    }
}
