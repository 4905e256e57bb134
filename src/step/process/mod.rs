//! A step in any language: a program that requeue starts, and calls over HTTP on loopback.
//!
//! A [`supervisor`] keeps one [`instance`] of the [`program`] that [`lookup`] finds running, in a
//! process [`group`] that ends with requeue, and logs its [`output`]. Each message is a [`request`]
//! to it, whose response is read as the HTTP step's is.

mod group;
mod instance;
mod lookup;
mod output;
mod program;
mod request;
mod supervisor;

use std::error::Error;
use std::iter;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use tokio::time::timeout;

use self::instance::{Call, Instance};
pub(crate) use self::lookup::{
    LOADER, PACKAGED_RUNTIME, VENV_PROGRAMS, find_command, find_executable,
};
pub(crate) use self::program::{Program, ProgramError};
pub(crate) use self::supervisor::Processes;
use self::supervisor::Supervisor;
use super::http::ResponseRules;
use super::http::response::{ErrorFormatter, invalid_response};
use super::{Cause, Entry, Failure, INTERRUPTED, Job, Outcome, Progress, Runner, StepResult};

/// One function's step in a process that other functions may share.
pub(crate) struct ProcessStep {
    supervisor: Arc<Supervisor>,
    timeout: Duration,
    /// Whether the function needs the whole body of a response.
    returns_body: bool,
    rules: ResponseRules,
}

/// Why a request has no response.
enum NoResponse {
    /// The request was not sent.
    Refused,
    Malformed,
    Closed,
    TimedOut,
}

impl ProcessStep {
    pub(crate) fn new(supervisor: Arc<Supervisor>, timeout: Duration, returns_body: bool) -> Self {
        Self {
            supervisor,
            timeout,
            returns_body,
            rules: ResponseRules {
                outcome_headers: true,
                ..ResponseRules::default()
            },
        }
    }

    pub(crate) fn shares_process_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.supervisor, &other.supervisor)
    }

    /// Asks the program which functions it has steps for. It need not say.
    pub(crate) async fn functions(&self) -> Result<Option<Vec<String>>, ProgramError> {
        self.supervisor.functions().await
    }

    async fn exchange(&self, instance: &Instance, job: &Job) -> Result<StepResult, NoResponse> {
        let mut response = request::for_job(instance, job, &self.rules).send().await?;
        let body = match (self.rules.read_body(&mut response, job, self.returns_body)).await {
            Ok(body) => body,
            Err(too_large) if too_large.is_permanent() => return Ok(Err(too_large)),
            Err(_) => return Err(NoResponse::Closed),
        };
        let errors = || ErrorFormatter::new(None, instance.secrets().clone());
        Ok(match self.rules.classify(job, &response, body, errors) {
            // This is how a result that is missing differs from one that is empty.
            Ok(Outcome(Progress::Done(_))) if response.status() == StatusCode::NO_CONTENT => {
                Ok(Outcome::done())
            }
            result => result,
        })
    }

    /// Finds out whether the process is to blame, and whether this message can have broken it.
    async fn diagnose(&self, call: Call<'_>, job: &Job, why: NoResponse) -> Failure {
        let was_alone = call.is_alone();
        let end = call.instance.end_unless_answering().await;
        // An earlier step that has timed out can be the cause. A run in a new process will tell.
        let was_alone = was_alone && !(end.is_some() && call.follows_timeout());
        let crash = |kind, cause: &str| {
            let kind = if was_alone { kind } else { INTERRUPTED };
            Failure::retry(kind, cause).with_cause(Cause::Crashed { was_alone })
        };
        match (why, end) {
            (NoResponse::Refused, end) => {
                Failure::not_ready(end.unwrap_or("the program refused the connection"))
            }
            (NoResponse::Malformed, _) => invalid_response(
                job,
                "the response is not valid HTTP; percent-encode Requeue-Kind, and put no line \
                 break or control character in a header",
            ),
            (NoResponse::Closed, Some(end)) => crash("crash", end),
            // A server that has worker processes outlives the one that crashed.
            (NoResponse::Closed, None) => crash(
                "crash",
                "the program closed the connection before it had responded",
            ),
            (NoResponse::TimedOut, Some(end)) => crash("timeout", end),
            (NoResponse::TimedOut, None) => {
                call.timed_out();
                Failure::timed_out(self.timeout)
            }
        }
    }
}

#[async_trait]
impl Runner for ProcessStep {
    fn start(&self) {
        self.supervisor.start();
    }

    /// All of the program's output goes to standard error, apart from the command's own.
    async fn start_for_command(&self) -> Result<(), ProgramError> {
        self.supervisor.start_for_command().await
    }

    async fn ready(&self, patience: Duration) -> Result<(), Failure> {
        self.supervisor.instance(patience).await.map(drop)
    }

    async fn enter(&self, is_alone: bool) -> Entry<'_> {
        self.supervisor.enter(is_alone).await
    }

    async fn run(&self, job: Job) -> StepResult {
        let instance = self.supervisor.instance(Duration::ZERO).await?;
        let call = instance.begin_call();
        // Dropping the exchange closes its connection, which tells the program that time is up.
        let exchange = timeout(job.time_left(), self.exchange(&instance, &job)).await;
        // The timer can be late, and a response that comes before it may be the step giving up.
        let in_time = exchange.ok().filter(|_| !job.time_left().is_zero());
        match in_time.unwrap_or(Err(NoResponse::TimedOut)) {
            Ok(result) => {
                call.answered();
                result
            }
            Err(why) => Err(self.diagnose(call, &job, why).await),
        }
    }

    fn overtime(&self) -> Duration {
        instance::MAX_DIAGNOSIS_TIME
    }

    async fn stop(&self) {
        self.supervisor.release().await;
    }
}

impl From<reqwest::Error> for NoResponse {
    fn from(error: reqwest::Error) -> Self {
        let mut causes = iter::successors(error.source(), |&cause| cause.source());
        if error.is_connect() {
            Self::Refused
        } else if causes.any(|it| it.downcast_ref().is_some_and(hyper::Error::is_parse)) {
            Self::Malformed
        } else {
            Self::Closed
        }
    }
}
