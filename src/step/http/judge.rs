//! Decides whether an answer that is not a success is worth another attempt.

use reqwest::StatusCode;
use reqwest::header::HeaderMap;

use super::wait::Throttle;
use crate::step::{Failure, Job};
use crate::util::time::now;

pub(super) fn failure(
    status: StatusCode,
    headers: &HeaderMap,
    message: String,
    job: &Job,
    also_retried: &[StatusCode],
) -> Failure {
    let (kind, throttle) = (
        format!("http_{}", status.as_u16()),
        Throttle::read(headers, now()),
    );
    let is_retried = match status.as_u16() {
        408 | 425 | 429 | 500..=599 => true,
        // GitHub and others answer 403 to a client that is over its quota.
        403 => throttle.is_declared,
        // An API with idempotency keys answers 409 while an earlier request with the key is running.
        409 => throttle.is_declared || follows_unknown_outcome(job),
        _ => false,
    };
    if is_retried || also_retried.contains(&status) {
        throttle.delay(Failure::retry(kind, message))
    } else {
        Failure::permanent(kind, message)
    }
}

/// Whether the API may have taken up an earlier attempt. An attempt that left no failure in the
/// history was interrupted, or has been shed from it.
fn follows_unknown_outcome(job: &Job) -> bool {
    let mut failures = job.failures().iter().rev();
    !(1..job.attempt()).rev().all(|attempt| {
        failures
            .next()
            .is_some_and(|failure| failure.attempt() == attempt && was_turned_away(failure.kind()))
    })
}

/// Whether a failure of this kind means that the API did not start on the request.
fn was_turned_away(kind: &str) -> bool {
    let status = kind
        .strip_prefix("http_")
        .and_then(|status| status.parse::<u16>().ok());
    status.is_some_and(|status| matches!(status, 300..=407 | 410..=499 | 503))
}
