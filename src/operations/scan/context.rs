//! An operation's time limit and cancellation token, and what it reports beside its result.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Default)]
pub(crate) struct ScanContext {
    deadline: Option<Instant>,
    stop: CancellationToken,
    progress: Option<Arc<dyn Fn(usize) + Send + Sync>>,
    wants_refs: bool,
}

impl ScanContext {
    /// Returns a context whose operation ends within `limit`, including the time that it takes to
    /// make the messages that it received visible again.
    pub(crate) fn within(limit: Duration) -> Self {
        Self {
            deadline: Instant::now().checked_add(limit),
            ..Self::default()
        }
    }

    /// Returns a context with no time limit, whose operation ends cleanly when `stop` is cancelled.
    pub(crate) fn until(stop: CancellationToken) -> Self {
        Self {
            stop,
            ..Self::default()
        }
    }

    /// Adds a callback that receives the number of messages scanned since its last call.
    pub(crate) fn with_progress(self, progress: impl Fn(usize) + Send + Sync + 'static) -> Self {
        Self {
            progress: Some(Arc::new(progress)),
            ..self
        }
    }

    /// Makes a change return the references of its messages.
    pub(crate) fn with_refs(self, wants_refs: bool) -> Self {
        Self { wants_refs, ..self }
    }

    pub(crate) fn wants_refs(&self) -> bool {
        self.wants_refs
    }

    /// Returns a context for a step of this operation, which has half of the remaining time.
    pub(crate) fn with_half_the_time(&self) -> Self {
        Self {
            deadline: self.time_left().map(|left| Instant::now() + left / 2),
            wants_refs: false,
            ..self.clone()
        }
    }

    pub(crate) fn report_progress(&self, messages: usize) {
        if let Some(progress) = &self.progress {
            progress(messages);
        }
    }

    pub(crate) fn time_left(&self) -> Option<Duration> {
        self.deadline
            .map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// Returns whether to stop starting new work, given the time that cleaning up will take.
    pub(crate) fn should_stop(&self, cleanup_time: Duration) -> bool {
        self.stop.is_cancelled() || self.time_left().is_some_and(|left| left <= cleanup_time)
    }

    /// Runs `work`, and returns `None` if cancellation or the deadline comes first.
    pub(crate) async fn run_until_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.stop
            .run_until_cancelled(self.run_until_deadline(work))
            .await?
    }

    /// Runs `work`, and returns `None` if the deadline comes first. It ignores cancellation.
    pub(crate) async fn run_until_deadline<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        match self.deadline {
            Some(deadline) => tokio::time::timeout_at(deadline, work).await.ok(),
            None => Some(work.await),
        }
    }
}
