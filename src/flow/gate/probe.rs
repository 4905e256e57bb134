//! While the breaker is open, one message at a time tests whether the API is back.

use std::time::Duration;

use tokio::time::sleep;
use uuid::Uuid;

use super::{Level, Rejection, Scope};
use crate::envelope::{Header, MAX_KIND, ReleasedAs};
use crate::flow::learned_rate::Observation;
use crate::flow::state::{CLOCK_TOLERANCE, OpenBreaker, ProbeLease, Ramp, State};
use crate::logging::{self, LogValue};
use crate::policy::Rate;
use crate::step::{Cause, Failure};
use crate::text::prefix;
use crate::time::{HumanDuration, Time, ceil_seconds};

/// How much longer than the step's timeout a probe's lease lasts, for loading its payload.
const LEASE_MARGIN: Duration = Duration::from_secs(15);

/// The first gaps are shorter than a trip through the queue. So until this many probes have failed,
/// any message that has never failed can be the next.
const QUICK_PROBES: u32 = 4;

/// More than any gap between those probes, unless the API has requested it.
const QUICK_GAP: Duration = Duration::from_secs(7);

/// After a short opening, messages are released this much faster than they were held.
const CATCH_UP: f64 = 2.0;

/// What a probe's result shows.
#[derive(Clone, Copy)]
enum Finding<'a> {
    /// The outage or the throttling is over.
    Over,
    Continues(&'a Failure),
    /// The probe failed for a reason of its own.
    Nothing,
}

/// Returns whether a probe may close the breaker before the cached state has expired.
pub(super) fn can_close_soon(state: &State, now: Time) -> bool {
    let is_near = |open: &OpenBreaker| {
        let is_quick = open.failed_probes < QUICK_PROBES;
        open.next_probe_at.since(now) <= QUICK_GAP * u32::from(is_quick)
    };
    state.pause_at(now).is_none() && state.breaker.as_ref().is_some_and(is_near)
}

impl Scope {
    /// Returns whether this message may try to become the probe.
    pub(super) fn may_probe(
        &self,
        state: &State,
        open: &OpenBreaker,
        header: &Header,
        now: Time,
    ) -> bool {
        // A key's probe can be held by the function on its way, and is then released like any other.
        let is_chosen = (header.released_as)
            .is_some_and(|it| it == ReleasedAs::Probe || self.level() == Level::Key);
        let is_due = if is_chosen {
            open.next_probe_at <= now.plus(CLOCK_TOLERANCE)
        } else {
            // While messages are held, a wake-up chooses the probe.
            let is_quick = open.failed_probes < QUICK_PROBES && header.history.is_empty();
            open.next_probe_at <= now && (is_quick || state.live_wake_up(now).is_none())
        };
        is_due && !open.is_probing(now)
    }

    /// Tries to win the lease on the probe. Returns the state's generation, and the id of the lease
    /// unless the breaker has closed meanwhile.
    pub(super) async fn lease_probe(
        &self,
        open: &OpenBreaker,
    ) -> Result<(u64, Option<Uuid>), Rejection> {
        let shared = &self.state;
        sleep(open.next_probe_at.since(shared.now()).min(CLOCK_TOLERANCE)).await;
        let id = shared.system().uuid();
        let seen = open.failed_probes;
        let take_lease = |state: &mut State, now: Time| {
            if state.pause_at(now).is_some() {
                return Err(Rejection::Paused);
            }
            let Some(open) = &mut state.breaker else {
                return Ok((state.generation, None));
            };
            // The tolerance is only for the probe that this message has waited for.
            let tolerance = CLOCK_TOLERANCE * u32::from(open.failed_probes == seen);
            if open.is_probing(now) || now.plus(tolerance) < open.next_probe_at {
                return Err(Rejection::because_of(open));
            }
            let until = now.plus(self.policy.timeout.saturating_add(LEASE_MARGIN));
            open.probe = Some(ProbeLease { id, until });
            open.next_probe_at = now.plus(open.next_gap(self.policy.probing()));
            Ok((state.generation, Some(id)))
        };
        let result = shared.update(take_lease).await;
        result.unwrap_or(Err(Rejection::because_of(open)))
    }

