//! Checks guarantee 7 throughout a run.
//!
//! The final audit alone would not do, because the daily sweep, `resume` and `giveUpAfter` would in
//! the end cover up a missing wake-up or a stuck probe.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::world::World;
use crate::flow::{Control, FunctionState};
use crate::storage::{Cursor, Select};

const INTERVAL: Duration = Duration::from_secs(30 * 60);

/// The longest that held messages may make no progress. It allows for the longest Storage outages,
/// and for several crashes and delays in a row.
const MAX_STALL: Duration = Duration::from_secs(5 * 3600);

#[derive(Default)]
pub(super) struct WakeUpLog {
    /// The latest time at which any wake-up becomes visible.
    pub(super) latest_due: Duration,
    /// The rows of the messages that an invocation has reported as held.
    pub(super) held_keys: BTreeSet<String>,
    /// How often a wake-up was lost in a way that only the sweep or `resume` has to repair.
    losses: u64,
    repaired_losses: u64,
    /// The last time that a held message left the table, or that none was expected to.
    last_progress: Duration,
}

impl WakeUpLog {
    pub(super) fn record_progress(&mut self, now: Duration) {
        self.last_progress = now;
    }

    pub(super) fn record_loss(&mut self) {
        self.losses += 1;
    }

    pub(super) fn losses(&self) -> u64 {
        self.losses
    }

    /// Records the success of a sweep or a `resume`, which began after this many losses.
    pub(super) fn record_replaced(&mut self, losses: u64) {
        self.repaired_losses = losses.max(self.repaired_losses);
    }
}

pub(super) async fn watch(world: Arc<World>) {
    let store = world.reliable_store();
    let (Some(table), Some(control)) = (
        store.state_table(),
        Control::new("watchdog", &store, &world.system),
    ) else {
        return;
    };
    loop {
        sleep(INTERVAL).await;
        let (keys, _) = table.keys(Select::MAX_KEYS, Cursor::FIRST).await.unwrap();
        let is_waiting_by_design = keys.is_empty()
            || match control.state().await.unwrap() {
                FunctionState::Paused { .. } => true,
                FunctionState::BreakerOpen { next_probe_at, .. }
                | FunctionState::Throttled { next_probe_at, .. } => {
                    world.system.now() < next_probe_at
                }
                FunctionState::Running | FunctionState::RampingUp { .. } => false,
            };
        let log = &mut world.ledger.lock().wake_ups;
        // The row of an interrupted invocation is only a duplicate, and can wait for the sweep.
        let is_any_owed = keys.iter().any(|key| log.held_keys.contains(key.as_str()));
        if is_waiting_by_design || !is_any_owed || log.losses > log.repaired_losses {
            log.record_progress(world.elapsed());
        }
        let stall = world.elapsed().saturating_sub(log.last_progress);
        world.check(7, stall <= MAX_STALL, || {
            format!("{} held messages have not moved for {stall:?}", keys.len())
        });
    }
}
