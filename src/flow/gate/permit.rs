//! The permit for one run of the step, which passes its result on to the gate's rules.

use tokio::sync::SemaphorePermit;
use uuid::Uuid;

use super::{Blame, Gate};
use crate::envelope::Header;
use crate::flow::learned_rate::Call;
use crate::step::{Cause, Failure, StepResult};

/// A permit to run the step once. It must be passed to [`Self::record`] or [`Self::cancel`]. If it
/// is dropped instead, the next probe waits until this one's lease has expired.
#[must_use]
pub(crate) struct Permit<'a> {
    pub(super) gate: &'a Gate,
    pub(super) header: &'a Header,
    pub(super) generation: u64,
    pub(super) call: Call,
    /// The id of the lease, if this run is the probe.
    pub(super) probe: Option<Uuid>,
    pub(super) _slot: SemaphorePermit<'a>,
    pub(super) _place: SemaphorePermit<'a>,
}

/// What a step's result means to the gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recorded {
    /// It is the message's own result.
    Ordinary,
    /// The message was the probe, and the API is still down or still throttles.
    FailedProbe,
    /// The function has `adaptiveRate`, and the call was throttled.
    Throttled(Blame),
}

impl Permit<'_> {
    /// Records the result of the step, and then releases the slot.
    pub(crate) async fn record(self, result: &StepResult) -> Recorded {
        let Self {
            gate,
            header,
            generation,
            call,
            ..
        } = self;
        let (scope, failure) = (&gate.scope, result.as_ref().err());
        if let Some(lease) = self.probe
            && Box::pin(scope.record_probe(lease, failure, generation)).await
        {
            return Recorded::FailedProbe;
        }
        match (&gate.throttling, failure) {
            (Some(throttling), Some(failure)) if scope.is_throttling(failure) => {
                let blame = throttling.record_refusal(scope, header, failure, call);
                return Recorded::Throttled(Box::pin(blame).await);
            }
            (Some(throttling), None) => throttling.record_success(scope, call).await,
            _ => {}
        }
        if let (Some(breaker), None) = (&gate.breaker, self.probe) {
            breaker.record(scope, header, failure, generation).await;
        }
        Recorded::Ordinary
    }

    /// Gives the permit back, because the step could not run.
    pub(crate) async fn cancel(self) {
        let failure = Failure::retry("cancelled", "").with_cause(Cause::NotStarted);
        self.record(&Err(failure)).await;
    }
}
