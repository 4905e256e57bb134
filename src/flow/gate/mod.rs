//! The gate, which decides whether a step may run now.
//!
//! The engine calls [`Gate::acquire`] before each step and [`Permit::record`] after it, and knows
//! nothing else about `maxConcurrency`, pauses, slots, the circuit breaker or the rate.
//!
//! A message has a [`pass`] through each of its [`scope`]s: its key if it has one, and its function.

mod breaker;
mod pass;
mod patience;
mod permit;
mod probe;
mod rate_limit;
mod rejection;
mod scope;
mod slots;
#[cfg(test)]
mod tests;
mod throttling;

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use self::pass::Pass;
pub(crate) use self::patience::{Line, Patience};
pub(crate) use self::permit::{Permit, Recorded};
pub(super) use self::rate_limit::BACKLOG_SHARE;
pub(crate) use self::rejection::{Rejection, Stop};
pub(crate) use self::scope::Level;
use self::scope::Scope;
pub(crate) use self::throttling::Blame;
use super::state::SharedState;
use super::{Backlog, Visit, Visitor};
use crate::envelope::{Header, Key};
use crate::messages::StateRow;
use crate::policy::{Policy, Rate};
use crate::system::System;

const PLACES_PER_SLOT: usize = 3;

/// A cut of the learned rate makes a message's turn void. It can then ask for one more.
const MAX_TURNS: usize = 2;

/// The most keys that a process keeps in memory. All that matters about a key is in the table.
const MAX_CACHED_KEYS: NonZeroUsize = NonZeroUsize::new(1000).unwrap();

pub(crate) struct Gate {
    /// One permit for each step that may run in this process at the same time.
    slots: Semaphore,
    /// One permit for each message that runs or has a turn. A message gets its turn before its slot,
    /// so that no slot stands idle meanwhile. Turns that wait for slots could later run in a burst,
    /// which this limits.
    places: Semaphore,
    function: Arc<Scope>,
    keys: Mutex<LruCache<Key, Arc<Scope>>>,
}

impl Gate {
    pub(crate) fn new(
        function: &str,
        policy: &Policy,
        system: &System,
        backlog: Option<Arc<Backlog>>,
    ) -> Self {
        let slots = policy
            .max_concurrency
            .map_or(Semaphore::MAX_PERMITS, usize::from);
        let in_memory = || {
            let row = StateRow::in_memory(system.clone());
            let state = SharedState::new(function.into(), row, system);
            Scope::new(policy.clone(), state.into(), None)
        };
        Self {
            slots: Semaphore::new(slots),
            places: Semaphore::new(
                slots
                    .saturating_mul(PLACES_PER_SLOT)
                    .min(Semaphore::MAX_PERMITS),
            ),
            function: backlog.map_or_else(in_memory, Scope::of).into(),
            keys: Mutex::new(LruCache::sparse(MAX_CACHED_KEYS)),
        }
    }

    /// Returns the function's learned rate, as this process last saw it.
    pub(crate) fn learned_rate(&self) -> Option<Rate> {
        self.function.learned_rate()
    }

    /// Returns the backlog of a key, or else of the function. There is none without a state table.
    pub(crate) fn backlog(&self, key: Option<&Key>) -> Option<Arc<Backlog>> {
        self.scope(key)?.backlog.clone()
    }

    /// Starts a visit to an ordered key. There is none without a state table.
    pub(crate) fn visit(&self, key: &Key, visitor: Visitor) -> Option<Visit> {
        Some(Visit::new(
            self.backlog(None)?,
            self.backlog(Some(key))?,
            key,
            visitor,
        ))
    }

    /// Returns how many more steps the `concurrencyLimit` of a key, or else of the function, allows.
    pub(crate) async fn free_slots(&self, key: Option<&Key>) -> usize {
        match self.scope(key).as_ref().and_then(|it| it.slots.as_ref()) {
            Some(slots) => slots.count_free().await,
            None => usize::MAX,
        }
    }

    /// Returns whether `maxConcurrency` steps are running in this process.
    pub(crate) fn is_full(&self) -> bool {
        self.slots.available_permits() == 0
    }

