//! How long a message can wait at the gate.

use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

#[derive(Clone, Copy)]
pub(crate) struct Patience<'a> {
    start: Instant,
    limit: Duration,
    /// Set for a message that is still held, and that a wake-up wants to run.
    pub(super) line: Option<&'a Line>,
}

/// The held messages that one wake-up has at the gate. Each key has the same number of places in
/// it, so the keys take turns.
pub(crate) struct Line {
    /// One permit for each message that may ask for the function's slot and turn. They are few, so
    /// that a new message does not find all turns reserved.
    pub(super) front: Semaphore,
    pub(crate) closed: CancellationToken,
}

impl Line {
    pub(crate) fn new(width: usize) -> Self {
        Self {
            front: Semaphore::new(width),
            closed: CancellationToken::new(),
        }
    }
}

impl<'a> Patience<'a> {
    pub(crate) fn new(limit: Duration) -> Self {
        Self {
            start: Instant::now(),
            limit,
            line: None,
        }
    }

    /// Returns the patience of a message that waits until `line` is closed, or for `limit`.
    pub(crate) fn in_line(line: &'a Line, limit: Duration) -> Self {
        Self {
            line: Some(line),
            ..Self::new(limit)
        }
    }

    pub(crate) fn is_in_line(self) -> bool {
        self.line.is_some()
    }

    pub(crate) fn time_left(self) -> Duration {
        self.limit.saturating_sub(self.start.elapsed())
    }

    pub(crate) fn at_most(self, limit: Duration) -> Self {
        Self {
            line: self.line,
            ..Self::new(self.time_left().min(limit))
        }
    }

    /// Returns `None` if patience runs out first.
    pub(crate) async fn wait_for<T>(self, future: impl Future<Output = T>) -> Option<T> {
        let future = timeout(self.time_left(), future);
        match self.line {
            Some(line) => line.closed.run_until_cancelled(future).await?.ok(),
            None => future.await.ok(),
        }
    }
}
