//! The work done for a message: a user's Rust function, or the built-in [`http`] call.

mod failure;
pub(crate) mod http;
mod job;
mod outcome;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio_util::task::AbortOnDropHandle;

pub use self::failure::Failure;
pub use self::job::Job;
pub use self::outcome::Outcome;
pub(crate) use self::outcome::Progress;
use crate::util::time::HumanDuration;

/// Any step, with its types erased.
#[derive(Clone)]
pub(crate) struct Step(
    Arc<dyn Fn(Job) -> BoxFuture<'static, Result<Outcome, Failure>> + Send + Sync>,
);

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
            // The call is inside the future, so that a closure's own panic is caught too.
            Box::pin(async move { step(job).await.map(Into::into) })
        }))
    }

    pub(crate) fn call(&self, job: Job) -> BoxFuture<'static, Result<Outcome, Failure>> {
        (self.0)(job)
    }

    /// Runs one attempt. A panic or a timeout becomes a failure to retry.
    pub(crate) async fn run(&self, job: Job, timeout: Duration) -> Result<Outcome, Failure> {
        // A task of its own lets the timeout fire even if the step blocks its thread.
        let task = AbortOnDropHandle::new(tokio::spawn(self.call(job)));
        let ending = match tokio::time::timeout(timeout, task).await {
            Ok(Ok(ending)) => ending,
            Ok(Err(stopped)) => Err(Failure::retry(
                "panic",
                stopped
                    .try_into_panic()
                    .as_deref()
                    .map_or("the step was stopped", panic_message),
            )),
            Err(_) => Err(Failure::retry(
                "timeout",
                format!("the step did not finish in {}", HumanDuration(timeout)),
            )),
        };
        ending.map_err(Failure::without_url_secrets)
    }
}

fn panic_message(panic: &(dyn Any + Send)) -> &str {
    let owned = || panic.downcast_ref::<String>().map(String::as_str);
    panic
        .downcast_ref::<&str>()
        .copied()
        .or_else(owned)
        .unwrap_or("the step panicked")
}

/// Logs only where a panic happened, because its message often quotes the payload. That holds for
/// any task that a step has spawned too. A step's own message still goes into its history.
pub(crate) fn set_panic_hook() {
    std::panic::set_hook(Box::new(|panic| {
        tracing::warn!(
            "panicked at {}",
            panic
                .location()
                .map(ToString::to_string)
                .unwrap_or_default()
        );
    }));
}
