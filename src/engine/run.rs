//! Runs the step for an envelope, once the step is ready and the gate allows it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::decide::Event;
use super::history::{MAX_OUTAGE_DELAY, Note};
use super::{Engine, EngineOptions, outputs, storage_margin, with_storage_timeout};
use crate::budget::Reservation;
use crate::envelope::{Envelope, MAX_PAYLOAD, Properties};
use crate::flow::{Level, Patience, Permit, Recorded, Rejection, Stop, Term};
use crate::messages::Loaded;
use crate::step::{Entry, Job, Outcome, Progress, StepResult};
use crate::storage::Result;
use crate::telemetry::ProcessSpan;

/// How long a message keeps its permit while it waits for memory. After that it asks the gate again,
/// because the function may have been paused, or the breaker may have opened.
const MAX_PERMIT_AGE: Duration = Duration::from_secs(1);

/// All that a message needs in order to run.
pub(super) struct Admitted<'a> {
    permit: Permit<'a>,
    memory: Reservation,
    entry: Entry<'a>,
}

impl Admitted<'_> {
    pub(super) async fn cancel(self) {
        self.permit.cancel().await;
    }
}

/// A message that has been admitted, with its payload in memory.
pub(super) struct Ready<'a> {
    admitted: Admitted<'a>,
    job: Job,
}

impl Ready<'_> {
    pub(super) async fn cancel(self) {
        self.admitted.cancel().await;
    }
}

/// What has come of a message's turn.
pub(super) struct Ran {
    pub(super) event: Event,
    pub(super) note: Option<Note>,
}

impl From<Event> for Ran {
    fn from(event: Event) -> Self {
        Self { event, note: None }
    }
}

impl Engine {
    /// Returns how long a message can wait, in an invocation that must end within `time_limit`.
    pub(super) fn max_wait(&self, time_limit: Duration) -> Duration {
        time_limit.saturating_sub(self.options.policy.timeout + storage_margin(self.store.queues()))
    }

    pub(super) async fn run(
        &self,
        envelope: &mut Envelope,
        dequeue_count: u32,
        patience: Patience<'_>,
        span: &ProcessSpan,
    ) -> Result<Ran> {
        if let Some(obstacle) = self.find_key(envelope, patience).await? {
            return Ok(obstacle.into());
        }
        // The host gives up after a few interrupted deliveries, and a long wait for the step's process
        // invites another. A copy has a new count.
        let for_entry = match dequeue_count {
            ..=1 => patience,
            _ => Patience::new(Duration::ZERO),
        };
        match self.admit(envelope, patience, for_entry).await {
            Ok(admitted) => self.run_admitted(admitted, envelope, patience, span).await,
            Err(event) => Ok(event.into()),
        }
    }

    /// Gives a message its key, if that is still missing because it is in a blob. Returns what
    /// prevented that, if anything did.
    pub(super) async fn find_key(
        &self,
        envelope: &mut Envelope,
        patience: Patience<'_>,
    ) -> Result<Option<Event>> {
        self.intake().add_key(envelope);
        if envelope.header.key.is_some() || !self.intake().has_keys() {
            return Ok(None);
        }
        let read = |payload: &Bytes, properties: Option<&Properties>| {
            self.intake().key(payload, properties)
        };
        let key = self.inspect(envelope, patience, read).await?;
        Ok(key.map(|key| envelope.header.key = key).err())
    }

    /// Reads something from a message's payload and properties, which may be in blobs.
    pub(super) async fn inspect<T>(
        &self,
        envelope: &Envelope,
        patience: Patience<'_>,
        read: impl FnOnce(&Bytes, Option<&Properties>) -> T,
    ) -> Result<Result<T, Event>> {
        let most = most_memory(envelope);
        let Some(_memory) = self.payloads.reserve(most, patience.time_left()).await else {
            return Ok(Err(Event::Rejected(NO_MEMORY)));
        };
        let loaded = Box::pin(with_storage_timeout(self.load(envelope))).await?;
        let value = loaded.map(|(payload, properties)| read(&payload, properties.as_deref()));
        Ok(value.map_err(Event::BlobFault))
    }

