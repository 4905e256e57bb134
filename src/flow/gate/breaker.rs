//! The circuit breaker. It stops calls to an API that is down, so that an outage does not use up
//! every message's attempts.
//!
//! Each process counts its own failures, and only opening, probing and closing write to the state.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;
use uuid::Uuid;

use super::Rejection;
use super::streak::{Streak, Trip};
use crate::envelope::{Header, MAX_KIND, ReleasedAs};
use crate::flow::Backlog;
use crate::flow::state::{OpenBreaker, ProbeLease, SharedState, State};
use crate::logging::{self, LogValue};
use crate::policy::{BreakerPolicy, Policy};
use crate::step::{Cause, Failure};
use crate::text::prefix;
use crate::time::{HumanDuration, Time};

/// How much longer than the step's timeout a probe's lease lasts, for loading its payload.
const LEASE_MARGIN: Duration = Duration::from_secs(15);

/// The difference between two instances' estimates of the time that is ignored.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(1);

pub(super) struct Breaker {
    state: Arc<SharedState>,
    backlog: Option<Arc<Backlog>>,
    policy: BreakerPolicy,
    lease: Duration,
    /// The longest that a `Retry-After` can keep the breaker open.
    max_open: Duration,
    streak: Mutex<Streak>,
}

pub(super) struct BreakerPermit<'a> {
    breaker: &'a Breaker,
    header: &'a Header,
    generation: u64,
    /// The id of the lease, if this run is the probe.
    probe: Option<Uuid>,
}

/// Returns whether the breaker is closed, or this message may try to become its probe.
pub(super) fn may_pass(state: &State, header: &Header, now: Time) -> bool {
    let Some(open) = &state.breaker else {
        return true;
    };
    let is_due = if header.released_as == Some(ReleasedAs::Probe) {
        open.next_probe_at <= now.plus(CLOCK_TOLERANCE)
    } else {
        // While messages are held, a wake-up chooses the probe.
        open.next_probe_at <= now && state.live_wake_up(now).is_none()
    };
    is_due && !open.is_probing(now)
}

impl Breaker {
    /// Returns `None` if the function has no breaker.
    pub(super) fn new(
        state: Arc<SharedState>,
        backlog: Option<Arc<Backlog>>,
        policy: &Policy,
    ) -> Option<Self> {
        Some(Self {
            state,
            backlog,
            policy: policy.breaker?,
            lease: policy.timeout.saturating_add(LEASE_MARGIN),
            max_open: policy.retry.longest_delay(),
            streak: Mutex::new(Streak::new(policy.breaker?.failures)),
        })
    }

    /// Returns a permit for a message that [`may_pass`]. If the breaker is open, the message has to
    /// win the lease on the probe.
    pub(super) async fn acquire<'a>(
        &'a self,
        state: &State,
        header: &'a Header,
    ) -> Result<BreakerPermit<'a>, Rejection> {
        let permit = |generation, probe| BreakerPermit {
            breaker: self,
            header,
            generation,
            probe,
        };
        let Some(open) = &state.breaker else {
            return Ok(permit(state.generation, None));
        };
        let shared = &self.state;
        sleep(open.next_probe_at.since(shared.now()).min(CLOCK_TOLERANCE)).await;
        let id = shared.system().uuid();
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

    fn retry_after(&self, failure: &Failure) -> Duration {
        (failure.min_delay(self.state.system().now())).min(self.max_open)
    }

    async fn record_call(&self, header: &Header, failure: Option<&Failure>, generation: u64) {
        let shared = &self.state;
        let cached = shared.cached();
        if generation != cached.generation || failure.is_some_and(|it| it.cause().is_inconclusive())
        {
            return;
        }
        let failure = failure.filter(|it| it.cause().suggests_outage());
        let trip = (self.streak.lock()).record(&cached, header, failure.is_some(), shared.now());
        let Some(failure) = failure else { return };
        let (kind, retry_after) = (failure.kind(), self.retry_after(failure));
        let open_for = self.policy.open_for.max(retry_after);
        let opened_by = trip.map(|_| shared.system().uuid());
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
        if shared.update(open).await != Some(true) {
            return;
        }
        let (function, kind) = (LogValue(shared.function()), LogValue(kind));
        let open_for = HumanDuration(open_for);
        if self.backlog.is_some() {
            logging::alert(&format!(
                "breaker opened function={function} kind={kind} for={open_for}"
            ));
        } else {
            // Every process opens its own breaker, so this would be an alert for each of them.
            tracing::warn!("breaker opened function={function} for={open_for} kind={kind}");
        }
    }

    async fn record_probe(&self, lease: Uuid, failure: Option<&Failure>, generation: u64) {
        // A conflict comes from an API that is up. A permanent failure may not have come from the API.
        let is_up = failure.is_none_or(|it| {
            it.cause()
                == Cause::Message {
                    is_permanent: false,
                }
        });
        // Returns whether the next wake-up has work to do now, instead of at its planned time.
        let record = |state: &mut State, now: Time| {
            let is_same_outage = state.generation == generation;
            let Some(open) = state.breaker.as_mut().filter(|_| is_same_outage) else {
                return false;
            };
            open.probe.take_if(|it| it.id == lease);
            if let Some(failure) = failure.filter(|it| it.cause().suggests_outage()) {
                prefix(failure.kind(), MAX_KIND).clone_into(&mut open.kind);
                open.next_probe_at = now.plus(self.policy.open_for.max(self.retry_after(failure)));
                open.failed_probes = open.failed_probes.saturating_add(1);
                return false;
            }
            open.next_probe_at = now;
            if is_up {
                state.close_breaker();
                if self.backlog.is_some() {
                    state.start_ramp(now);
                }
            }
            state.wake_up = None;
            true
        };
        if self.state.update(record).await != Some(true) {
            return;
        }
        if is_up {
            tracing::info!(
                "breaker closed function={}",
                LogValue(self.state.function())
            );
        }
        if let Some(backlog) = &self.backlog {
            backlog.wake_up_early().await;
        }
    }
}

impl BreakerPermit<'_> {
    pub(super) fn is_probe(&self) -> bool {
        self.probe.is_some()
    }

    pub(super) async fn record(self, failure: Option<&Failure>) {
        let Self { breaker, .. } = self;
        match self.probe {
            Some(lease) => breaker.record_probe(lease, failure, self.generation).await,
            None => (breaker.record_call(self.header, failure, self.generation)).await,
        }
    }
}
