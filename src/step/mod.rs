//! The work that is done for a message: a user's Rust function, or the built-in [`http`] step.

mod failure;
pub(crate) mod http;
mod job;
mod outcome;
mod state;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

pub use self::failure::Failure;
pub use self::http::check_response;
pub use self::job::Job;
pub use self::outcome::Outcome;
pub(crate) use self::outcome::{INVALID_OUTPUT, Outputs, Progress, RETURN};
pub use self::state::with_state;
use crate::logging::{LogValue, STEP_SPAN};
use crate::telemetry::ProcessSpan;
use crate::util::time::HumanDuration;

pub(crate) type StepResult = Result<Outcome, Failure>;

/// A type-erased step.
#[derive(Clone)]
pub(crate) struct Step(Arc<dyn Fn(Job) -> BoxFuture<'static, StepResult> + Send + Sync>);

impl Step {
    pub(crate) fn new<F, Fut, T>(step: F) -> Self
    where
        F: Fn(Job) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, Failure>> + Send + 'static,
        T: Into<Outcome>,
    {
        let step = Arc::new(step);
        Self(Arc::new(move |job| {
            let step = Arc::clone(&step);
            // The call is inside the future, so that a panic in the closure itself is caught too.
            Box::pin(async move { step(job).await.map(Into::into) })
        }))
    }

    /// Runs one attempt inside the `step` span. A panic or a timeout becomes a retryable failure.
    pub(crate) async fn run(
        &self,
        mut job: Job,
        timeout: Duration,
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
        let step = process.instrument((self.0)(job)).instrument(span);
        // A separate task lets the timeout fire even if the step blocks its thread.
        let task = AbortOnDropHandle::new(tokio::spawn(step));
        let result = match tokio::time::timeout(timeout, task).await {
            Ok(Ok(result)) => result,
            Ok(Err(join_error)) => {
                let panic = join_error.try_into_panic();
                let message = panic.as_deref().map_or("the step was cancelled", text_of);
                Err(Failure::retry("panic", message))
            }
            Err(_elapsed) => {
                let message = format!("the step did not finish in {}", HumanDuration(timeout));
                Err(Failure::retry("timeout", message))
            }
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
