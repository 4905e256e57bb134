//! Processes one delivery: parses the envelope, runs the step, decides what happens to the
//! message, and stores the result.
//!
//! The custom handler, the worker and the test harness all call [`Engine::handle`].

mod breaker;
mod decide;
mod gate;
mod outputs;
#[cfg(test)]
mod properties;
mod report;
mod result;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout, timeout_at};

pub(crate) use self::decide::Requeued;
use self::decide::{Context, Decision, Event, decide, on_delivery, reason_to_skip};
use self::gate::{Gate, Rejection};
pub(crate) use self::outputs::{OutputBinding, OutputKind};
pub(crate) use self::report::{Disposition, Report};
use crate::envelope::{self, Envelope, Header, MessageKind, Reason};
use crate::policy::Policy;
use crate::step::{Job, Outcome, Outputs, Progress, RETURN, Step, StepResult};
use crate::storage::{Result, StorageError};
use crate::store::{Loaded, MessageStore};
use crate::util::time::{HumanDuration, Time};

/// The time limit for the Storage calls before the step, and again for those after it.
const STORAGE_TIMEOUT: Duration = Duration::from_secs(12);

/// The time that an invocation needs in addition to its step's timeout.
pub(crate) const STORAGE_MARGIN: Duration = Duration::from_secs(2 * STORAGE_TIMEOUT.as_secs() + 1);

/// A message as it was received from the queue, after decoding.
pub(crate) struct Delivery {
    pub(crate) message_id: String,
    pub(crate) dequeue_count: u32,
    pub(crate) bytes: Bytes,
}

/// The configuration of an [`Engine`].
pub(crate) struct EngineOptions {
    pub(crate) function: Arc<str>,
    pub(crate) policy: Policy,
    /// `None` accepts any output, for `work` and for tests, where no host will write it.
    pub(crate) output_bindings: Option<Vec<OutputBinding>>,
    /// The dequeue count at which the host moves a failing message to the poison queue.
    pub(crate) max_dequeue_count: u32,
    /// The time after which the host kills the process if an invocation has not finished.
    pub(crate) function_timeout: Duration,
}

impl EngineOptions {
    pub(crate) fn has_return_binding(&self) -> bool {
        let mut bindings = self.output_bindings.iter().flatten();
        bindings.any(|binding| binding.name == RETURN)
    }
}

/// Runs one queue function in one process.
pub(crate) struct Engine {
    options: EngineOptions,
    step: Step,
    gate: Gate,
    store: MessageStore,
}

impl Engine {
    pub(crate) fn new(options: EngineOptions, step: Step, store: MessageStore) -> Self {
        let EngineOptions {
            function, policy, ..
        } = &options;
        // A message that waits for a slot must still finish within `functionTimeout`.
        let max_slot_wait = options
            .function_timeout
            .saturating_sub(policy.timeout + STORAGE_MARGIN);
        let gate = Gate::new(function, policy, max_slot_wait, store.clock());
        Self {
            options,
            step,
            gate,
            store,
        }
    }

    pub(crate) fn function(&self) -> &str {
        &self.options.function
    }

    pub(crate) fn output_bindings(&self) -> &[OutputBinding] {
        self.options.output_bindings.as_deref().unwrap_or_default()
    }

    pub(crate) fn store(&self) -> &MessageStore {
        &self.store
    }

    /// Processes a delivery. The caller may delete the original message if, and only if, the
    /// report's disposition is `Ok`.
    ///
    /// No message is lost if the future is dropped or the process is killed.
    pub(crate) async fn handle(&self, delivery: Delivery) -> Report {
        let Delivery {
            message_id,
            dequeue_count,
            bytes,
        } = delivery;
        let bytes = envelope::without_stale_encoding(bytes, self.store.encoding());
        let now = self.store.clock().now();
        let (mut envelope, is_readable) = match envelope::parse(&bytes) {
            MessageKind::Plain => (Envelope::new(message_id, bytes), true),
            MessageKind::Envelope(envelope) if envelope.header.wraps_original() => {
                return self.restore(*envelope).await;
            }
            MessageKind::Envelope(envelope) => (*envelope, true),
            MessageKind::Unreadable(error) => (error.wrap(bytes, &message_id, now), false),
        };
        envelope.header = on_delivery(envelope.header, dequeue_count, now);
        if !is_readable {
            return self.settle(envelope, Event::Unreadable).await;
        }
        match self.run_step(&envelope, dequeue_count).await {
            Ok(event) => self.settle(envelope, event).await,
            Err(error) => Report::new(&envelope.header, None, Err(error)),
        }
    }

    /// Stops starting steps. Messages that are waiting for a slot go back on the queue.
    pub(crate) fn close(&self) {
        self.gate.close();
    }

