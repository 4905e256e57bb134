//! How long the state table takes to answer. A slow table still works, so the time limits around it
//! grow with its latency.

use std::time::Duration;

use tokio::time::Instant;

/// The most latency that is allowed for, which keeps every time limit bounded.
const MAX: Duration = Duration::from_millis(2500);

#[derive(Default)]
pub(super) struct Latency {
    estimate: Duration,
    /// How long the latest answer took.
    latest: Option<Duration>,
}

impl Latency {
    /// Records an answer that has just come. A single slow one does not raise the estimate.
    pub(super) fn record(&mut self, sent_at: Instant) {
        let took = sent_at.elapsed();
        let previous = self.latest.replace(took);
        self.estimate = previous.map_or(took, |it| it.min(took)).min(MAX);
    }

    pub(super) fn estimate(&self) -> Duration {
        self.estimate
    }
}
