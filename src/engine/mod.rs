//! Processes one delivery: [`intake`] turns it into an envelope, [`run`] runs the step, [`decide`]
//! says what happens to the message, and [`settle`] stores that. A message of an ordered key takes
//! the same steps from a row in the state table, in [`order`].
//!
//! The custom handler, the worker and the test harness all call [`Engine::handle`].

mod decide;
mod expiry;
mod history;
mod intake;
mod order;
mod outputs;
mod park;
mod probe;
#[cfg(test)]
mod properties;
mod report;
mod requeue;
mod restore;
mod result;
mod run;
mod runner;
mod settle;
#[cfg(test)]
mod tests;
mod trial;
mod wake_up;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use self::decide::{Event, on_delivery, reason_to_skip};
pub(crate) use self::decide::{Held, Requeued};
pub(crate) use self::intake::{Contents, Delivery, Intake, KeySource, Source};
use self::order::Arrival;
pub(crate) use self::outputs::{OutputBinding, OutputKind};
pub(crate) use self::park::park_waiting;
pub(crate) use self::report::{Disposition, Report};
pub(crate) use self::trial::{Trial, Verdict};
use crate::budget::Budget;
use crate::envelope::{self, Envelope, MAX_PAYLOAD, TraceParent};
use crate::flow::{Backlog, Gate, Patience};
use crate::messages::{FunctionQueues, MessageStore};
use crate::policy::{Policy, Rate};
use crate::step::process::ProgramError;
use crate::step::{RETURN, Step};
use crate::storage::{Result, StorageError};
use crate::system::System;
use crate::telemetry::{ProcessSpan, Telemetry};
use crate::time::HumanDuration;

/// The time limit for the Storage calls before the step, and again for those after it.
const STORAGE_TIMEOUT: Duration = Duration::from_secs(12);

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

/// The configuration of an [`Engine`].
pub(crate) struct EngineOptions {
    pub(crate) function: Arc<str>,
    pub(crate) policy: Policy,
    pub(crate) intake: Intake,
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
    system: System,
    telemetry: Telemetry,
    /// The memory for the payloads that are read from blobs.
    payloads: Budget,
}

impl Engine {
    pub(crate) fn new(
        options: EngineOptions,
        step: Step,
        store: MessageStore,
        system: System,
    ) -> Self {
        let EngineOptions {
            function, policy, ..
        } = &options;
        let backlog = store.state_table().map(|table| {
            Arc::new(Backlog::new(
                Arc::clone(function),
                table,
                policy.clone(),
                &system,
            ))
        });
        let gate = Gate::new(function, policy, &system, backlog.clone());
        Self {
            options,
            step,
            gate,
            backlog,
            store,
            system,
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

    pub(crate) fn intake(&self) -> &Intake {
        &self.options.intake
    }

    pub(crate) fn store(&self) -> &MessageStore {
        &self.store
    }

    /// Starts the step. It is called once, before the first delivery.
    pub(crate) fn start(&self) {
        self.step.start();
    }

    /// Starts the step, and fails if it does not get ready.
    pub(crate) async fn start_for_command(&self) -> std::result::Result<(), ProgramError> {
        self.step.start_for_command().await
    }

    /// Processes a delivery. The caller may delete or complete the original message if, and only if,
    /// the report's disposition is `Ok`.
    ///
    /// No message is lost if the future is dropped or the process is killed.
    pub(crate) async fn handle(&self, delivery: Delivery) -> Report {
        let Delivery {
            message_id,
            bytes,
            source,
            invocation,
        } = delivery;
        let Self { options, store, .. } = self;
        let (now, dequeue_count) = (self.system.now(), source.dequeue_count());
        let bytes = match source {
            Source::Queue { .. } => envelope::without_stale_encoding(bytes, store.encoding()),
            _ => bytes,
        };
        let contents = (options.intake).open(&message_id, &bytes, source.properties(), now);
        let (mut envelope, skip) = match contents {
            // These futures are boxed because they are large, and few deliveries need them.
            Contents::WakeUp(it) => return Box::pin(self.wake_up(*it, dequeue_count)).await,
            Contents::Stored(wrapper) if wrapper.header.wraps_original() => {
                return Box::pin(self.restore(wrapper)).await;
            }
            Contents::New(envelope) | Contents::Stored(envelope) => {
                (envelope, source.reason_to_skip())
            }
            Contents::Unreadable(wrapper) => (wrapper, Some(Event::Unreadable)),
        };
        let probe = self.begin_probe(&mut envelope).await;
        let due_at = envelope.header.due_at.take();
        // An ordered message's attempts are counted in its row, and not by its deliveries.
        let order = options.policy.order.and(self.backlog.as_deref());
        let counted = order.map_or(dequeue_count, |_| 1);
        envelope.header = on_delivery(envelope.header, counted, now);
        let span = self.start_span(&mut envelope, invocation);
        let (retry, max_dequeue_count) = (&options.policy.retry, options.max_dequeue_count);
        let skip = skip
            .filter(|it| {
                order.is_none() || !matches!(it, Event::Redelivered | Event::UnknownDeliveryCount)
            })
            .or_else(|| reason_to_skip(&envelope.header, retry, counted, max_dequeue_count));
        let patience = Patience::new(self.max_wait(match source {
            Source::ServiceBus { time_limit, .. } => time_limit,
            _ => options.function_timeout,
        }));
        let process = async {
            let ran = match (skip, order) {
                (Some(event), _) => Ok(event.into()),
                (None, Some(backlog)) => {
                    let arrival = Arrival {
                        source: &source,
                        message_id: &message_id,
                        patience,
                        span: &span,
                    };
                    return Box::pin(self.line_up(backlog, envelope, arrival)).await;
                }
                (None, None) => {
                    self.run(&mut envelope, dequeue_count, patience, &span)
                        .await
                }
            };
            match (ran, probe) {
                (Ok(ran), Some(probe)) => Box::pin(self.end_probe(probe, envelope, ran)).await,
                (Ok(ran), None) => self.settle(envelope, ran).await,
                (Err(error), _) => Report::new(&envelope.header, None, Err(error)),
            }
        };
        let (report, ()) = tokio::join!(process, self.remove_from_index(due_at, &message_id));
        self.end_span(span, &report);
        report
    }

    /// Runs no more steps, waits for the deliveries that are `running`, and then stops the step.
    /// Messages that are waiting for a slot go back on the queue.
    pub(crate) async fn stop(&self, running: impl Future<Output = ()>) {
        self.gate.close();
        running.await;
        self.step.stop().await;
    }

    fn start_span(&self, envelope: &mut Envelope, invocation: Option<TraceParent>) -> ProcessSpan {
        let queue = &self.store.queues().source;
        self.telemetry
            .start_span(&self.options.function, queue, envelope, invocation)
    }

    fn end_span(&self, span: ProcessSpan, report: &Report) {
        let mut outcome = report.outcome();
        if self.options.policy.limits.adaptive_rate && self.telemetry.is_on() {
            outcome.learned_rate = Some(self.gate.learned_rate().map_or(0.0, Rate::per_second));
        }
        span.end(outcome, &self.system);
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