    /// Returns whether the probe has found that the API is still down, or throttles.
    pub(super) async fn record_probe(
        &self,
        lease: Uuid,
        failure: Option<&Failure>,
        generation: u64,
    ) -> bool {
        let cached = self.state.cached();
        let finding = self.finding(failure);
        let pace = match (finding, &cached.breaker) {
            (Finding::Over, Some(open)) => self.pace_during(&cached, open).await,
            _ => None,
        };
        // Returns the opening, and whether its alert is due.
        let record = |state: &mut State, now: Time| {
            let is_same_outage = state.generation == generation;
            let open = state.breaker.as_mut().filter(|_| is_same_outage)?;
            open.probe.take_if(|it| it.id == lease);
            if let Finding::Continues(failure) = finding {
                prefix(failure.kind(), MAX_KIND).clone_into(&mut open.kind);
                open.throttled = self.is_throttling(failure);
                open.failed_probes = open.failed_probes.saturating_add(1);
                open.wait(self.policy.probing(), self.requested_delay(failure), now);
                return Some((open.clone(), state.past_openings.take_alert(open, now)));
            }
            open.next_probe_at = now;
            let open = open.clone();
            if matches!(finding, Finding::Over) {
                self.close(state, &open, pace, now);
            }
            state.wake_up = None;
            Some((open, false))
        };
        if let Some(Some((open, is_alert))) = self.state.update(record).await {
            if is_alert {
                self.log_opening(&open, true);
            }
            if matches!(finding, Finding::Over) {
                tracing::info!("{} {}", open.ended(), self.state);
            }
            // The next wake-up has work to do now, instead of at its planned time.
            if let (Some(backlog), Finding::Over | Finding::Nothing) = (&self.backlog, finding) {
                backlog.wake_up_early().await;
            }
        }
        matches!(finding, Finding::Continues(_))
    }

    fn finding<'a>(&self, failure: Option<&'a Failure>) -> Finding<'a> {
        let Some(failure) = failure else {
            return Finding::Over;
        };
        match failure.cause() {
            _ if self.is_throttling(failure) => Finding::Continues(failure),
            cause if cause.suggests_outage() => match self.policy.limits.breaker {
                Some(_) => Finding::Continues(failure),
                // Only throttling stops a scope that has no breaker.
                None => Finding::Over,
            },
            // A conflict comes from an API that is up. A permanent failure may not have come from it.
            Cause::Message {
                is_permanent: false,
            } => Finding::Over,
            _ => Finding::Nothing,
        }
    }

    /// Returns the rate for the ramp to start at, if the opening was short and interrupted none.
    async fn pace_during(&self, state: &State, open: &OpenBreaker) -> Option<Rate> {
        let now = self.state.now();
        let is_short = (state.past_openings).is_short(open, self.policy.probing(), now);
        if !is_short || open.throttled || open.ramp.is_some() {
            return None;
        }
        let pace = self.backlog.as_ref()?.pace_since(open.since).await?;
        Some(pace.times(CATCH_UP))
    }

    /// After a short opening, the app goes on at the pace that it had.
    fn close(&self, state: &mut State, open: &OpenBreaker, pace: Option<Rate>, now: Time) {
        let is_short = (state.past_openings).is_short(open, self.policy.probing(), now);
        state.close_breaker();
        if open.throttled {
            state.learn(Observation::Resumed, &self.policy, now);
        } else {
            state.past_openings.record(open, is_short, now);
        }
        if self.backlog.is_none()
            || (open.throttled && state.learned_rate(&self.policy, now).is_some())
        {
            return;
        }
        let interrupted = open.ramp.map(Ramp::elapsed);
        let point = interrupted.or(pace.map(|pace| self.policy.ramp_up.time_to_reach(pace)));
        state.start_ramp_at(point.filter(|_| is_short).unwrap_or_default(), now);
    }

    pub(super) fn log_opening(&self, open: &OpenBreaker, is_alert: bool) {
        let (scope, kind) = (&self.state, LogValue(&open.kind));
        let gap = HumanDuration(ceil_seconds(open.next_probe_at.since(self.state.now())));
        let what = open.began();
        // Without a table, every process opens its own breaker, and each would raise an alert.
        if is_alert && self.backlog.is_some() {
            logging::alert(&format!("{what} {scope} kind={kind} for={gap}"));
        } else {
            tracing::warn!("{what} {scope} for={gap} kind={kind}");
        }
    }
}

impl OpenBreaker {
    fn began(&self) -> &'static str {
        if self.throttled {
            "throttling stopped all calls"
        } else {
            "breaker opened"
        }
    }

    fn ended(&self) -> &'static str {
        if self.throttled {
            "throttling ended"
        } else {
            "breaker closed"
        }
    }
}
