//! The circuit breaker that all instances share. Each instance counts its own failures, and only
//! opening, probing and closing write to the state table.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;
use uuid::Uuid;

use super::streak::{Streak, Trip};
use super::{Rejection, Signal};
use crate::envelope::{Header, MAX_KIND, ReleasedAs};
use crate::flow::Backlog;
use crate::flow::state::{OpenBreaker, ProbeLease, State};
use crate::logging::{self, LogValue};
use crate::policy::BreakerPolicy;
use crate::util::text::prefix;
use crate::util::time::{HumanDuration, Time};

/// How much longer than the step's timeout a probe's lease lasts, for loading its payload.
const LEASE_MARGIN: Duration = Duration::from_secs(15);

/// The difference between two instances' estimates of the time that is ignored.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(1);

pub(super) struct SharedBreaker {
    backlog: Arc<Backlog>,
    policy: BreakerPolicy,
    lease: Duration,
    streak: Mutex<Streak>,
}

pub(super) struct SharedPermit<'a> {
    breaker: &'a SharedBreaker,
    generation: u64,
    is_released: bool,
    /// The id of the lease, if this run is the probe.
    probe: Option<Uuid>,
}

/// Returns whether the breaker is closed, or this message may try to become its probe.
pub(super) fn may_pass(state: &State, released_as: Option<ReleasedAs>, now: Time) -> bool {
    let Some(open) = &state.breaker else {
        return true;
    };
    let is_due = if released_as == Some(ReleasedAs::Probe) {
        open.next_probe_at <= now.plus(CLOCK_TOLERANCE)
    } else {
        // While messages are held, a wake-up chooses the probe.
        open.next_probe_at <= now && state.live_wake_up(now).is_none()
    };
    is_due && !open.is_probing(now)
}

impl SharedBreaker {
    pub(super) fn new(backlog: Arc<Backlog>, policy: BreakerPolicy, timeout: Duration) -> Self {
        Self {
            backlog,
            policy,
            lease: timeout.saturating_add(LEASE_MARGIN),
            streak: Mutex::new(Streak::new(policy.failures)),
        }
    }

    /// Returns a permit for a message that [`may_pass`]. If the breaker is open, the message has to
    /// win the lease on the probe.
    pub(super) async fn acquire(
        &self,
        state: &State,
        released_as: Option<ReleasedAs>,
    ) -> Result<SharedPermit<'_>, Rejection> {
        let permit = |generation, probe| SharedPermit {
            breaker: self,
            generation,
            is_released: released_as.is_some(),
            probe,
        };
        let Some(open) = &state.breaker else {
            return Ok(permit(state.generation, None));
        };
        let shared = self.backlog.state();
        sleep(open.next_probe_at.since(shared.now()).min(CLOCK_TOLERANCE)).await;
        let id = shared.table().store().random().uuid();
        let take_lease = |state: &mut State, now: Time| {
            if state.pause_at(now).is_some() {
                return Err(Rejection::Paused);
            }
            let Some(open) = &mut state.breaker else {
                return Ok(permit(state.generation, None));
            };
            if open.is_probing(now) || now.plus(CLOCK_TOLERANCE) < open.next_probe_at {
                return Err(Rejection::BreakerOpen);
            }
            let until = now.plus(self.lease);
            open.probe = Some(ProbeLease { id, until });
            open.next_probe_at = now.plus(self.policy.open_for);
            Ok(permit(state.generation, Some(id)))
        };
        let result = shared.update(take_lease).await;
        result.unwrap_or(Err(Rejection::BreakerOpen))
    }

    async fn record_call(&self, header: &Header, signal: Signal<'_>, permit: &SharedPermit<'_>) {
        let shared = self.backlog.state();
        let generation = permit.generation;
        let cached = shared.cached();
        if generation != cached.generation {
            return;
        }
        let trip =
            self.streak
                .lock()
                .record(&cached, header, signal, permit.is_released, shared.now());
        let Signal::Failure { kind, retry_after } = signal else {
            return;
        };
        let open_for = self.policy.open_for.max(retry_after);
        let opened_by = trip.map(|_| shared.table().store().random().uuid());
        let open = |state: &mut State, now: Time| {
            match (&mut state.breaker, trip.zip(opened_by)) {
                _ if state.generation != generation => {}
                // A call that began before the breaker opened can bring a longer `Retry-After`.
                (Some(open), _)
                    if retry_after > open.next_probe_at.since(now) + CLOCK_TOLERANCE =>
                {
                    open.next_probe_at = now.plus(retry_after);
                }
                (None, Some((Trip { failed_ramps }, opened_by))) => {
                    state.failed_ramps = failed_ramps;
                    state.ramp = None;
                    state.breaker = Some(OpenBreaker {
                        opened_by,
                        since: now,
                        kind: prefix(kind, MAX_KIND).to_owned(),
                        next_probe_at: now.plus(open_for),
                        failed_probes: 0,
                        probe: None,
                    });
                }
                _ => {}
            }
            (state.breaker.as_ref()).is_some_and(|open| Some(open.opened_by) == opened_by)
        };
        if shared.update(open).await == Some(true) {
            logging::alert(&format!(
                "breaker opened function={} kind={} for={}",
                LogValue(shared.function()),
                LogValue(kind),
                HumanDuration(open_for)
            ));
        }
    }

    async fn record_probe(&self, lease: Uuid, signal: Signal<'_>, generation: u64) {
        // Returns whether the next wake-up has work to do now, instead of at its planned time.
        let record = |state: &mut State, now: Time| {
            let is_same_outage = state.generation == generation;
            let Some(open) = state.breaker.as_mut().filter(|_| is_same_outage) else {
                return false;
            };
            open.probe.take_if(|it| it.id == lease);
            match signal {
                Signal::Failure { kind, retry_after } => {
                    prefix(kind, MAX_KIND).clone_into(&mut open.kind);
                    open.next_probe_at = now.plus(self.policy.open_for.max(retry_after));
                    open.failed_probes = open.failed_probes.saturating_add(1);
                    return false;
                }
                Signal::Inconclusive => open.next_probe_at = now,
                Signal::Success => {
                    state.close_breaker();
                    state.start_ramp(now);
                }
            }
            state.wake_up = None;
            true
        };
        let shared = self.backlog.state();
        if shared.update(record).await != Some(true) {
            return;
        }
        if matches!(signal, Signal::Success) {
            tracing::info!("breaker closed function={}", LogValue(shared.function()));
        }
        self.backlog.wake_up_early().await;
    }
}

impl SharedPermit<'_> {
    pub(super) fn is_probe(&self) -> bool {
        self.probe.is_some()
    }

    pub(super) async fn cancel(self) {
        if let Some(lease) = self.probe {
            let signal = Signal::Inconclusive;
            self.breaker
                .record_probe(lease, signal, self.generation)
                .await;
        }
    }

    pub(super) async fn record(self, header: &Header, signal: Signal<'_>) {
        match self.probe {
            Some(lease) => {
                self.breaker
                    .record_probe(lease, signal, self.generation)
                    .await;
            }
            None => self.breaker.record_call(header, signal, &self).await,
        }
    }
}
