//! The permit for one run of the step, which passes its result on to the function and the key.

use tokio::sync::SemaphorePermit;

use super::pass::Pass;
use super::{Blame, Level, Stop};
use crate::envelope::Header;
use crate::step::{Cause, Failure, StepResult};

/// A permit to run the step once. It must be passed to [`Self::record`] or [`Self::cancel`]. If it
/// is dropped instead, its slots and the next probe wait until their leases have expired.
#[must_use]
pub(crate) struct Permit<'a> {
    pub(super) header: &'a Header,
    pub(super) key: Option<Pass>,
    pub(super) function: Pass,
    /// These two are under `maxConcurrency`.
    pub(super) slot: Option<SemaphorePermit<'a>>,
    pub(super) place: Option<SemaphorePermit<'a>>,
}

/// What a step's result means to the gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recorded {
    /// It is the message's own result.
    Ordinary,
    /// The message was this scope's probe, and the API is still down or still throttles.
    FailedProbe(Level),
    /// This scope has `adaptiveRate`, and the call was throttled.
    Throttled(Level, Blame),
}

impl Permit<'_> {
    pub(super) fn passes(&mut self) -> impl Iterator<Item = &mut Pass> {
        self.key.iter_mut().chain([&mut self.function])
    }

    /// Makes sure that the slots last for the whole step. It is called just before the step starts.
    pub(crate) async fn confirm(&mut self) -> Result<(), Stop> {
        for pass in self.passes() {
            (pass.confirm_slot().await).map_err(|why| why.at(Level::Function))?;
        }
        Ok(())
    }

    /// Records the result of the step, and then frees the slots.
    pub(crate) async fn record(mut self, result: &StepResult) -> Recorded {
        let recorded = self.tell_scopes(result.as_ref().err()).await;
        (self.slot, self.place) = (None, None);
        match &mut self.key {
            Some(key) => drop(tokio::join!(key.free_slot(), self.function.free_slot())),
            None => self.function.free_slot().await,
        }
        recorded
    }

    /// Gives the permit back, because the step could not run.
    pub(crate) async fn cancel(mut self) {
        if let Some(key) = &mut self.key {
            key.return_turn().await;
        }
        let failure = Failure::retry("cancelled", "").with_cause(Cause::NotStarted);
        self.record(&Err(failure)).await;
    }

    async fn tell_scopes(&self, failure: Option<&Failure>) -> Recorded {
        let Self {
            header, function, ..
        } = self;
        let Some(key) = &self.key else {
            return function.record(header, &header.id, failure).await;
        };
        // Only one scope learns from a throttled call: the key if it can. To the other, the call
        // shows that the API is up.
        let is_learned = |pass: &Pass| failure.is_some_and(|it| pass.scope.is_throttling(it));
        let answered = (failure.filter(|_| is_learned(key) || is_learned(function))).map(|it| {
            it.clone().with_cause(Cause::Message {
                is_permanent: false,
            })
        });
        let (for_key, for_function) = if is_learned(key) {
            (failure, answered.as_ref())
        } else {
            (answered.as_ref().or(failure), failure)
        };
        let by_key = key.record(header, &header.id, for_key).await;
        // A key whose breaker is open has already counted toward the function's.
        if by_key == Recorded::FailedProbe(Level::Key) && function.probe.is_none() {
            return by_key;
        }
        let id = (header.key.as_ref()).filter(|_| key.scope.breaker.is_some());
        let id = id.map_or(header.id.as_str(), |key| key.as_str());
        let by_function = function.record(header, id, for_function).await;
        match by_key {
            Recorded::Ordinary => by_function,
            _ => by_key,
        }
    }
}
