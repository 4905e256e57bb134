//! Flow control: decides whether a step may run now.
//!
//! The engine calls [`Gate::acquire`] before each step and [`Permit::record`] after it, and knows
//! nothing else about `maxConcurrency` or the circuit breaker.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::breaker::{Breaker, BreakerPermit};
use crate::policy::Policy;
use crate::step::StepResult;
use crate::util::time::Clock;

pub(super) struct Gate {
    /// One permit for each step that may run at the same time.
    slots: Semaphore,
    max_slot_wait: Duration,
    breaker: Option<Breaker>,
}

/// A permit to run the step once. Dropping it releases it without recording a result.
pub(super) struct Permit<'a> {
    breaker: Option<BreakerPermit<'a>>,
    _slot: SemaphorePermit<'a>,
}

/// Why the gate did not let a step run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    BreakerOpen,
    /// `maxConcurrency` steps were running, and none finished in time.
    NoSlot,
    /// The worker is shutting down.
    Stopping,
}

impl Gate {
    pub(super) fn new(
        function: &str,
        policy: &Policy,
        max_slot_wait: Duration,
        clock: &Clock,
    ) -> Self {
        let slots = policy
            .max_concurrency
            .map_or(Semaphore::MAX_PERMITS, usize::from);
        let longest_delay = policy.retry.longest_delay();
        Self {
            slots: Semaphore::new(slots),
            max_slot_wait,
            breaker: policy
                .breaker
                .map(|breaker| Breaker::new(function, breaker, longest_delay, clock.clone())),
        }
    }

    /// Waits for a free slot, and then asks the breaker.
    ///
    /// In this order, a message that had to wait sees the results of the steps that ran before it.
    pub(super) async fn acquire(&self) -> Result<Permit<'_>, Rejection> {
        let slot = timeout(self.max_slot_wait, self.slots.acquire())
            .await
            .map_err(|_elapsed| Rejection::NoSlot)?
            .map_err(|_closed| Rejection::Stopping)?;
        let breaker = match &self.breaker {
            Some(breaker) => Some(breaker.try_acquire().ok_or(Rejection::BreakerOpen)?),
            None => None,
        };
        Ok(Permit {
            breaker,
            _slot: slot,
        })
    }

    /// Rejects all waiting and future calls to [`Self::acquire`].
    pub(super) fn close(&self) {
        self.slots.close();
    }
}

impl Permit<'_> {
    /// Records the step's result, and then releases the slot.
    pub(super) fn record(self, result: &StepResult) {
        if let Some(permit) = self.breaker {
            permit.record(result);
        }
    }
}

impl Rejection {
    /// Returns the `kind` that is logged, and that the message is parked with at `giveUpAfter`.
    pub(super) fn kind(self) -> &'static str {
        match self {
            Self::BreakerOpen => "breaker_open",
            Self::NoSlot => "max_concurrency",
            Self::Stopping => "stopping",
        }
    }
}