    /// Runs the step, unless the header or the gate prevents it.
    async fn run_step(&self, envelope: &Envelope, dequeue_count: u32) -> Result<Event> {
        let EngineOptions {
            function,
            policy,
            max_dequeue_count,
            ..
        } = &self.options;
        let header = &envelope.header;
        if let Some(event) =
            reason_to_skip(header, &policy.retry, dequeue_count, *max_dequeue_count)
        {
            return Ok(event);
        }
        let permit = match self.gate.acquire().await {
            Ok(permit) => permit,
            Err(rejection) => return Ok(Event::Rejected(rejection)),
        };
        let payload = match with_storage_timeout(self.store.load(&envelope.payload)).await? {
            Loaded::Bytes(bytes) => bytes,
            Loaded::Gone => return Ok(Event::BlobGone),
            Loaded::Foreign => return Ok(Event::ForeignBlob),
        };
        let job = Job::new(Arc::clone(function), header.clone(), payload, policy);
        let result = self.step.run(job, policy.timeout).await;
        permit.record(&result);
        Ok(Event::Ran(self.check_outputs(result)))
    }

    /// Turns a success into a permanent failure if one of its outputs cannot be written.
    fn check_outputs(&self, result: StepResult) -> StepResult {
        if let Ok(Outcome(Progress::Done(outputs))) = &result
            && let Some(bindings) = &self.options.output_bindings
        {
            outputs::check(outputs, bindings, self.store.encoding())?;
        }
        result
    }

    /// Decides what happens to the message, and makes the Storage calls for it.
    async fn settle(&self, envelope: Envelope, event: Event) -> Report {
        let now = self.store.clock().now();
        let context = Context {
            retry: &self.options.policy.retry,
            queue: &self.store.queues().source,
            now,
            random: self.store.random().fraction(),
        };
        let copy_with = |header| Envelope {
            header,
            payload: envelope.payload.clone(),
        };
        match decide(context, envelope.header.clone(), &event) {
            Decision::Done(outputs) => match self.complete(&envelope, &outputs).await {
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
                let stored =
                    with_storage_timeout(self.store.enqueue(&copy, visibility_timeout)).await;
                let disposition = stored.map(|()| Disposition::Requeued { why, delay });
                Report::new(&envelope.header, why.kind(&copy.header), disposition)
            }
            Decision::Park { header, reason } => {
                let copy = copy_with(header);
                let stored = with_storage_timeout(self.park(&copy, reason, &event, now)).await;
                let disposition = stored.map(|()| Disposition::Parked(reason));
                Report::new(&envelope.header, Some(copy.header.kind()), disposition)
            }
        }
    }

    /// Sends the result of a message that is done, and then deletes its payload's blob.
    async fn complete(&self, envelope: &Envelope, outputs: &Outputs) -> Result<()> {
        let deadline = Instant::now() + STORAGE_TIMEOUT;
        with_storage_timeout(result::send_done(&self.store, &envelope.header, outputs)).await?;
        // The host writes outputs after the invocation has returned. If that fails, it delivers
        // the message again, and the step then needs its payload.
        let is_set = |binding: &OutputBinding| outputs.values(&binding.name).next().is_some();
        if self.output_bindings().iter().any(is_set) {
            return Ok(());
        }
        let delete_payload = self.store.delete_payload(&envelope.payload);
        if timeout_at(deadline, delete_payload).await.is_err() {
            tracing::warn!("could not delete a payload's blob in time");
        }
        Ok(())
    }

    /// Writes the message to the poison store, and then sends its result.
    async fn park(&self, copy: &Envelope, reason: Reason, event: &Event, now: Time) -> Result<()> {
        let unique = self.store.random().uuid().to_string();
        self.store.park(copy, now, &unique).await?;
        if matches!(event, Event::BlobGone) {
            // The duplicate that deleted the blob has already sent the result.
            return Ok(());
        }
        result::send_parked(&self.store, &copy.header, reason).await
    }

    /// Handles a message that was parked as unreadable, and that someone has moved back to the
    /// queue. Its payload is the original message, which is sent again unchanged.
    async fn restore(&self, mut wrapper: Envelope) -> Report {
        let disposition = match with_storage_timeout(self.send_original(&wrapper)).await {
            Ok(None) => Ok(Disposition::Restored),
            Ok(Some(obstacle)) => {
                wrapper.header.parked = None;
                return self.settle(wrapper, obstacle).await;
            }
            Err(error) => Err(error),
        };
        Report::new(&Header::new(wrapper.header.id), None, disposition)
    }

    /// Returns `None` if the original was sent, and otherwise the event that prevented it.
    async fn send_original(&self, wrapper: &Envelope) -> Result<Option<Event>> {
        let original = match self.store.load(&wrapper.payload).await? {
            Loaded::Bytes(bytes) => bytes,
            Loaded::Gone => return Ok(Some(Event::BlobGone)),
            Loaded::Foreign => return Ok(Some(Event::ForeignBlob)),
        };
        let Ok(text) = self.store.encoding().encode(&original) else {
            return Ok(Some(Event::Unreadable));
        };
        self.store
            .source_queue()
            .send(&text, Duration::ZERO)
            .await?;
        self.store.delete_payload(&wrapper.payload).await;
        Ok(None)
    }
}

/// Limits Storage calls to [`STORAGE_TIMEOUT`], so that an invocation responds within 15 s when
/// Storage is unavailable.
pub(crate) async fn with_storage_timeout<T>(calls: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(STORAGE_TIMEOUT, calls).await.unwrap_or_else(|_| {
        let cause = format!("no response in {}", HumanDuration(STORAGE_TIMEOUT));
        Err(StorageError::new("reach Storage", cause))
    })
}