    /// Waits for the step, for the gate's permit, and for the memory that the payload can need.
    pub(super) async fn admit<'a>(
        &'a self,
        envelope: &'a Envelope,
        patience: Patience<'_>,
        for_entry: Patience<'_>,
    ) -> Result<Admitted<'a>, Event> {
        let header = &envelope.header;
        let entry = async {
            self.step.ready(patience.time_left()).await?;
            self.step
                .enter(header.runs_alone, for_entry.time_left())
                .await
        };
        // This comes first, so that no turn, slot or probe is spent on a step that cannot run.
        let entry = entry.await.map_err(|failure| Event::Ran(Err(failure)))?;
        let acquire = || async {
            self.gate
                .acquire(header, patience)
                .await
                .map_err(Event::Rejected)
        };
        let reserve = |patience: Patience<'_>| {
            self.payloads
                .reserve(most_memory(envelope), patience.time_left())
        };
        let mut permit = acquire().await?;
        let memory = if let Some(memory) = reserve(patience.at_most(MAX_PERMIT_AGE)).await {
            memory
        } else {
            permit.cancel().await;
            let memory = reserve(patience).await.ok_or(Event::Rejected(NO_MEMORY))?;
            permit = Box::pin(acquire()).await?;
            memory
        };
        Ok(Admitted {
            permit,
            memory,
            entry,
        })
    }

    pub(super) async fn run_admitted(
        &self,
        admitted: Admitted<'_>,
        envelope: &Envelope,
        patience: Patience<'_>,
        span: &ProcessSpan,
    ) -> Result<Ran> {
        Ok(match self.prepare(admitted, envelope, patience).await? {
            Ok(ready) => self.execute(ready, None, span).await,
            Err(event) => event.into(),
        })
    }

    /// Loads the payload. A message that cannot run after all gives its permit back.
    pub(super) async fn prepare<'a>(
        &self,
        mut admitted: Admitted<'a>,
        envelope: &Envelope,
        patience: Patience<'_>,
    ) -> Result<Result<Ready<'a>, Event>> {
        let EngineOptions {
            function, policy, ..
        } = &self.options;
        let not_run = match with_storage_timeout(self.load(envelope)).await {
            Ok(Ok((payload, properties))) => {
                admitted.memory = admitted.memory.shrink_to(payload.len());
                // The step's process can have ended while this message waited.
                match self.step.ready(patience.time_left()).await {
                    Ok(()) => {
                        let header = envelope.header.clone();
                        let job =
                            Job::new(Arc::clone(function), header, payload, properties, policy);
                        return Ok(Ok(Ready { admitted, job }));
                    }
                    Err(failure) => Ok(Event::Ran(Err(failure))),
                }
            }
            Ok(Err(fault)) => Ok(Event::BlobFault(fault)),
            Err(error) => Err(error),
        };
        Box::pin(admitted.cancel()).await;
        not_run.map(Err)
    }

    /// Runs the step, if every lease outlasts it. `order` is the term of an ordered key's.
    pub(super) async fn execute(
        &self,
        ready: Ready<'_>,
        order: Option<Term>,
        span: &ProcessSpan,
    ) -> Ran {
        let Ready { admitted, job } = ready;
        let Admitted {
            mut permit,
            memory: _memory,
            entry: _entry,
        } = admitted;
        let mut note = self.note(job.id(), &job.payload, Some(job.properties()));
        let confirm = async {
            if let Some(note) = &mut note {
                Box::pin(self.claim_id(&job.header, note)).await?;
            }
            permit.confirm().await.map_err(Event::Rejected)?;
            let mut terms = order.into_iter().chain(note.as_ref().and_then(Note::term));
            let is_in_time = terms.all(|term| term.is_usable(&self.system));
            (is_in_time.then_some(())).ok_or(Event::Deferred(Rejection::NoTable, MAX_OUTAGE_DELAY))
        };
        if let Err(event) = confirm.await {
            Box::pin(permit.cancel()).await;
            return Ran { event, note };
        }
        let result = self.step.run(job, self.options.policy.timeout, span).await;
        let event = match (permit.record(&result).await, result) {
            (Recorded::FailedProbe(by), Err(failure)) => Event::ProbeFailed(failure, by),
            (Recorded::Throttled(by, blame), Err(failure)) => Event::Throttled(failure, by, blame),
            (_, result) => Event::Ran(self.check_outputs(result)),
        };
        Ran { event, note }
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

const NO_MEMORY: Stop = Stop {
    why: Rejection::NoMemory,
    by: Level::Function,
};

/// A blob's size is known only when it has been read.
fn most_memory(envelope: &Envelope) -> usize {
    envelope.payload.blob().map_or(0, |_| MAX_PAYLOAD)
}