    /// Waits until both scopes and this process allow the step. Beyond the usual wait for a turn, it
    /// waits only as long as its `patience` lasts. A message that is stopped keeps nothing.
    pub(crate) async fn acquire<'a>(
        &'a self,
        header: &'a Header,
        patience: Patience<'_>,
    ) -> Result<Permit<'a>, Stop> {
        let key = header.key.as_ref().and_then(|key| self.scope(Some(key)));
        if let Some(key) = &key {
            Box::pin(self.check_key(key, header)).await?;
        }
        let mut permit = Permit {
            header,
            key: key.map(Pass::new),
            function: Pass::new(Arc::clone(&self.function)),
            slot: None,
            place: None,
        };
        match self.fill(&mut permit, patience).await {
            Ok(()) => Ok(permit),
            Err(stop) => {
                Box::pin(permit.cancel()).await;
                Err(stop)
            }
        }
    }

    /// Rejects all waiting and future calls to [`Self::acquire`].
    pub(crate) fn close(&self) {
        self.places.close();
        self.slots.close();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.slots.is_closed()
    }

    fn scope(&self, key: Option<&Key>) -> Option<Arc<Scope>> {
        let Some(key) = key else {
            return Some(Arc::clone(&self.function));
        };
        let function = self.function.backlog.as_ref()?;
        let new = || Scope::of(function.of_key(key).into()).into();
        Some(Arc::clone(self.keys.lock().get_or_insert_ref(key, new)))
    }

    /// Stops a message that has a key before it waits for anything, if it cannot run anyway.
    async fn check_key(&self, key: &Scope, header: &Header) -> Result<(), Stop> {
        for scope in [key, &self.function] {
            (scope.checked_state(header).await).map_err(|why| why.at(scope.level()))?;
        }
        match &self.function.backlog {
            Some(backlog)
                if !self.function.has_released(header) && backlog.has_earlier(header).await =>
            {
                Err(Rejection::BehindOthers.at(Level::Function))
            }
            _ => Ok(()),
        }
    }

    /// The key comes first, so that a message which waits for its key has nothing that other keys
    /// need. The checks come last, so that it sees the results of the steps that ran before it.
    async fn fill<'a>(
        &'a self,
        permit: &mut Permit<'a>,
        patience: Patience<'_>,
    ) -> Result<(), Stop> {
        let header = permit.header;
        if patience.line.is_none() {
            permit.place = Some(wait_for(&self.places, patience).await?);
        }
        for _ in 0..MAX_TURNS {
            if let Some(key) = &mut permit.key {
                Box::pin(key.queue_up(header, patience)).await?;
            }
            let front = match patience.line {
                Some(line) => Some(wait_for(&line.front, patience).await?),
                None => None,
            };
            // A slot of the whole app must not stand idle while this process is busy.
            if permit.function.scope.slots.is_some() && permit.slot.is_none() {
                permit.slot = Some(wait_for(&self.slots, patience).await?);
            }
            permit.function.queue_up(header, patience).await?;
            if permit.slot.is_none() {
                permit.slot = Some(wait_for(&self.slots, patience).await?);
            }
            drop(front);
            if let Some(key) = &mut permit.key {
                Box::pin(key.take_turn(header, patience)).await?;
            }
            let mut states = Vec::new();
            for pass in permit.passes() {
                states.push(pass.check(header).await?);
            }
            let Some(states) = states.into_iter().collect::<Option<Vec<_>>>() else {
                permit.slot = None;
                continue;
            };
            for (pass, state) in permit.passes().zip(states) {
                pass.lease_probe(&state).await?;
            }
            return Ok(());
        }
        Err(Rejection::OverRate.at(Level::Function))
    }
}

async fn wait_for<'a>(
    permits: &'a Semaphore,
    patience: Patience<'_>,
) -> Result<SemaphorePermit<'a>, Stop> {
    match patience.wait_for(permits.acquire()).await {
        Some(Ok(permit)) => Ok(permit),
        Some(Err(_closed)) => Err(Rejection::Stopping.at(Level::Function)),
        None => Err(Rejection::NoSlot.at(Level::Function)),
    }
}
