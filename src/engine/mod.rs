//! Processes one delivery: parses the envelope, runs the step, decides what happens to the
//! message, and stores the result.
//!
//! The custom handler, the worker and the test harness all call [`Engine::handle`]. A message
//! from Service Bus enters in [`service_bus`] instead.

mod decide;
mod expiry;
mod outputs;
mod park;
mod probe;
#[cfg(test)]
mod properties;
mod report;
mod requeue;
mod result;
mod service_bus;
mod settle;
mod trial;
mod wake_up;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout};

use self::decide::{Event, on_delivery, reason_to_skip};
pub(crate) use self::decide::{Held, Requeued};
pub(crate) use self::outputs::{OutputBinding, OutputKind};
pub(crate) use self::park::park_waiting;
pub(crate) use self::report::{Disposition, Report};
pub(crate) use self::service_bus::ServiceBusMessage;
pub(crate) use self::trial::{Trial, Verdict};
use crate::envelope::{
    self, Envelope, Header, MAX_PAYLOAD, MessageKind, Properties, ReleasedAs, TraceParent,
};
use crate::flow::{Backlog, Gate, Permit, Rejection};
use crate::policy::Policy;
use crate::step::{Job, Outcome, Progress, RETURN, Step, StepResult};
use crate::storage::{Result, StorageError};
use crate::store::{FunctionQueues, Loaded, MessageStore};
use crate::telemetry::{ProcessSpan, Telemetry};
use crate::util::budget::{Budget, Reservation};
use crate::util::time::HumanDuration;

/// The time limit for the Storage calls before the step, and again for those after it.
const STORAGE_TIMEOUT: Duration = Duration::from_secs(12);

/// How long a message keeps its permit while it waits for memory. After that it asks the gate again,
/// because the function may have been paused, or the breaker may have opened.
const MAX_PERMIT_AGE: Duration = Duration::from_secs(1);

/// Returns the time that an invocation needs in addition to its step's timeout.
pub(crate) fn storage_margin(queues: &FunctionQueues) -> Duration {
    match queues.state_table {
        None => 2 * STORAGE_TIMEOUT + Duration::from_secs(1),
        // This also covers the wait for a turn, and several calls to the table that time out.
        Some(_) => Duration::from_secs(60),
    }
}

/// Returns the memory in which a process keeps the payloads that it has read from blobs.
pub(crate) fn payload_budget() -> Budget {
    Budget::new(8 * MAX_PAYLOAD)
}

/// A message as it was received from the queue, after decoding.
pub(crate) struct Delivery {
    pub(crate) message_id: String,
    pub(crate) dequeue_count: u32,
    pub(crate) bytes: Bytes,
    /// The span of the host's invocation, if the host sent one.
    pub(crate) invocation: Option<TraceParent>,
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
    /// `None` if the function has no state table.
    backlog: Option<Arc<Backlog>>,
    store: MessageStore,
    telemetry: Telemetry,
    /// The memory for the payloads that are read from blobs.
    payloads: Budget,
}

impl Engine {
    pub(crate) fn new(options: EngineOptions, step: Step, store: MessageStore) -> Self {
        let EngineOptions {
            function, policy, ..
        } = &options;
        let backlog = store
            .state_table()
            .map(|table| Arc::new(Backlog::new(Arc::clone(function), table, policy.clone())));
        let gate = Gate::new(function, policy, store.clock(), backlog.clone());
        Self {
            options,
            step,
            gate,
            backlog,
            store,
            telemetry: Telemetry::default(),
            payloads: payload_budget(),
        }
    }

    /// Uses what all of a process's engines share.
    pub(crate) fn sharing(self, telemetry: Telemetry, payloads: Budget) -> Self {
        Self {
            telemetry,
            payloads,
            ..self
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
            invocation,
        } = delivery;
        let bytes = envelope::without_stale_encoding(bytes, self.store.encoding());
        let now = self.store.clock().now();
        let (mut envelope, is_readable) = match envelope::parse(&bytes) {
            MessageKind::Plain => {
                let id = self.store.id_in(&bytes, None);
                (
                    Envelope::new(id.as_ref().unwrap_or(&message_id), bytes),
                    true,
                )
            }
            MessageKind::Envelope(envelope) if envelope.header.wraps_original() => {
                return self.restore(*envelope).await;
            }
            MessageKind::Envelope(envelope) => (*envelope, true),
            // The future is boxed because it is large, and few deliveries need it.
            MessageKind::WakeUp(it) => return Box::pin(self.wake_up(*it, dequeue_count)).await,
            MessageKind::Unreadable(error) => (error.wrap(bytes, &message_id, now), false),
        };
        let probe = self.begin_probe(&mut envelope).await;
        let released_as = envelope.header.released_as.take();
        let due_at = envelope.header.due_at.take();
        envelope.header = on_delivery(envelope.header, dequeue_count, now);
        let span = self.start_span(&mut envelope, invocation);
        let EngineOptions {
            policy,
            max_dequeue_count,
            function_timeout,
            ..
        } = &self.options;
        let not_run = if is_readable {
            reason_to_skip(
                &envelope.header,
                &policy.retry,
                dequeue_count,
                *max_dequeue_count,
            )
        } else {
            Some(Event::Unreadable)
        };
        let process = async {
            let event = self.run(&envelope, not_run, released_as, *function_timeout, &span);
            match (event.await, probe) {
                (Ok(event), Some(probe)) => Box::pin(self.end_probe(probe, envelope, event)).await,
                (event, _) => self.conclude(envelope, event).await,
            }
        };
        let (report, ()) = tokio::join!(process, self.remove_from_index(due_at, &message_id));
        self.end_span(span, &report);
        report
    }

