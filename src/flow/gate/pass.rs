//! One message's way through one scope: its slot, its turn, the breaker, and then its result.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep_until;
use uuid::Uuid;

use super::rate_limit::Turn;
use super::slots::{Lease, Slots};
use super::{Level, Patience, Recorded, Rejection, Scope, Stop};
use crate::envelope::Header;
use crate::flow::learned_rate::Call;
use crate::flow::state::State;
use crate::step::Failure;

/// The oldest state that a call relies on under a learned rate, so that a cut takes effect at once.
const MAX_AGE_OF_RATE: Duration = Duration::from_millis(100);

/// How long a message that the function has put back on the queue waits for a slot.
const RELEASED_SLOT_WAIT: Duration = Duration::from_secs(5);

/// How long a message that is still held waits for its key's slot, before other keys get its place.
const HELD_KEY_SLOT_WAIT: Duration = Duration::from_secs(1);

/// What a message has from one scope.
pub(super) struct Pass {
    pub(super) scope: Arc<Scope>,
    lease: Option<Lease>,
    turn: Option<Turn>,
    /// When the message was let through. A later cut of the learned rate makes that void.
    allowed: Option<Call>,
    generation: u64,
    /// The id of the lease, if this run is the probe.
    pub(super) probe: Option<Uuid>,
}

impl Pass {
    pub(super) fn new(scope: Arc<Scope>) -> Self {
        Self {
            scope,
            lease: None,
            turn: None,
            allowed: None,
            generation: 0,
            probe: None,
        }
    }

    /// Takes a slot and waits for a turn, unless the message has them. A message that may not run
    /// anyway takes neither.
    pub(super) async fn queue_up(
        &mut self,
        header: &Header,
        patience: Patience<'_>,
    ) -> Result<(), Stop> {
        let level = self.scope.level();
        if let (Some(slots), None) = (&self.scope.slots, &self.lease) {
            let taken = Box::pin(self.take_slot(slots, header, patience)).await;
            self.lease = Some(taken.map_err(|why| why.at(level))?);
        }
        // A held message can wait long for its function. If it kept one of its key's rare turns
        // meanwhile, the next wake-up would find none.
        if patience.line.is_some()
            && level == Level::Key
            && self.scope.policy.limits.has_slow_rate()
        {
            self.scope
                .checked_state(header)
                .await
                .map_err(|why| why.at(level))?;
            let free = Box::pin(self.scope.wait_until_turn_is_free()).await;
            return free.map_err(|why| why.at(level));
        }
        self.take_turn(header, patience).await
    }

    /// Waits for a turn, unless the message has one.
    pub(super) async fn take_turn(
        &mut self,
        header: &Header,
        patience: Patience<'_>,
    ) -> Result<(), Stop> {
        if self.allowed.is_some() {
            return Ok(());
        }
        let turn = self.wait_for_turn(header, patience.time_left()).await;
        turn.map_err(|why| why.at(self.scope.level()))
    }

    /// Returns the state as it is after all waiting, or `None` if the message needs a new turn.
    pub(super) async fn check(&mut self, header: &Header) -> Result<Option<Arc<State>>, Stop> {
        let state = self.scope.checked_state(header).await;
        let state = state.map_err(|why| why.at(self.scope.level()))?;
        let call = state.learning.call(self.scope.state.now());
        if self.allowed.take_if(|it| call.has_cut_since(*it)).is_some() {
            self.turn = None;
            return Ok(None);
        }
        (self.allowed, self.generation) = (Some(call), state.generation);
        Ok(Some(state))
    }

    /// Makes the message the probe, if the breaker is open in `state`.
    pub(super) async fn lease_probe(&mut self, state: &State) -> Result<(), Stop> {
        if let Some(open) = state.opening(&self.scope.policy) {
            let leased = Box::pin(self.scope.lease_probe(open)).await;
            (self.generation, self.probe) = leased.map_err(|why| why.at(self.scope.level()))?;
        }
        Ok(())
    }

    pub(super) async fn confirm_slot(&mut self) -> Result<(), Rejection> {
        match self.scope.slots.as_ref().zip(self.lease.as_mut()) {
            Some((slots, lease)) => Box::pin(slots.confirm(lease)).await,
            None => Ok(()),
        }
    }

    /// Records a run's result. Failures with the same `id` count once toward the breaker.
    pub(super) async fn record(
        &self,
        header: &Header,
        id: &str,
        failure: Option<&Failure>,
    ) -> Recorded {
        let (scope, generation) = (&*self.scope, self.generation);
        if let Some(lease) = self.probe
            && Box::pin(scope.record_probe(lease, failure, generation)).await
        {
            return Recorded::FailedProbe(scope.level());
        }
        match (scope.throttling.as_ref().zip(self.allowed), failure) {
            (Some((throttling, call)), Some(failure)) if scope.is_throttling(failure) => {
                let blame = throttling.record_refusal(scope, header, failure, call);
                return Recorded::Throttled(scope.level(), Box::pin(blame).await);
            }
            (Some((throttling, call)), None) => throttling.record_success(scope, call).await,
            _ => {}
        }
        if let (Some(breaker), None) = (&scope.breaker, self.probe) {
            breaker.record(scope, header, id, failure, generation).await;
        }
        Recorded::Ordinary
    }

    /// Gives a key's turn back, because the function has stopped the message.
    pub(super) async fn return_turn(&mut self) {
        if let Some(turn) = self.turn.take() {
            Box::pin(self.scope.return_turn(turn)).await;
        }
    }

    pub(super) async fn free_slot(&mut self) {
        if let Some((slots, lease)) = self.scope.slots.as_ref().zip(self.lease.take()) {
            Box::pin(slots.free(lease)).await;
        }
    }

    async fn take_slot(
        &self,
        slots: &Slots,
        header: &Header,
        patience: Patience<'_>,
    ) -> Result<Lease, Rejection> {
        let Self { scope, .. } = self;
        scope.checked_state(header).await?;
        match (patience.line, scope.level()) {
            (Some(_), Level::Function) => slots.wait(patience).await,
            (Some(_), Level::Key) => slots.wait(patience.at_most(HELD_KEY_SLOT_WAIT)).await,
            (None, _) => match slots.take().await {
                Err(Rejection::ConcurrencyLimit)
                    if header.released_as.is_some_and(|it| !it.is_by_key()) =>
                {
                    slots.wait(patience.at_most(RELEASED_SLOT_WAIT)).await
                }
                taken => taken,
            },
        }
    }

    async fn wait_for_turn(
        &mut self,
        header: &Header,
        spare_time: Duration,
    ) -> Result<(), Rejection> {
        let Self { scope, .. } = self;
        let (policy, shared) = (&scope.policy, &scope.state);
        if policy.limits.rate_limit.is_none() && !policy.limits.adaptive_rate {
            return Ok(());
        }
        let state = scope.checked_state(header).await?;
        if state.rate_limit(policy, shared.now()).is_none() {
            self.allowed = Some(state.learning.call(shared.now()));
            return Ok(());
        }
        let turn = scope.rate_limiter.turn(scope, header, spare_time).await?;
        // If the cache has to be renewed, that is done in time for the turn.
        sleep_until(turn.at.checked_sub(2 * shared.latency()).unwrap_or(turn.at)).await;
        match scope.learned_rate() {
            Some(_) => shared.recent(MAX_AGE_OF_RATE).await,
            None => shared.current().await,
        };
        sleep_until(turn.at).await;
        (self.turn, self.allowed) = (Some(turn), Some(turn.call));
        Ok(())
    }
}
