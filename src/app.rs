//! The entry point of a user's program.

use std::fmt;

use axum::Router;

use crate::startup::UserCode;
use crate::step::{Failure, Job, Outcome, Step};

/// A function app: its steps, and every command of the `requeue` binary.
///
/// A step can be a closure that holds shared state:
///
/// ```no_run
/// use requeue::{App, Job};
///
/// #[tokio::main]
/// async fn main() -> anyhow::Result<()> {
///     let client = reqwest::Client::new();
///     let notify = move |job: Job| {
///         let request = client.post("https://example.com/notify").body(job.bytes().to_vec());
///         async move {
///             request.send().await?.error_for_status()?;
///             Ok(())
///         }
///     };
///     App::new().step("ProcessQueue", notify).run().await
/// }
/// ```
#[derive(Default)]
#[must_use = "an app does nothing until it is run"]
pub struct App {
    code: UserCode,
}

impl App {
    /// An app with no Rust step. Functions that have `http` in host.json need none.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs `step` for each message of the queue function whose folder is named `function`, in
    /// place of any `http` that host.json gives it.
    ///
    /// The step returns `Ok(())`, an [`Outcome`] or a [`Failure`]. A panic or a timeout is a
    /// retry. A timeout can only stop a step at an `.await`, so move blocking work to
    /// [`tokio::task::spawn_blocking`].
    pub fn step<F, Fut, T>(mut self, function: impl Into<String>, step: F) -> Self
    where
        F: Fn(Job) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, Failure>> + Send + 'static,
        T: Into<Outcome>,
    {
        self.code.steps.add(function.into(), Step::new(step));
        self
    }

    /// Serves the app's other functions. The host sends every function to one handler, and
    /// `router` gets each request that is not requeue's, unchanged. A second call replaces the first.
    pub fn router(mut self, router: Router) -> Self {
        self.code.router = Some(router);
        self
    }

    /// Runs the command on the command line. With none, under the Functions host, it serves the host.
    ///
    /// # Errors
    ///
    /// A command that fails prints its cause and ends the process with status 1, so that the cause
    /// is not buried under a backtrace. An error is returned only if it cannot be printed.
    pub async fn run(self) -> anyhow::Result<()> {
        crate::cli::main(self.code).await
    }
}

impl fmt::Debug for App {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let functions: Vec<&str> = self.code.steps.names().collect();
        f.debug_struct("App")
            .field("steps", &functions)
            .finish_non_exhaustive()
    }
}
