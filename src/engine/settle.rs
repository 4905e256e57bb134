//! Carries out a decision: completes, requeues, holds or parks a message.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::decide::{Context, Decision, Event, decide};
use super::park::park;
use super::{
    Disposition, Engine, OutputBinding, Report, STORAGE_TIMEOUT, result, with_storage_timeout,
};
use crate::envelope::{BlobFault, Envelope, Header, Key, Reason};
use crate::flow::{Backlog, Level};
use crate::logging::{self, LogValue};
use crate::step::Outputs;
use crate::storage::Result;
use crate::time::Time;

impl Engine {
    /// Decides what happens to the message, and makes the Storage calls for it.
    pub(super) async fn settle(&self, envelope: Envelope, event: Event) -> Report {
        let key = envelope.header.key.as_ref();
        let holder = self
            .gate
            .backlog(key.filter(|_| event.holder() == Level::Key));
        let mut backlog = holder.as_deref();
        loop {
            match self.try_settle(&envelope, &event, backlog).await {
                Some(report) => return report,
                // A message that cannot be held goes back on the queue, as if there were no table.
                None => backlog = None,
            }
        }
    }

    /// Returns `None` if the message was to be held in `backlog`, and that failed.
    async fn try_settle(
        &self,
        envelope: &Envelope,
        event: &Event,
        backlog: Option<&Backlog>,
    ) -> Option<Report> {
        let now = self.system.now();
        let decision = self.decide(&envelope.header, event, backlog.is_some(), now);
        let copy_with = |header| Envelope {
            header,
            payload: envelope.payload.clone(),
            properties: envelope.properties.clone(),
        };
        let report = match decision.await {
            Decision::Done(outputs) => match self.complete(envelope, &outputs).await {
                Ok(()) => Report {
                    outputs,
                    ..Report::new(&envelope.header, None, Ok(Disposition::Done))
                },
                Err(error) => Report::new(&envelope.header, None, Err(error)),
            },
            Decision::Requeue {
                mut header,
                delay,
                why,
            } => {
                let visibility_timeout = header.schedule(delay, now);
                let copy = copy_with(header);
                let stored = self.requeue(&copy, visibility_timeout, why).await;
                let disposition = stored.map(|()| Disposition::Requeued { why, delay });
                Report::new(&envelope.header, why.kind(&copy.header), disposition)
            }
            Decision::Hold { header, why } => {
                let held = Ok(Disposition::Held(why));
                let report = Report::new(&envelope.header, Some(why.kind(&header)), held);
                return Box::pin(backlog?.hold(copy_with(header)))
                    .await
                    .then_some(report);
            }
            Decision::Park { header, reason } => {
                // A blob is gone only after a duplicate has ended, which has sent the result.
                let sends_result = !matches!(event, Event::BlobFault(BlobFault::Gone));
                let (mut report, is_stored) = park(
                    &self.store,
                    &self.system,
                    copy_with(header),
                    reason,
                    sends_result,
                )
                .await;
                // A dead-letter queue redelivers without limit, and each delivery would park a copy.
                if is_stored
                    && reason == Reason::DeadLetter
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
        };
        Some(report)
    }

    async fn decide(&self, header: &Header, event: &Event, can_hold: bool, now: Time) -> Decision {
        let mut context = Context {
            retry: &self.options.policy.retry,
            adaptive_rate: (self.options.policy).learns_rate(header.key.as_ref().map(Key::as_str)),
            queue: &self.store.queues().source,
            now,
            random: self.system.fraction(),
            can_hold,
            paused_for: Duration::ZERO,
        };
        let decision = decide(context, header.clone(), event);
        // Pauses matter only at the deadline, so no other message waits for the state.
        if let Decision::Park {
            reason: Reason::Deadline,
            ..
        } = decision
            && let Some((backlog, since)) = self
                .gate
                .backlog(header.key.as_ref())
                .zip(header.first_attempt_at)
        {
            context.paused_for = Box::pin(backlog.paused_since(since)).await;
            return decide(context, header.clone(), event);
        }
        decision
    }

    /// Sends the result of a message that is done, and then marks its blobs.
    async fn complete(&self, envelope: &Envelope, outputs: &Outputs) -> Result<()> {
        let deadline = Instant::now() + STORAGE_TIMEOUT;
        with_storage_timeout(result::send_done(&self.store, &envelope.header, outputs)).await?;
        // The host writes outputs after the invocation has returned. If that fails, it delivers
        // the message again.
        let is_set = |binding: &OutputBinding| outputs.values(&binding.name).next().is_some();
        let may_be_redelivered = self.output_bindings().iter().any(is_set);
        let mark_blobs = self.store.mark_blobs(envelope, may_be_redelivered);
        if timeout_at(deadline, mark_blobs).await.is_err() {
            tracing::warn!("could not mark a message's blob in time");
        }
        Ok(())
    }
}
