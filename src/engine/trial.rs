//! Runs one first attempt without Storage, and says what would happen to the message.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Engine;
use super::decide::{Context, Decision, Event, decide, on_delivery};
use crate::envelope::{Envelope, Field, Key, Properties, Reason, Unusable, Values};
use crate::policy::Number;
use crate::step::{Failure, Job, Outputs};

/// A new message that is on no queue.
pub(crate) struct Trial<'a> {
    engine: &'a Engine,
    pub(crate) job: Job,
}

pub(crate) enum Verdict {
    Done(Outputs),
    /// The delay is the longest that jitter allows.
    Retry(Duration, Failure),
    Snooze(Duration),
    /// The function has `adaptiveRate`, so no attempt would be used.
    Throttled(Failure),
    /// There is no failure if a snooze would end after `giveUpAfter`.
    Park(Reason, Option<Failure>),
}

impl<'a> Trial<'a> {
    pub(crate) fn new(engine: &'a Engine, payload: Bytes, properties: Properties) -> Self {
        let Engine {
            options, system, ..
        } = engine;
        let (function, properties) = (options.function.clone(), Some(Arc::new(properties)));
        let envelope = (options.intake).wrap(|| system.uuid(), payload.clone(), properties.clone());
        let header = on_delivery(envelope.header, 1, system.now());
        let job = Job::new(function, header, payload, properties, &options.policy);
        Self { engine, job }
    }

    /// Returns `idFrom` if the message has no usable value there, with the cause if it has no value.
    pub(crate) fn missing_id(&self) -> Option<(&Field, Option<Unusable>)> {
        let field = self.engine.intake().id_from.as_ref()?;
        let values = Values::new(&self.job.payload, Some(self.job.properties()));
        (values.id(field).is_none()).then(|| (field, values.text(field).err()))
    }

    /// Returns the message's key and the field that it comes from, if the function has keys.
    pub(crate) fn key(&self) -> Option<(&Key, &Field)> {
        let source = self.engine.intake().key_from.as_ref()?;
        Some((self.job.header.key.as_ref()?, source.field()))
    }

    /// Returns `sequenceFrom`, with the message's number there if it has one.
    pub(crate) fn sequence(&self) -> Option<(&Field, Option<Number>)> {
        self.engine.options.policy.sequence()?;
        let field = self.engine.intake().sequence_from.as_ref()?;
        let values = Values::new(&self.job.payload, Some(self.job.properties()));
        Some((field, values.number(field)))
    }

    /// Runs the step. No breaker, rate limit or pause applies, because their state is in Storage.
    pub(crate) async fn run(self) -> Verdict {
        let Self { engine, job } = self;
        let header = job.header.clone();
        let policy = &engine.options.policy;
        let mut envelope = Envelope::new(job.id(), job.payload.clone());
        let span = engine.start_span(&mut envelope, None);
        engine.start();
        let result = engine.step.run(job, policy.timeout, &span).await;
        engine.step.stop().await;
        let result = engine.check_outputs(result);
        let failure = result.as_ref().err().cloned();
        let adaptive_rate = policy.learns_rate(header.key.as_ref().map(Key::as_str));
        if let Some(failure) = failure
            .clone()
            .filter(|it| adaptive_rate && it.is_throttled())
        {
            return Verdict::Throttled(failure);
        }
        let context = Context {
            retry: &policy.retry,
            adaptive_rate,
            queue: &engine.store.queues().source,
            now: engine.system.now(),
            random: 0.0,
            can_hold: false,
            paused_for: Duration::ZERO,
        };
        match (decide(context, header, &Event::Ran(result)), failure) {
            (Decision::Done(outputs), _) => Verdict::Done(outputs),
            (Decision::Park { reason, .. }, failure) => Verdict::Park(reason, failure),
            (Decision::Requeue { delay, .. }, Some(failure)) => Verdict::Retry(delay, failure),
            (Decision::Requeue { delay, .. }, None) => Verdict::Snooze(delay),
            // Only the state table holds or drops a message, and a trial does not use it.
            (Decision::Hold { .. } | Decision::Duplicate, _) => Verdict::Snooze(Duration::ZERO),
        }
    }
}
