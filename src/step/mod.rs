//! The work done for a message: a user's Rust function, or the built-in [`http`] call.

mod failure;
pub(crate) mod http;
mod job;
mod outcome;
mod signature;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio_util::task::AbortOnDropHandle;

pub use self::failure::Failure;
pub use self::job::Job;
pub use self::outcome::Outcome;
pub(crate) use self::outcome::Progress;
use crate::support::time::Brief;

tokio::task_local! {
    /// Set while a step runs.
    static IN_STEP: ();
}

/// Any step, with its types erased.
#[derive(Clone)]
pub(crate) struct Step(Arc<dyn Fn(Job) -> BoxFuture<'static, Result<Outcome, Failure>> + Send + Sync>);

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
        let task = AbortOnDropHandle::new(tokio::spawn(IN_STEP.scope((), self.call(job))));
        match tokio::time::timeout(timeout, task).await {
            Ok(Ok(ending)) => ending,
            Ok(Err(stopped)) => Err(Failure::retry(
                "panic",
                stopped.try_into_panic().as_deref().map_or("the step was stopped", panic_message),
            )),
            Err(_) => {
                Err(Failure::retry("timeout", format!("the step did not finish in {}", Brief(timeout))))
            }
        }
    }
}

fn panic_message(panic: &(dyn Any + Send)) -> &str {
    let owned = || panic.downcast_ref::<String>().map(String::as_str);
    panic.downcast_ref::<&str>().copied().or_else(owned).unwrap_or("the step panicked")
}

/// Keeps a step's panic message out of the log, because it often quotes the payload. The message
/// still goes into the envelope's history.
pub(crate) fn hush_panics() {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| match (IN_STEP.try_with(|()| ()), panic.location()) {
        (Ok(()), Some(location)) => tracing::warn!("a step panicked at {location}"),
        _ => usual(panic),
    }));
}
