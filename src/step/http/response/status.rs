//! Classifies an HTTP response as a success, a retryable failure or a permanent failure.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::ResponseRules;
use super::error_message::ErrorFormatter;
use super::retry_after::Throttle;
use crate::step::{Cause, Failure, Job};
use crate::time::now;

/// Classifies an HTTP response by the same rules as the built-in HTTP step.
///
/// It takes the types of the [`http`] crate, which reqwest, hyper and axum all use. Turn off your
/// client's redirects: after a 301, 302 or 303, most clients repeat a POST as a GET without its
/// body, and the success of that GET would mark the message as done.
///
/// ```
/// use requeue::{Failure, Job, check_response};
///
/// async fn notify(client: reqwest::Client, job: Job) -> Result<(), Failure> {
///     let request = client.post("https://example.com/notify").body(job.bytes().to_vec());
///     let response = request.send().await.map_err(Failure::network)?;
///     check_response(&job, response.status(), response.headers())
/// }
/// ```
///
/// # Errors
///
/// Any status other than 2xx is a failure, with a kind such as `http_503`.
///
/// | Status | Failure |
/// |---|---|
/// | 408, 425, 429, 5xx | Retryable |
/// | 403 or 409, if the headers request a delay or report that no quota remains | Retryable |
/// | 409, if `job` shows that the API might still be processing an earlier attempt | Retryable |
/// | Any other | Permanent |
///
/// A 429, a retryable 403, and any retryable failure that reports that no quota remains are
/// [throttled](Failure::throttled). Any other 409 concerns one message, so it never counts toward the
/// circuit breaker.
///
/// A retry waits at least as long as `Retry-After` or the API's rate limit headers request. To
/// store the response's body for the operator too, use [`Failure::with_detail`].
pub fn check_response(job: &Job, status: StatusCode, headers: &HeaderMap) -> Result<(), Failure> {
    if status.is_success() {
        return Ok(());
    }
    let message = ErrorFormatter::default().message(status, headers, &[]);
    Err(ResponseRules::default().failure(job, status, headers, message))
}

impl ResponseRules {
    /// Returns whether the status means that the work is done. A response that requests a retry,
    /// or rejects the token, says that it is not, so `doneStatuses` does not apply to it.
    pub(super) fn accepts(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        status.is_success()
            || (self.done_statuses.contains(&status)
                && !self.requests_retry(status, headers)
                && !rejects_token(status, headers))
    }

    /// Returns the failure for a status that is not accepted.
    pub(super) fn failure(
        &self,
        job: &Job,
        status: StatusCode,
        headers: &HeaderMap,
        message: String,
    ) -> Failure {
        let kind = format!("http_{}", status.as_u16());
        // An API with idempotency keys returns 409 while a request with the same key is running.
        let is_retryable = self.requests_retry(status, headers)
            || (status == StatusCode::CONFLICT && job.header.in_doubt)
            || self.retry_statuses.contains(&status);
        if !is_retryable {
            return Failure::permanent(kind, message);
        }
        let throttle = Throttle::read(headers, now());
        match status.as_u16() {
            409 if !throttle.is_quota_spent => {
                throttle.failure(kind, message).with_cause(Cause::Message {
                    is_permanent: false,
                })
            }
            429 => Failure::throttled(kind, message).after(throttle.delay),
            403 if throttle.is_declared => Failure::throttled(kind, message).after(throttle.delay),
            _ => throttle.failure(kind, message),
        }
    }

    /// Returns whether the response itself says that a later request could succeed.
    fn requests_retry(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let is_throttled = || Throttle::read(headers, now()).is_declared;
        match status.as_u16() {
            408 | 425 | 429 | 500..=599 => true,
            // GitHub and others return 403 to a client that is over its quota.
            403 | 409 => is_throttled(),
            _ => self.done_statuses.contains(&status) && is_throttled(),
        }
    }
}

/// Returns whether the API says that the token is not valid, which some do with a 400 or a 403.
pub(super) fn rejects_token(status: StatusCode, headers: &HeaderMap) -> bool {
    let is_invalid = |challenge: &HeaderValue| {
        let text = String::from_utf8_lossy(challenge.as_bytes()).to_ascii_lowercase();
        text.replace(['"', ' '], "").contains("error=invalid_token")
    };
    status == StatusCode::UNAUTHORIZED
        || (!status.is_success() && headers.get_all(WWW_AUTHENTICATE).iter().any(is_invalid))
}