    /// Stops starting steps. Messages that are waiting for a slot go back on the queue.
    pub(crate) fn close(&self) {
        self.gate.close();
    }

    fn start_span(&self, envelope: &mut Envelope, invocation: Option<TraceParent>) -> ProcessSpan {
        let queue = &self.store.queues().source;
        self.telemetry
            .start_span(&self.options.function, queue, envelope, invocation)
    }

    fn end_span(&self, span: ProcessSpan, report: &Report) {
        span.end(report.outcome(), self.store.clock());
    }

    /// Settles the message, unless Storage has failed before anything could happen to it.
    async fn conclude(&self, envelope: Envelope, event: Result<Event>) -> Report {
        match event {
            Ok(event) => self.settle(envelope, event).await,
            Err(error) => Report::new(&envelope.header, None, Err(error)),
        }
    }

    /// Runs the step, unless `not_run` says what has happened instead, or the gate prevents it. The
    /// invocation must end within `time_limit`.
    async fn run(
        &self,
        envelope: &Envelope,
        not_run: Option<Event>,
        released_as: Option<ReleasedAs>,
        time_limit: Duration,
        span: &ProcessSpan,
    ) -> Result<Event> {
        if let Some(event) = not_run {
            return Ok(event);
        }
        let EngineOptions {
            function, policy, ..
        } = &self.options;
        let header = &envelope.header;
        let max_wait =
            time_limit.saturating_sub(policy.timeout + storage_margin(self.store.queues()));
        let (permit, memory) = match self.admit(envelope, released_as, max_wait).await {
            Ok(admitted) => admitted,
            Err(rejection) => return Ok(Event::Rejected(rejection)),
        };
        let (payload, properties) = match with_storage_timeout(self.load(envelope)).await {
            Ok(Ok(parts)) => parts,
            Ok(Err(fault)) => {
                permit.cancel().await;
                return Ok(Event::BlobFault(fault));
            }
            Err(error) => {
                permit.cancel().await;
                return Err(error);
            }
        };
        let _memory = memory.shrink_to(payload.len());
        let job = Job::new(
            Arc::clone(function),
            header.clone(),
            payload,
            properties,
            policy,
        );
        let result = self.step.run(job, policy.timeout, span).await;
        let is_probe = permit.is_probe();
        permit.record(header, &result).await;
        Ok(match result {
            Err(failure) if is_probe && failure.suggests_outage() => Event::ProbeFailed(failure),
            result => Event::Ran(self.check_outputs(result)),
        })
    }

    /// Waits for the gate's permit, and for the memory that the payload can need.
    async fn admit(
        &self,
        envelope: &Envelope,
        released_as: Option<ReleasedAs>,
        max_wait: Duration,
    ) -> Result<(Permit<'_>, Reservation), Rejection> {
        let start = Instant::now();
        let time_left = || max_wait.saturating_sub(start.elapsed());
        // A blob's size is known only when it has been read.
        let most = envelope.payload.blob().map_or(0, |_| MAX_PAYLOAD);
        let permit = self.gate.acquire(released_as, max_wait).await?;
        let patience = time_left().min(MAX_PERMIT_AGE);
        if let Some(memory) = self.payloads.reserve(most, patience).await {
            return Ok((permit, memory));
        }
        permit.cancel().await;
        let memory = self.payloads.reserve(most, time_left()).await;
        let memory = memory.ok_or(Rejection::NoMemory)?;
        Ok((self.gate.acquire(released_as, time_left()).await?, memory))
    }

    /// Returns the payload and the properties, reading their blobs if they have any.
    async fn load(&self, envelope: &Envelope) -> Result<Loaded<(Bytes, Option<Arc<Properties>>)>> {
        let payload = self.store.load(&envelope.payload).await?;
        let properties = match &envelope.properties {
            Some(stored) => self.store.load_properties(stored).await?.map(Some),
            None => Ok(None),
        };
        Ok(payload.and_then(|payload| Ok((payload, properties?))))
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
            Ok(bytes) => bytes,
            Err(fault) => return Ok(Some(Event::BlobFault(fault))),
        };
        let Ok(text) = self.store.encoding().encode(&original) else {
            return Ok(Some(Event::Unreadable));
        };
        self.store
            .source_queue()
            .send(&text, Duration::ZERO)
            .await?;
        self.store.mark_blobs(wrapper, false).await;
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
