//! Runs the step for an envelope, once the step is ready and the gate allows it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::decide::Event;
use super::{Engine, EngineOptions, outputs, storage_margin, with_storage_timeout};
use crate::budget::Reservation;
use crate::envelope::{Envelope, MAX_PAYLOAD, Properties};
use crate::flow::{Permit, Recorded, Rejection};
use crate::messages::Loaded;
use crate::step::{Job, Outcome, Progress, StepResult};
use crate::storage::Result;
use crate::telemetry::ProcessSpan;

/// How long a message keeps its permit while it waits for memory. After that it asks the gate again,
/// because the function may have been paused, or the breaker may have opened.
const MAX_PERMIT_AGE: Duration = Duration::from_secs(1);

impl Engine {
    /// Returns what happened. The invocation must end within `time_limit`.
    pub(super) async fn run(
        &self,
        envelope: &Envelope,
        dequeue_count: u32,
        time_limit: Duration,
        span: &ProcessSpan,
    ) -> Result<Event> {
        let EngineOptions {
            function, policy, ..
        } = &self.options;
        let start = Instant::now();
        let max_wait =
            time_limit.saturating_sub(policy.timeout + storage_margin(self.store.queues()));
        let time_left = || max_wait.saturating_sub(start.elapsed());
        let entry = async {
            self.step.ready(max_wait).await?;
            // The host gives up after a few interrupted deliveries, and a long wait invites another.
            // A copy has a new count.
            let patience = match dequeue_count {
                ..=1 => time_left(),
                _ => Duration::ZERO,
            };
            self.step.enter(envelope.header.runs_alone, patience).await
        };
        // This comes first, so that no turn, slot or probe is spent on a step that cannot run.
        let _entry = match entry.await {
            Ok(entry) => entry,
            Err(failure) => return Ok(Event::Ran(Err(failure))),
        };
        let (permit, memory) = match self.admit(envelope, time_left).await {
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
        // The step's process can have ended while this message waited.
        if let Err(failure) = self.step.ready(time_left()).await {
            permit.cancel().await;
            return Ok(Event::Ran(Err(failure)));
        }
        let header = envelope.header.clone();
        let job = Job::new(Arc::clone(function), header, payload, properties, policy);
        let result = self.step.run(job, policy.timeout, span).await;
        Ok(match (permit.record(&result).await, result) {
            (Recorded::FailedProbe, Err(failure)) => Event::ProbeFailed(failure),
            (Recorded::Throttled(blame), Err(failure)) => Event::Throttled(failure, blame),
            (_, result) => Event::Ran(self.check_outputs(result)),
        })
    }

    /// Waits for the gate's permit, and for the memory that the payload can need.
    async fn admit<'a>(
        &'a self,
        Envelope {
            header, payload, ..
        }: &'a Envelope,
        time_left: impl Fn() -> Duration,
    ) -> Result<(Permit<'a>, Reservation), Rejection> {
        // A blob's size is known only when it has been read.
        let most = payload.blob().map_or(0, |_| MAX_PAYLOAD);
        let permit = self.gate.acquire(header, time_left()).await?;
        let patience = time_left().min(MAX_PERMIT_AGE);
        if let Some(memory) = self.payloads.reserve(most, patience).await {
            return Ok((permit, memory));
        }
        permit.cancel().await;
        let memory = self.payloads.reserve(most, time_left()).await;
        let memory = memory.ok_or(Rejection::NoMemory)?;
        Ok((self.gate.acquire(header, time_left()).await?, memory))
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
    pub(super) fn check_outputs(&self, result: StepResult) -> StepResult {
        if let Ok(Outcome(Progress::Done(outputs))) = &result
            && let Some(bindings) = &self.options.output_bindings
        {
            outputs::check(outputs, bindings, self.store.encoding())?;
        }
        result
    }
}
