//! The work that is done for a message: a user's Rust function, the built-in [`http`] step, or a
//! user's program in a [`process`] of its own.

mod failure;
pub(crate) mod http;
mod job;
mod outcome;
pub(crate) mod process;
mod registered;
mod state;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::SemaphorePermit;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

pub use self::failure::Failure;
pub(crate) use self::failure::{Cause, INTERRUPTED, InvalidMessage};
pub use self::http::check_response;
pub use self::job::Job;
pub use self::outcome::Outcome;
pub(crate) use self::outcome::{INVALID_OUTPUT, Outputs, Progress, RETURN};
use self::process::ProgramError;
pub(crate) use self::registered::{Steps, UserCode};
pub use self::state::with_state;
use crate::logging::{LogValue, STEP_SPAN};
use crate::telemetry::ProcessSpan;

pub(crate) type StepResult = Result<Outcome, Failure>;

/// A message's share of a step's process, if it has one. It is kept until the run has ended.
pub(crate) type Entry<'a> = Option<SemaphorePermit<'a>>;

/// How long a message waits for a step that is not ready.
const READY_TIMEOUT: Duration = Duration::from_secs(5);

/// One kind of step. Only one that owns something, such as a process, needs more than `run`.
#[async_trait]
pub(crate) trait Runner: Send + Sync {
    /// Begins to get ready, without waiting for it. It is called once, before any message.
    fn start(&self) {}

    /// Gets ready for a command whose user is waiting, and so gives up at the first failure.
    async fn start_for_command(&self) -> Result<(), ProgramError> {
        Ok(())
    }

    /// Waits for up to `patience` until a message can run.
    async fn ready(&self, _patience: Duration) -> Result<(), Failure> {
        Ok(())
    }

    /// Waits until no message runs that has to be alone, or none at all if this one `is_alone`.
    async fn enter(&self, _is_alone: bool) -> Entry<'_> {
        None
    }

    async fn run(&self, job: Job) -> StepResult;

    /// Returns how long `run` can go on after the job's time is up, to find out why it is.
    fn overtime(&self) -> Duration {
        Duration::ZERO
    }

    /// Ends what `start` began. It is called after the last run, unless the process is killed.
    async fn stop(&self) {}
}

#[async_trait]
impl<F, Fut, T> Runner for F
where
    F: Fn(Job) -> Fut + Send + Sync,
    Fut: Future<Output = Result<T, Failure>> + Send,
    T: Into<Outcome>,
{
    async fn run(&self, job: Job) -> StepResult {
        self(job).await.map(Into::into)
    }
}

/// A step of any kind, with the time limits that apply to all.
#[derive(Clone)]
pub(crate) struct Step(pub(crate) Arc<dyn Runner>);

impl Step {
    pub(crate) fn new(runner: impl Runner + 'static) -> Self {
        Self(Arc::new(runner))
    }

    pub(crate) fn start(&self) {
        self.0.start();
    }

    pub(crate) async fn start_for_command(&self) -> Result<(), ProgramError> {
        self.0.start_for_command().await
    }

    /// Waits briefly, and for at most `limit`, until a message can run.
    pub(crate) async fn ready(&self, limit: Duration) -> Result<(), Failure> {
        self.0.ready(limit.min(READY_TIMEOUT)).await
    }

    /// Waits for at most `limit` until other messages let this one run.
    pub(crate) async fn enter(
        &self,
        is_alone: bool,
        limit: Duration,
    ) -> Result<Entry<'_>, Failure> {
        let entry = timeout(limit, self.0.enter(is_alone));
        entry.await.map_err(|_elapsed| {
            Failure::not_ready("messages are running one at a time, after a crash of the program")
        })
    }

    pub(crate) async fn stop(&self) {
        self.0.stop().await;
    }

    /// Runs one attempt inside the `step` span. A panic or a timeout becomes a retryable failure.
    pub(crate) async fn run(
        &self,
        mut job: Job,
        limit: Duration,
        process: &ProcessSpan,
    ) -> StepResult {
        job.traceparent = process.traceparent();
        // At this level, the span is enabled whenever any of the step's own events is.
        let span = process.in_scope(|| {
            tracing::error_span!(
                target: STEP_SPAN,
                "step",
                function = %LogValue(job.function()),
                id = %LogValue(job.id()),
                attempt = job.attempt(),
            )
        });
        let runner = Arc::clone(&self.0);
        let step = process.instrument(Box::pin(async move { runner.run(job).await }));
        // A separate task lets the timeout fire even if the step blocks its thread.
        let task = AbortOnDropHandle::new(tokio::spawn(step.instrument(span)));
        let result = match timeout(limit + self.0.overtime(), task).await {
            Ok(Ok(result)) => result,
            Ok(Err(join_error)) => {
                let panic = join_error.try_into_panic();
                let message = panic.as_deref().map_or("the step was cancelled", text_of);
                Err(Failure::retry("panic", message))
            }
            Err(_elapsed) => Err(Failure::timed_out(limit)),
        };
        result.map_err(Failure::without_url_secrets)
    }
}

fn text_of(panic: &(dyn Any + Send)) -> &str {
    if let Some(text) = panic.downcast_ref::<&str>() {
        text
    } else if let Some(text) = panic.downcast_ref::<String>() {
        text
    } else {
        "the step panicked"
    }
}

/// Logs only the location of a panic, because its message often quotes the payload. This also
/// covers tasks that a step has spawned. The message of a step's own panic goes into its history.
pub(crate) fn set_panic_hook() {
    std::panic::set_hook(Box::new(|panic| {
        let location = panic.location().map(ToString::to_string);
        tracing::warn!(parent: None, "panicked at {}", location.unwrap_or_default());
    }));
}
