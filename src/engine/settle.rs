//! Carries out a decision: completes, requeues, holds or parks a message.

use tokio::time::{Instant, timeout_at};

use super::decide::{Context, Decision, Event, decide};
use super::park::park;
use super::{
    Disposition, Engine, OutputBinding, Report, STORAGE_TIMEOUT, result, with_storage_timeout,
};
use crate::envelope::{BlobFault, Envelope, Reason};
use crate::flow::Backlog;
use crate::logging::{self, LogValue};
use crate::step::Outputs;
use crate::storage::Result;

impl Engine {
    /// Decides what happens to the message, and makes the Storage calls for it.
    pub(super) async fn settle(&self, envelope: Envelope, event: Event) -> Report {
        let mut backlog = self.backlog.as_deref();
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
        let now = self.store.clock().now();
        let context = Context {
            retry: &self.options.policy.retry,
            queue: &self.store.queues().source,
            now,
            random: self.store.random().fraction(),
            can_hold: backlog.is_some(),
        };
        let copy_with = |header| Envelope {
            header,
            payload: envelope.payload.clone(),
            properties: envelope.properties.clone(),
        };
        let report = match decide(context, envelope.header.clone(), event) {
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
                // The duplicate that deleted a blob has already sent the result.
                let sends_result = !matches!(event, Event::BlobFault(BlobFault::Gone));
                let (mut report, is_stored) =
                    park(&self.store, copy_with(header), reason, sends_result).await;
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

    /// Sends the result of a message that is done, and then deletes its blobs.
    async fn complete(&self, envelope: &Envelope, outputs: &Outputs) -> Result<()> {
        let deadline = Instant::now() + STORAGE_TIMEOUT;
        with_storage_timeout(result::send_done(&self.store, &envelope.header, outputs)).await?;
        // The host writes outputs after the invocation has returned. If that fails, it delivers
        // the message again, and the step then needs its payload.
        let is_set = |binding: &OutputBinding| outputs.values(&binding.name).next().is_some();
        if self.output_bindings().iter().any(is_set) {
            return Ok(());
        }
        let delete_blobs = self.store.delete_blobs(envelope);
        if timeout_at(deadline, delete_blobs).await.is_err() {
            tracing::warn!("could not delete a message's blob in time");
        }
        Ok(())
    }
}
