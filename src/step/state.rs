//! State that all of a step's messages share.

use super::Job;

/// Turns a function of `(state, job)` into a step, which gets a clone of `state` on each attempt.
///
/// Use it to share an HTTP client or a connection pool between messages. Those are cheap to clone.
/// Put anything else in an [`Arc`](std::sync::Arc). Both [`App`](crate::App) and
/// [`Harness`](crate::testing::Harness) accept the result.
///
/// ```
/// use std::sync::Arc;
/// use std::sync::atomic::{AtomicUsize, Ordering};
///
/// use requeue::{App, Failure, Job, with_state};
///
/// async fn count_bytes(total: Arc<AtomicUsize>, job: Job) -> Result<(), Failure> {
///     total.fetch_add(job.bytes().len(), Ordering::Relaxed);
///     Ok(())
/// }
///
/// let total = Arc::new(AtomicUsize::new(0));
/// let app = App::new().step("ProcessQueue", with_state(total, count_bytes));
/// ```
pub fn with_state<S, F, Fut>(state: S, step: F) -> impl Fn(Job) -> Fut
where
    S: Clone,
    F: Fn(S, Job) -> Fut,
{
    move |job| step(state.clone(), job)
}
