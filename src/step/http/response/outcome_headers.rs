//! The headers with which a server that is written for requeue chooses a message's outcome.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use percent_encoding::percent_decode;
use serde_json::value::RawValue;

use super::ErrorFormatter;
use super::retry_after::requested_delay;
use crate::logging::{self, LogValue};
use crate::step::{Cause, Failure, Job, Outcome, StepResult};
use crate::time::now;

pub(super) const OUTCOME: HeaderName = HeaderName::from_static("requeue-outcome");
const KIND: HeaderName = HeaderName::from_static("requeue-kind");
pub(in crate::step::http) const CHECKPOINT: HeaderName =
    HeaderName::from_static("requeue-checkpoint");

/// Returns the outcome of a response that has [`OUTCOME`].
pub(super) fn read(
    job: &Job,
    headers: &HeaderMap,
    body: &[u8],
    errors: &ErrorFormatter,
) -> StepResult {
    let values = headers.get_all(OUTCOME).iter().map(HeaderValue::as_bytes);
    let outcome = values.collect::<Vec<_>>().join(&b","[..]);
    let kind = headers.get(KIND).map_or(&[][..], HeaderValue::as_bytes);
    let kind = errors.redact(&percent_decode(kind).decode_utf8_lossy());
    let message = || errors.redact(String::from_utf8_lossy(body).trim_end());
    let delay = requested_delay(headers, now());
    match &*outcome.to_ascii_lowercase() {
        b"retry" => Err(Failure::retry(kind, message()).after(delay.unwrap_or_default())),
        b"throttled" => Err(Failure::throttled(kind, message()).after(delay.unwrap_or_default())),
        b"park" => Err(Failure::permanent(kind, message())),
        b"snooze" => {
            let problem = "a snooze needs a delay; send Retry-After with a number of seconds";
            let delay = delay.ok_or_else(|| invalid_response(job, problem))?;
            match headers.get(CHECKPOINT).map(decode_checkpoint) {
                None => Ok(Outcome::snooze(delay)),
                Some(Some(json)) => Outcome::snooze_with_json(delay, json),
                Some(None) => Err(invalid_response(
                    job,
                    "Requeue-Checkpoint is not valid; send JSON in UTF-8, as base64 with padding",
                )),
            }
        }
        _ => Err(invalid_response(
            job,
            "Requeue-Outcome is not valid; send retry, throttled, park or snooze, or leave it out for a success",
        )
        .with_detail(errors.redact(&String::from_utf8_lossy(&outcome)))),
    }
}

fn decode_checkpoint(value: &HeaderValue) -> Option<String> {
    let bytes = BASE64_STANDARD.decode(value).ok()?;
    let json: &RawValue = serde_json::from_slice(&bytes).ok()?;
    Some(json.get().to_owned())
}

/// Alerts, and returns the failure for a response that breaks the protocol. It is retryable, because
/// the step may have meant a failure, and it uses an attempt, because the step has run.
pub(in crate::step) fn invalid_response(job: &Job, problem: impl fmt::Display) -> Failure {
    alert(job, &problem.to_string());
    Failure::retry("invalid_response", problem)
}

/// Takes the blame off the message if the status shows that its step was never reached.
pub(super) fn blame_deployment(job: &Job, status: StatusCode, failure: Failure) -> Failure {
    let fix = match status.as_u16() {
        401 => "make it accept requeue's secret or credentials",
        404 => "add a step for this function, or correct its name",
        405 | 501 => "make it accept the request's method",
        431 => "make it accept 256 KiB of headers",
        _ => return failure,
    };
    alert(job, &format!("the server responded with {status}; {fix}"));
    failure.with_cause(Cause::NotStarted)
}

fn alert(job: &Job, problem: &str) {
    let (function, problem) = (LogValue(job.function()), LogValue(problem));
    logging::alert_once(&format!("step failed function={function} error={problem}"));
}
