//! The circumstances of one operation: its time limit, its stop button and its audience.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Default)]
pub(crate) struct ScanContext {
    deadline: Option<Instant>,
    stop: CancellationToken,
    progress: Option<Arc<dyn Fn(usize) + Send + Sync>>,
}

impl ScanContext {
    /// A run that is over, with everything shown again, after `limit`.
    pub(crate) fn within(limit: Duration) -> Self {
        Self {
            deadline: Instant::now().checked_add(limit),
            ..Self::default()
        }
    }

    /// A run with no time limit, which ends tidily when `stop` is cancelled.
    pub(crate) fn until(stop: CancellationToken) -> Self {
        Self {
            stop,
            ..Self::default()
        }
    }

    /// Tells `progress` how many more messages have been looked at.
    pub(crate) fn reporting(self, progress: impl Fn(usize) + Send + Sync + 'static) -> Self {
        Self {
            progress: Some(Arc::new(progress)),
            ..self
        }
    }

    /// The same run, with half of the time that is left.
    pub(super) fn first_half(&self) -> Self {
        Self {
            deadline: self.time_left().map(|left| Instant::now() + left / 2),
            ..self.clone()
        }
    }

    pub(super) fn advance(&self, messages: usize) {
        if let Some(progress) = &self.progress {
            progress(messages);
        }
    }

    pub(super) fn time_left(&self) -> Option<Duration> {
        self.deadline
            .map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// Whether to start nothing more, given the time that tidying up will take.
    pub(super) fn is_over(&self, cleanup_time: Duration) -> bool {
        self.stop.is_cancelled() || self.time_left().is_some_and(|left| left <= cleanup_time)
    }

    pub(super) async fn unless_over<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.stop.run_until_cancelled(self.in_time(work)).await?
    }

    pub(super) async fn in_time<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        match self.deadline {
            Some(deadline) => tokio::time::timeout_at(deadline, work).await.ok(),
            None => Some(work.await),
        }
    }
}
