//! The entry point of a user's program.

use std::fmt;

use axum::Router;

use crate::startup;
use crate::step::{Failure, Job, Outcome, Step, UserCode};
use crate::{cli, host};

/// A function app: its Rust steps, and every command of the `requeue` binary.
///
/// ```no_run
/// use requeue::{App, Failure, Job};
///
/// #[tokio::main]
/// async fn main() -> anyhow::Result<()> {
///     App::new().step("ProcessQueue", archive).run().await
/// }
///
/// async fn archive(job: Job) -> Result<(), Failure> {
///     std::fs::write("/mnt/share/latest.txt", job.bytes())?;
///     Ok(())
/// }
/// ```
#[derive(Default)]
#[must_use = "an app does nothing until it is run"]
pub struct App {
    code: UserCode,
}

impl App {
    /// Creates an app with no Rust steps. A function that has `http` in host.json needs none.
    ///
    /// ```
    /// let app = requeue::App::new();
    /// ```
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs `step` for each message of the queue function whose folder is named `function`. It
    /// replaces the function's HTTP step, if host.json configures one.
    ///
    /// The step returns `Ok(())`, an [`Outcome`] or a [`Failure`]. A panic or a timeout is a
    /// retryable failure. A timeout can cancel a step only at an `.await`, so move blocking work to
    /// [`tokio::task::spawn_blocking`]. To share state, use [`with_state`](crate::with_state).
    ///
    /// The step runs in a [`tracing`] span named `step`, with the fields `function`, `id` and
    /// `attempt`.
    ///
    /// ```
    /// # use requeue::{App, Job};
    /// let app = App::new().step("ProcessQueue", async |job: Job| {
    ///     tracing::info!(bytes = job.bytes().len(), "received");
    ///     Ok(())
    /// });
    /// ```
    pub fn step<F, Fut, T>(mut self, function: impl Into<String>, step: F) -> Self
    where
        F: Fn(Job) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, Failure>> + Send + 'static,
        T: Into<Outcome>,
    {
        self.code.steps.add(function.into(), Step::new(step));
        self
    }

    /// Serves the app's other functions. The host sends every function's requests to one handler,
    /// and `router` receives those that are not for requeue. A second call replaces the first.
    ///
    /// ```
    /// use axum::{Router, routing::get};
    ///
    /// let app = requeue::App::new().router(Router::new().route("/api/health", get("ok")));
    /// ```
    pub fn router(mut self, router: Router) -> Self {
        self.code.router = Some(router);
        self
    }

    /// Runs the command on the command line, such as `work` or `check`. If there is none, and the
    /// Functions host started the process, it serves the host.
    ///
    /// While steps run, it replaces the panic hook with one that logs only a panic's location,
    /// because a panic's message often quotes the payload. If your program has its own arguments
    /// or panic hook, use [`Self::serve`].
    ///
    /// ```no_run
    /// #[tokio::main]
    /// async fn main() -> anyhow::Result<()> {
    ///     requeue::App::new().run().await
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// A command that fails prints the cause, without a backtrace, and exits the process with
    /// status 1. An error is returned only if it cannot be printed.
    pub async fn run(self) -> anyhow::Result<()> {
        cli::main(self.code).await
    }

    /// Serves the Functions host until the future is dropped.
    ///
    /// Unlike [`Self::run`], it does not parse arguments, exit the process or replace the panic
    /// hook. Rust's default hook prints a panic's message, which may quote a payload. If the
    /// program has no `tracing` subscriber, it installs one that writes to standard output.
    ///
    /// It listens on the port in `FUNCTIONS_CUSTOMHANDLER_PORT`, and reads the function app from
    /// `FUNCTIONS_APP_ROOT_PATH`, or else from the current folder.
    ///
    /// ```no_run
    /// #[tokio::main]
    /// async fn main() -> anyhow::Result<()> {
    ///     match std::env::args().nth(1).as_deref() {
    ///         Some("migrate") => Ok(println!("the database is up to date")),
    ///         _ => requeue::App::new().serve().await,
    ///     }
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the configuration is invalid, or if the port is not set or cannot be used. It never
    /// returns `Ok`. Exit with a status other than 0 when serving ends: the host does not restart a
    /// handler that exits with 0, and moves every later message to the poison queue.
    pub async fn serve(self) -> anyhow::Result<()> {
        host::serve(startup::app_root(), self.code).await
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
