//! What a step's result says about the API.

use std::time::Duration;

use crate::step::{Cause, StepResult};
use crate::time::Time;

#[derive(Clone, Copy)]
pub(super) enum Signal<'a> {
    /// The API is up, although it may have reported a conflict for this message.
    Success,
    /// The step failed permanently, and may not have called the API.
    Inconclusive,
    NotStarted,
    Failure {
        kind: &'a str,
        retry_after: Duration,
    },
}

impl<'a> Signal<'a> {
    /// `max_open` is the longest that a `Retry-After` can keep the breaker open.
    pub(super) fn new(result: &'a StepResult, now: Time, max_open: Duration) -> Self {
        let Err(failure) = result else {
            return Self::Success;
        };
        match failure.cause() {
            Cause::Unavailable { .. } | Cause::Throttled => Self::Failure {
                kind: failure.kind(),
                retry_after: failure.min_delay(now).min(max_open),
            },
            Cause::Message { is_permanent: true } => Self::Inconclusive,
            Cause::Message { .. } => Self::Success,
            Cause::NotStarted => Self::NotStarted,
        }
    }
}
