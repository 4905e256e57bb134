//! An ordered key's wake-up.

use std::future::pending;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Shift;
use crate::engine::{Engine, Report, with_storage_timeout};
use crate::envelope::{Key, ReleasedAs, WakeUp};
use crate::flow::{Backlog, Patience, RELIEF_TIME, Visitor};
use crate::storage::Result;

/// How long one wake-up starts steps for. It then leaves its place in the host to other keys, and
/// returns its log lines.
const RUN_TIME: Duration = Duration::from_secs(20);

/// A wake-up that has run this many messages is likely to end on time.
const BUSY: usize = 20;

/// The most messages that one wake-up releases for a key that is no longer ordered.
const MAX_RELEASED: usize = 1000;

impl Engine {
    /// Runs a key's messages, and adds their `reports`. `is_repeated` is whether this wake-up has been
    /// interrupted before.
    pub(in crate::engine) async fn wake_up_key(
        &self,
        key: &Key,
        wake_up: &WakeUp,
        is_repeated: bool,
        reports: &mut Vec<Report>,
    ) -> Result<()> {
        let (id, after) = (wake_up.id, wake_up.after);
        let Some(visit) = self.gate.visit(key, Visitor::WakeUp { id, after }) else {
            return Ok(());
        };
        let max_wait = self.max_wait(self.options.function_timeout);
        let end = Instant::now() + RUN_TIME.min(max_wait);
        let released_as = wake_up.released_as.or(Some(ReleasedAs::KeyBacklog));
        let mut shift = Shift::new(Patience::new(max_wait), released_as);
        let progress = AtomicUsize::new(0);
        let takes = |_: &_, count| {
            progress.store(count, Relaxed);
            count == 0 || (Instant::now() < end && !self.gate.is_closed())
        };
        // Otherwise, a busy key would stand idle until the host has found the next wake-up.
        let send_relief = async {
            sleep(RUN_TIME.saturating_sub(RELIEF_TIME * 3 / 4)).await;
            if progress.load(Relaxed) >= BUSY {
                let relief = WakeUp {
                    id: self.system.uuid(),
                    after: Some(id),
                    released_as: None,
                    failures: 0,
                    ..wake_up.clone()
                };
                let _ = self.store.send_wake_up(&relief, Duration::ZERO).await;
            }
            pending().await
        };
        let result = tokio::select! {
            biased;
            result = self.work_through(visit.repeated(is_repeated), &mut shift, takes) => result,
            never = send_relief => never,
        };
        reports.append(&mut shift.reports);
        result
    }
}

/// Puts the messages of a key that is no longer ordered, or no longer in this table, back on the
/// queue. Returns their number, and whether any are left.
pub(in crate::engine) async fn release_all(backlog: &Backlog, key: &Key) -> Result<(usize, bool)> {
    let (table, released) = (backlog.table(), AtomicUsize::new(0));
    let first = || with_storage_timeout(table.first(table.ordered(key).lane().rows()));
    let heads = Vec::from_iter(first().await?);
    let times = vec![backlog.now(); MAX_RELEASED];
    with_storage_timeout(backlog.release(&heads, &times, None, &released)).await?;
    Ok((released.into_inner(), first().await?.is_some()))
}
