//! Reads a response, and decides whether the message is done, is retried or is parked.

mod body;
mod done_when;
mod error_message;
mod outcome_headers;
mod retry_after;
mod status;

use http::StatusCode;
use reqwest::Response;

use self::body::ResponseBody;
pub(crate) use self::done_when::DoneWhen;
pub(in crate::step) use self::error_message::ErrorFormatter;
pub(super) use self::outcome_headers::CHECKPOINT;
use self::outcome_headers::OUTCOME;
pub(in crate::step) use self::outcome_headers::invalid_response;
pub use self::status::check_response;
use self::status::rejects_token;
use crate::step::{Failure, Job, Outcome, Progress, StepResult};

/// What a function's configuration changes about the classification.
#[derive(Default)]
pub(crate) struct ResponseRules {
    pub(crate) retry_statuses: Vec<StatusCode>,
    pub(crate) done_statuses: Vec<StatusCode>,
    pub(crate) done_when: Option<DoneWhen>,
    /// Whether the server can choose the outcome, with `Requeue-Outcome`.
    pub(crate) outcome_headers: bool,
}

impl ResponseRules {
    /// Reads as much of the body as the outcome needs. A function that `returns_body` needs all of
    /// a result.
    pub(in crate::step) async fn read_body(
        &self,
        response: &mut Response,
        job: &Job,
        returns_body: bool,
    ) -> Result<ResponseBody, Failure> {
        let status = response.status();
        let is_accepted = !self.is_declared(response) && self.accepts(status, response.headers());
        if is_accepted && returns_body {
            ResponseBody::read_for_output(response).await
        } else if is_accepted && self.done_when_for(status).is_some() {
            ResponseBody::read_for_done_when(response).await
        } else {
            Ok(ResponseBody::read_start(response, job.time_left()).await)
        }
    }

    pub(in crate::step) fn classify(
        &self,
        job: &Job,
        response: &Response,
        body: ResponseBody,
        errors: impl Fn() -> ErrorFormatter,
    ) -> StepResult {
        let (status, headers) = (response.status(), response.headers());
        if self.is_declared(response) {
            return outcome_headers::read(job, headers, &body.bytes, &errors());
        }
        let message = || errors().message(status, headers, &body.bytes);
        if !self.accepts(status, headers) {
            let failure = self.failure(job, status, headers, message());
            return Err(
                if self.outcome_headers && !self.retry_statuses.contains(&status) {
                    outcome_headers::blame_deployment(job, status, failure)
                } else {
                    failure
                },
            );
        }
        if let Some(done_when) = self.done_when_for(status) {
            done_when.check(headers, &body.bytes, message)?;
        }
        Ok(Outcome(Progress::Done(body.into())))
    }

    /// Returns whether the request was refused for its token, and so can be sent again.
    pub(super) fn asks_for_new_token(&self, response: &Response) -> bool {
        !self.is_declared(response) && rejects_token(response.status(), response.headers())
    }

    /// Returns whether the response names its outcome, so that its status does not matter.
    fn is_declared(&self, response: &Response) -> bool {
        self.outcome_headers && response.headers().contains_key(OUTCOME)
    }

    fn done_when_for(&self, status: StatusCode) -> Option<&DoneWhen> {
        self.done_when.as_ref().filter(|_| status.is_success())
    }
}
