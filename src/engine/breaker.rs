//! Stops calling what is down, so that an outage does not spend every message's attempts.

use std::time::Duration;

use parking_lot::Mutex;

use crate::policy::BreakerPolicy;
use crate::step::{Failure, Outcome};
use crate::util::time::{Clock, HumanDuration, Time};

pub(super) struct Breaker {
    function: String,
    policy: BreakerPolicy,
    /// The most that a `Retry-After` can hold it open.
    longest: Duration,
    clock: Clock,
    state: Mutex<State>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// `generation` tells the calls of this spell from stragglers of an earlier one.
    Closed { failures: u32, generation: u64 },
    /// Once `until` has passed, one message at a time probes.
    Open {
        until: Time,
        probing: bool,
        generation: u64,
    },
}

/// Leave to run the step once. Dropping it unreported frees the probe for another message.
pub(super) struct BreakerPermit<'a> {
    breaker: &'a Breaker,
    generation: u64,
    is_probe: bool,
}

impl Breaker {
    pub(super) fn new(
        function: &str,
        policy: BreakerPolicy,
        longest: Duration,
        clock: Clock,
    ) -> Self {
        Self {
            function: function.to_owned(),
            policy,
            longest,
            clock,
            state: Mutex::new(State::Closed {
                failures: 0,
                generation: 0,
            }),
        }
    }

    pub(super) fn try_acquire(&self) -> Option<BreakerPermit<'_>> {
        match &mut *self.state.lock() {
            State::Closed { generation, .. } => Some(BreakerPermit {
                breaker: self,
                generation: *generation,
                is_probe: false,
            }),
            State::Open {
                until,
                probing,
                generation,
            } if !*probing && self.clock.now() >= *until => {
                *probing = true;
                Some(BreakerPermit {
                    breaker: self,
                    generation: *generation,
                    is_probe: true,
                })
            }
            State::Open { .. } => None,
        }
    }
}

impl BreakerPermit<'_> {
    pub(super) fn record(mut self, ending: &Result<Outcome, Failure>) {
        let Breaker {
            function,
            policy,
            longest,
            clock,
            state,
        } = self.breaker;
        let now = clock.now();
        let retryable = ending
            .as_ref()
            .err()
            .filter(|failure| !failure.is_permanent());
        let asked = retryable.map(|failure| failure.least_delay(now).min(*longest));
        let open = |asked: Duration, generation| {
            let pause = policy.open_for.max(asked);
            tracing::warn!(
                "breaker opened function={function} for={}",
                HumanDuration(pause)
            );
            State::Open {
                until: now.plus(pause),
                probing: false,
                generation,
            }
        };

        let is_probe = std::mem::take(&mut self.is_probe);
        let mut state = state.lock();
        *state = match (*state, asked) {
            (State::Open { generation, .. }, Some(asked)) if is_probe => open(asked, generation),
            (State::Open { generation, .. }, None) if is_probe && ending.is_ok() => {
                tracing::info!("breaker closed function={function}");
                State::Closed {
                    failures: 0,
                    generation: generation + 1,
                }
            }
            // A permanent failure may never have reached the API, so the next message probes.
            (
                State::Open {
                    until, generation, ..
                },
                None,
            ) if is_probe => State::Open {
                until,
                probing: false,
                generation,
            },
            // A call that began before it opened can still bring a longer `Retry-After`.
            (
                State::Open {
                    until,
                    probing,
                    generation,
                },
                Some(asked),
            ) => State::Open {
                until: until.max(now.plus(asked)),
                probing,
                generation,
            },
            (
                State::Closed {
                    failures,
                    generation,
                },
                asked,
            ) if generation == self.generation => match asked {
                Some(asked) if failures + 1 >= policy.failures => open(asked, generation),
                Some(_) => State::Closed {
                    failures: failures + 1,
                    generation,
                },
                None => State::Closed {
                    failures: 0,
                    generation,
                },
            },
            (unchanged, _) => unchanged,
        };
    }
}

impl Drop for BreakerPermit<'_> {
    fn drop(&mut self) {
        if self.is_probe
            && let State::Open { probing, .. } = &mut *self.breaker.state.lock()
        {
            *probing = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, advance};

    use super::*;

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
    async fn only_failures_in_a_row_open_it() {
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
    async fn a_probe_that_says_nothing_passes_its_turn_on() {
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
    async fn a_straggler_does_not_close_it() {
        let breaker = breaker();
        let straggler = breaker.try_acquire().unwrap();
        fail(&breaker, Duration::ZERO);
        fail(&breaker, Duration::ZERO);
        straggler.record(&Ok(Outcome::done()));
        assert!(breaker.try_acquire().is_none());
    }
}
