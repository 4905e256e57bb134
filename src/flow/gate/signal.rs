//! What a step's result says about the API.

use std::time::Duration;

use crate::step::StepResult;
use crate::util::time::Time;

#[derive(Clone, Copy)]
pub(super) enum Signal<'a> {
    /// The API is up, although it may have reported a conflict for this message.
    Success,
    /// The step failed permanently or did not run, and may not have called the API.
    Inconclusive,
    Failure {
        kind: &'a str,
        retry_after: Duration,
    },
}

impl<'a> Signal<'a> {
    /// `max_open` is the longest that a `Retry-After` can keep the breaker open.
    pub(super) fn new(result: &'a StepResult, now: Time, max_open: Duration) -> Self {
        match result {
            Err(failure) if failure.is_permanent() => Self::Inconclusive,
            Err(failure) if failure.suggests_outage() => Self::Failure {
                kind: failure.kind(),
                retry_after: failure.min_delay(now).min(max_open),
            },
            _ => Self::Success,
        }
    }
}
