//! The circuit breaker. It stops calls to an API that is down, so that an outage does not use up
//! every message's attempts.

use std::time::Duration;

use parking_lot::Mutex;

use crate::policy::BreakerPolicy;
use crate::step::StepResult;
use crate::util::time::{Clock, HumanDuration, Time};

pub(super) struct Breaker {
    function: String,
    policy: BreakerPolicy,
    /// The longest that a `Retry-After` can keep the breaker open.
    max_open: Duration,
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

/// What a step's result means for the breaker.
#[derive(Clone, Copy)]
enum Signal {
    Success,
    PermanentFailure,
    RetryableFailure { retry_after: Duration },
}

/// A permit to run the step once. If a probe's permit is dropped, another message can probe.
pub(super) struct BreakerPermit<'a> {
    breaker: &'a Breaker,
    generation: u64,
    is_probe: bool,
}

impl Breaker {
    pub(super) fn new(
        function: &str,
        policy: BreakerPolicy,
        max_open: Duration,
        clock: Clock,
    ) -> Self {
        Self {
            function: function.to_owned(),
            policy,
            max_open,
            clock,
            inner: Mutex::new(Inner {
                state: State::Closed { failures: 0 },
                generation: 0,
            }),
        }
    }

    /// Returns `None` if the breaker is open, unless it is time for a probe.
    pub(super) fn try_acquire(&self) -> Option<BreakerPermit<'_>> {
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
        Some(BreakerPermit {
            breaker: self,
            generation: inner.generation,
            is_probe,
        })
    }

    fn signal(&self, result: &StepResult, now: Time) -> Signal {
        match result {
            Ok(_) => Signal::Success,
            Err(failure) if failure.is_permanent() => Signal::PermanentFailure,
            Err(failure) => Signal::RetryableFailure {
                retry_after: failure.min_delay(now).min(self.max_open),
            },
        }
    }

    fn record_probe(&self, signal: Signal, now: Time) {
        let mut inner = self.inner.lock();
        match signal {
            Signal::Success => {
                tracing::info!("breaker closed function={}", self.function);
                inner.state = State::Closed { failures: 0 };
                inner.generation += 1;
            }
            // The step may have failed without calling the API, so the next message probes.
            Signal::PermanentFailure => inner.release_probe(),
            Signal::RetryableFailure { retry_after } => inner.state = self.open(retry_after, now),
        }
    }

    fn record_call(&self, signal: Signal, generation: u64, now: Time) {
        let mut inner = self.inner.lock();
        let is_current = generation == inner.generation;
        match (&mut inner.state, signal) {
            // A call that began before the breaker opened can still bring a longer `Retry-After`.
            (State::Open { until, .. }, Signal::RetryableFailure { retry_after }) => {
                *until = now.plus(retry_after).max(*until);
            }
            (State::Closed { failures }, Signal::RetryableFailure { retry_after })
                if is_current =>
            {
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

impl BreakerPermit<'_> {
    pub(super) fn record(mut self, result: &StepResult) {
        let now = self.breaker.clock.now();
        let signal = self.breaker.signal(result, now);
        if self.is_probe {
            // Recording releases the probe, so `drop` must not release the next one.
            self.is_probe = false;
            self.breaker.record_probe(signal, now);
        } else {
            self.breaker.record_call(signal, self.generation, now);
        }
    }
}

impl Drop for BreakerPermit<'_> {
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
    use crate::step::{Failure, Outcome};

    const SECOND: Duration = Duration::from_secs(1);

    /// Opens after two failures, for 10 s, and for a minute at most.
    fn breaker() -> Breaker {
        let start = Instant::now();
        let clock = Clock::new(move || Time::default().plus(start.elapsed()));
        Breaker::new(
            "F",
            BreakerPolicy {
                failures: 2,
                open_for: 10 * SECOND,
            },
            60 * SECOND,
            clock,
        )
    }

    fn fail(breaker: &Breaker, retry_after: Duration) {
        breaker
            .try_acquire()
            .unwrap()
            .record(&Err(Failure::retry("down", "").after(retry_after)));
    }

    async fn ready_to_probe() -> Breaker {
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
        for between in [Ok(Outcome::done()), Err(Failure::permanent("bad", ""))] {
            fail(&breaker, Duration::ZERO);
            breaker.try_acquire().unwrap().record(&between);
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
        probe.record(&Ok(Outcome::done()));
        assert!(breaker.try_acquire().zip(breaker.try_acquire()).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn an_inconclusive_probe_lets_another_message_probe() {
        let breaker = ready_to_probe().await;
        drop(breaker.try_acquire().unwrap());
        breaker
            .try_acquire()
            .unwrap()
            .record(&Err(Failure::permanent("bad", "")));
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
        slow_call.record(&Ok(Outcome::done()));
        assert!(breaker.try_acquire().is_none());
    }
}
