//! Checks guarantee 7 for each lane of held messages throughout a run.
//!
//! The final audit alone would not do, because the daily sweep, `resume` and `giveUpAfter` would in
//! the end cover up a missing wake-up or a stuck probe.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::world::World;
use crate::envelope::KeyHash;
use crate::flow::{Control, ScopeState, WaitsFor};
use crate::messages::{HeldKey, Lane};
use crate::storage::{Cursor, Select};

const INTERVAL: Duration = Duration::from_secs(30 * 60);

/// The longest that held messages may make no progress. It allows for the longest Storage outages,
/// and for several crashes and delays in a row.
const MAX_STALL: Duration = Duration::from_secs(5 * 3600);

#[derive(Default)]
pub(super) struct WakeUpLog {
    /// The latest time at which a wake-up becomes visible, for the function and for each key.
    pub(super) latest_due: BTreeMap<Option<KeyHash>, Duration>,
    /// The rows of the messages that an invocation has reported as held.
    pub(super) held_keys: BTreeSet<HeldKey>,
    /// How often a wake-up was lost in a way that only the sweep or `resume` has to repair.
    losses: u64,
    repaired_losses: u64,
    /// The last time that a held message left each lane, or that none was expected to.
    last_progress: BTreeMap<Lane, Duration>,
}

impl WakeUpLog {
    pub(super) fn record_progress(&mut self, lane: Lane, now: Duration) {
        self.last_progress.insert(lane, now);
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

/// Returns the key whose wake-ups a lane needs, or `None` if it needs the function's.
pub(super) fn owner(lane: Lane) -> Option<KeyHash> {
    lane.key().filter(|&key| lane == Lane::Key(key))
}

pub(super) async fn watch(world: Arc<World>) {
    let store = world.reliable_store();
    let (Some(table), Some(control)) = (
        store.state_table(),
        Control::new("watchdog", &world.function().policy, &store, &world.system),
    ) else {
        return;
    };
    loop {
        sleep(INTERVAL).await;
        let (keys, _) = table.keys(Select::MAX_KEYS, Cursor::FIRST).await.unwrap();
        let mut stalling = BTreeSet::new();
        for rows in keys.chunk_by(|a, b| a.lane() == b.lane()) {
            let lane = rows[0].lane();
            let (first, _) = table.messages(1, lane.rows()).await.unwrap();
            let is_stopped = async |control: &Control| match control.state().await.unwrap() {
                ScopeState::Paused { .. } => true,
                ScopeState::BreakerOpen { next_probe_at, .. }
                | ScopeState::Throttled { next_probe_at, .. } => world.system.now() < next_probe_at,
                ScopeState::Running | ScopeState::RampingUp { .. } => false,
            };
            let is_waiting_by_design = match (lane, &first[0].envelope.header.key) {
                (Lane::Key(_), Some(key)) => is_stopped(&control.of_key(key)).await,
                (Lane::Ordered(_), Some(key)) => {
                    let waits_for = control.visit(key).waits_for().await.unwrap();
                    matches!(waits_for, Some(WaitsFor::Retry { until, .. }) if world.system.now() < until)
                        || is_stopped(&control.of_key(key)).await
                        || is_stopped(&control).await
                }
                _ => is_stopped(&control).await,
            };
            let log = &world.ledger.lock().wake_ups;
            // The row of an interrupted invocation is only a duplicate, and can wait for the sweep.
            let is_any_owed = rows.iter().any(|key| log.held_keys.contains(key));
            if is_any_owed && !is_waiting_by_design && log.losses <= log.repaired_losses {
                stalling.insert(lane);
            }
        }
        let last_progress = &mut world.ledger.lock().wake_ups.last_progress;
        last_progress.retain(|lane, _| stalling.contains(lane));
        for lane in stalling {
            let since = *last_progress.entry(lane).or_insert(world.elapsed());
            let stall = world.elapsed().saturating_sub(since);
            world.check(7, stall <= MAX_STALL, || {
                format!("the held messages in {lane:?} have not moved for {stall:?}")
            });
        }
    }
}
