//! The circuit breaker of a single process, for a function without a state table. It stops calls to
//! an API that is down, so that an outage does not use up every message's attempts.

use std::time::Duration;

use parking_lot::Mutex;

use super::Signal;
use crate::policy::BreakerPolicy;
use crate::util::time::{Clock, HumanDuration, Time};

pub(super) struct LocalBreaker {
    function: String,
    policy: BreakerPolicy,
    clock: Clock,
    inner: Mutex<Inner>,
}

struct Inner {
    state: State,
    /// How often the breaker has closed again. It identifies calls that began before an outage.
    generation: u64,
}

#[derive(Clone, Copy)]
enum State {
    Closed {
        failures: u32,
    },
    /// After `until`, one message at a time runs as a probe.
    Open {
        until: Time,
        probing: bool,
    },
}

/// A permit to run the step once. If a probe's permit is dropped, another message can probe.
pub(super) struct LocalPermit<'a> {
    breaker: &'a LocalBreaker,
    generation: u64,
    is_probe: bool,
}

impl LocalBreaker {
    pub(super) fn new(function: &str, policy: BreakerPolicy, clock: Clock) -> Self {
        Self {
            function: function.to_owned(),
            policy,
            clock,
            inner: Mutex::new(Inner {
                state: State::Closed { failures: 0 },
                generation: 0,
            }),
        }
    }

    /// Returns `None` if the breaker is open, unless it is time for a probe.
    pub(super) fn try_acquire(&self) -> Option<LocalPermit<'_>> {
        let mut inner = self.inner.lock();
        let is_probe = match &mut inner.state {
            State::Closed { .. } => false,
            State::Open { until, probing } => {
                if *probing || self.clock.now() < *until {
                    return None;
                }
                *probing = true;
                true
            }
        };
        Some(LocalPermit {
            breaker: self,
            generation: inner.generation,
            is_probe,
        })
    }

    fn record_probe(&self, signal: Signal<'_>, now: Time) {
        let mut inner = self.inner.lock();
        match signal {
            Signal::Success => {
                tracing::info!("breaker closed function={}", self.function);
                inner.state = State::Closed { failures: 0 };
                inner.generation += 1;
            }
            // The step may have failed without calling the API, so the next message probes.
            Signal::Inconclusive => inner.release_probe(),
            Signal::Failure { retry_after, .. } => inner.state = self.open(retry_after, now),
        }
    }

    fn record_call(&self, signal: Signal<'_>, generation: u64, now: Time) {
        let mut inner = self.inner.lock();
        let is_current = generation == inner.generation;
        match (&mut inner.state, signal) {
            // A call that began before the breaker opened can still bring a longer `Retry-After`.
            (State::Open { until, .. }, Signal::Failure { retry_after, .. }) => {
                *until = now.plus(retry_after).max(*until);
            }
            (State::Closed { failures }, Signal::Failure { retry_after, .. }) if is_current => {
                *failures += 1;
                if *failures >= self.policy.failures {
                    inner.state = self.open(retry_after, now);
                }
            }
            (State::Closed { failures }, _) if is_current => *failures = 0,
            _ => {}
        }
    }

    fn open(&self, retry_after: Duration, now: Time) -> State {
        let duration = self.policy.open_for.max(retry_after);
        tracing::warn!(
            "breaker opened function={} for={}",
            self.function,
            HumanDuration(duration)
        );
        State::Open {
            until: now.plus(duration),
            probing: false,
        }
    }
}

impl Inner {
    fn release_probe(&mut self) {
        if let State::Open { probing, .. } = &mut self.state {
            *probing = false;
        }
    }
}

impl LocalPermit<'_> {
    pub(super) fn is_probe(&self) -> bool {
        self.is_probe
    }

    pub(super) fn record(mut self, signal: Signal<'_>) {
        let now = self.breaker.clock.now();
        if self.is_probe {
            // Recording releases the probe, so `drop` must not release the next one.
            self.is_probe = false;
            self.breaker.record_probe(signal, now);
        } else {
            self.breaker.record_call(signal, self.generation, now);
        }
    }
}

impl Drop for LocalPermit<'_> {
    fn drop(&mut self) {
        if self.is_probe {
            self.breaker.inner.lock().release_probe();
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, advance};

    use super::*;
    use crate::step::Failure;

    const SECOND: Duration = Duration::from_secs(1);

    /// Opens after two failures, for 10 s.
    fn breaker() -> LocalBreaker {
        let start = Instant::now();
        let clock = Clock::new(move || Time::default().plus(start.elapsed()));
        LocalBreaker::new(
            "F",
            BreakerPolicy {
                failures: 2,
                open_for: 10 * SECOND,
            },
            clock,
        )
    }

    fn fail(breaker: &LocalBreaker, retry_after: Duration) {
        let result = Err(Failure::retry("down", "").after(retry_after));
        let signal = Signal::new(&result, Time::default(), 60 * SECOND);
        breaker.try_acquire().unwrap().record(signal);
    }

    async fn ready_to_probe() -> LocalBreaker {
        let breaker = breaker();
        fail(&breaker, Duration::ZERO);
        fail(&breaker, Duration::ZERO);
        advance(9 * SECOND).await;
        assert!(breaker.try_acquire().is_none());
        advance(SECOND).await;
        breaker
    }

    #[tokio::test(start_paused = true)]
    async fn only_consecutive_failures_open_it() {
        let breaker = breaker();
        for between in [Signal::Success, Signal::Inconclusive] {
            fail(&breaker, Duration::ZERO);
            breaker.try_acquire().unwrap().record(between);
        }
        fail(&breaker, Duration::ZERO);
        fail(&breaker, Duration::ZERO);
        assert!(breaker.try_acquire().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn one_message_probes_and_its_success_closes_it() {
        let breaker = ready_to_probe().await;
        let probe = breaker.try_acquire().unwrap();
        assert!(breaker.try_acquire().is_none());
        probe.record(Signal::Success);
        assert!(breaker.try_acquire().zip(breaker.try_acquire()).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn an_inconclusive_probe_lets_another_message_probe() {
        let breaker = ready_to_probe().await;
        drop(breaker.try_acquire().unwrap());
        breaker.try_acquire().unwrap().record(Signal::Inconclusive);
        let probe = breaker.try_acquire();
        assert!(probe.is_some() && breaker.try_acquire().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_counts_up_to_the_longest_delay() {
        let breaker = ready_to_probe().await;
        fail(&breaker, Duration::MAX);
        advance(59 * SECOND).await;
        assert!(breaker.try_acquire().is_none());
        advance(SECOND).await;
        assert!(breaker.try_acquire().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_from_before_the_outage_does_not_close_it() {
        let breaker = breaker();
        let slow_call = breaker.try_acquire().unwrap();
        fail(&breaker, Duration::ZERO);
        fail(&breaker, Duration::ZERO);
        slow_call.record(Signal::Success);
        assert!(breaker.try_acquire().is_none());
    }
}
