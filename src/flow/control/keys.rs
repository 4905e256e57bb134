//! What operators need to know and to repair across all of a function's keys.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

use super::{Control, ScopeState};
use crate::envelope::{Key, KeyHash};
use crate::flow::backlog::Heads;
use crate::flow::state::State;
use crate::flow::{Visitor, WaitsFor};
use crate::messages::{HeldKey, Lane, Swept};
use crate::storage::{Cursor, Result, Select};

/// The most keys in a list.
const MAX_LISTED: usize = 1000;

/// The most keys that are counted, which limits the memory for a list.
const MAX_COUNTED: usize = 100_000;

const READS_AT_ONCE: usize = 32;

/// How long after its lease has ended a slot's row is deleted. It covers any difference in clocks.
const SLOT_GRACE: Duration = Duration::from_secs(3600);

/// The keys that are stopped or hold messages, worst first.
#[derive(Debug, Serialize)]
pub(crate) struct KeyList {
    pub(crate) keys: Vec<KeyStatus>,
    /// Whether every such key is listed, with all of its messages counted.
    pub(crate) complete: bool,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct KeyStatus {
    pub(crate) key: Key,
    #[serde(flatten)]
    pub(crate) state: ScopeState,
    pub(crate) held: usize,
    /// In calls a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) learned_rate: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) waits_for: Option<WaitsFor>,
}

/// What has been found out about one key.
#[derive(Default)]
struct Found {
    /// A row key has only the key's hash, so this can need another read.
    key: Option<Key>,
    lane: Option<Lane>,
    state: ScopeState,
    held: usize,
    learned_rate: Option<f64>,
    /// The id of its first message, if that is parked.
    parked: Option<String>,
}

impl Control {
    /// Lists the function's keys, as far as it can read their rows within `time_limit`.
    pub(crate) async fn keys(&self, time_limit: Duration) -> Result<KeyList> {
        self.backlog.state().read_strictly().await?;
        let mut found = BTreeMap::new();
        let search = timeout_at(Instant::now() + time_limit, self.find_keys(&mut found)).await;
        let complete = search.unwrap_or(Ok(false))? && found.len() <= MAX_LISTED;
        let mut found: Vec<_> = found.into_values().collect();
        found.sort_by_key(|it| (!it.state.is_stopped(), Reverse(it.held)));
        let worst = found.into_iter().take(MAX_LISTED);
        let statuses = stream::iter(worst).map(|it| self.name(it));
        let keys: Vec<_> = statuses.buffered(READS_AT_ONCE).try_collect().await?;
        let keys = keys.into_iter().flatten().collect();
        Ok(KeyList { keys, complete })
    }

    /// Returns about how many wake-ups are on the queue for keys, going by the function's state as it
    /// was last read.
    pub(crate) async fn count_wake_ups_for_keys(&self) -> Result<usize> {
        let now = self.backlog.now();
        let prune_at = self.backlog.state().cached().keys.prune_at;
        let Some(prune_at) = prune_at else {
            return Ok(0);
        };
        let (rows, _) = self.backlog.table().key_rows(&Cursor::FIRST).await?;
        let states = rows
            .iter()
            .filter_map(|it| State::parse_for_key(&it.text).ok());
        let live = states.filter(|it| it.live_wake_up(now).is_some());
        Ok(live.count() + usize::from(now < prune_at))
    }

    /// Sends a wake-up for each key that holds messages itself.
    pub(super) async fn wake_up_keys(&self) -> Result<()> {
        let mut heads = Heads::new(
            self.backlog.table(),
            [Lane::all_of_keys(), Lane::all_ordered()],
        );
        while let Some(page) = heads.next().await? {
            for heads in page.chunks(READS_AT_ONCE) {
                try_join_all(heads.iter().map(|head| self.wake_up_key(head))).await?;
            }
        }
        Ok(())
    }

    /// Deletes the rows of idle keys, and those of slots whose holders were killed.
    pub(crate) async fn prune(&self) -> Result<()> {
        self.backlog.prune_keys("").await?;
        let slots = self.backlog.table().slot_rows();
        slots.prune(self.backlog.now().minus(SLOT_GRACE)).await
    }

    /// Deletes the records that have expired, and starts on no more after `deadline`.
    pub(crate) async fn sweep_records(&self, deadline: Option<Instant>) -> Result<Swept> {
        self.backlog.sweep_records(deadline).await
    }

    async fn wake_up_key(&self, head: &HeldKey) -> Result<()> {
        let table = self.backlog.table();
        let mut next = Some(head.lane().rows());
        while let Some(from) = next {
            let page;
            (page, next) = table.messages(1, from).await?;
            for message in page {
                let key = message.envelope.header.key.as_ref();
                if let Some(key) = key.filter(|it| head.lane().key() == Some(it.hash())) {
                    return if head.is_ordered() {
                        self.wake_up_ordered(key).await
                    } else {
                        self.of_key(key).wake_up_scope().await
                    };
                }
                // The row is damaged, and does not say whose it is.
                (table.release(&message, Duration::ZERO, self.backlog.now())).await?;
            }
        }
        Ok(())
    }

    async fn wake_up_ordered(&self, key: &Key) -> Result<()> {
        if self.backlog.policy().order.is_some() {
            return self.visit_as(key, Visitor::Sweep).finish().await;
        }
        // The messages need not wait for one another any more.
        let table = self.backlog.table();
        let wake_up = table.ordered(key).new_wake_up();
        table.store().send_wake_up(&wake_up, Duration::ZERO).await
    }

    /// Returns whether it has counted every key.
    async fn find_keys(&self, found: &mut BTreeMap<KeyHash, Found>) -> Result<bool> {
        let table = self.backlog.table();
        let mut rates = BTreeMap::new();
        let mut next = Some(Cursor::FIRST);
        while let Some(from) = next.take_if(|_| found.len() + rates.len() < MAX_COUNTED) {
            let rows;
            (rows, next) = table.key_rows(&from).await?;
            for row in rows {
                let state = State::parse_for_key(&row.text).unwrap_or_default();
                let (policy, now) = (
                    self.backlog.policy().of_key(row.key.as_str()),
                    self.backlog.now(),
                );
                let (hash, rate) = (row.key.hash(), state.learned_rate(&policy, now));
                let known = Found {
                    key: Some(row.key),
                    state: ScopeState::new(&state, now),
                    learned_rate: rate.map(|it| it.rounded().per_second()),
                    parked: state.parked.map(|it| it.id),
                    ..Found::default()
                };
                if known.state.is_stopped() {
                    found.insert(hash, known);
                } else if known.state != ScopeState::Running || rate.is_some() {
                    rates.insert(hash, known);
                }
            }
        }
        let is_complete = next.is_none();
        let mut count = |hash, lane, key| {
            let entry = found.entry(hash);
            let known = entry.or_insert_with(|| rates.remove(&hash).unwrap_or_default());
            known.held += 1;
            known.lane = known.lane.max(lane);
            known.key = known.key.take().or(key);
            found.len() < MAX_COUNTED
        };

        let probes = table.probes();
        let mut next = Some(Cursor::after(&probes.listed_after()));
        while let Some(from) = next {
            let rows;
            (rows, next) = (probes.rows().query(Select::Rows(Select::MAX_ROWS), &from)).await?;
            for key in rows
                .into_iter()
                .filter_map(|it| table.parse(it).envelope.header.key)
            {
                count(key.hash(), None, Some(key));
            }
        }
        let mut next = Some(Cursor::after(&Lane::Unkeyed.end()));
        while let Some(from) = next {
            let rows;
            (rows, next) = table.keys(Select::MAX_KEYS, from).await?;
            for lane in rows.iter().filter(|it| !it.is_wake_up()).map(HeldKey::lane) {
                if lane
                    .key()
                    .is_some_and(|hash| !count(hash, Some(lane), None))
                {
                    return Ok(false);
                }
            }
        }
        Ok(is_complete)
    }

    /// Returns `None` if the key is known only by messages that have since been released.
    async fn name(&self, mut found: Found) -> Result<Option<KeyStatus>> {
        if let (None, Some(lane)) = (&found.key, found.lane) {
            found.key = self.backlog.table().key_of(lane).await?;
        }
        let Some(key) = found.key else {
            return Ok(None);
        };
        let waits_for = match (found.parked, found.lane) {
            (Some(id), _) => Some(WaitsFor::Parked { id }),
            (None, Some(Lane::Ordered(_))) => self.visit(&key).waits_for().await?,
            _ => None,
        };
        Ok(Some(KeyStatus {
            key,
            state: found.state,
            held: found.held,
            learned_rate: found.learned_rate,
            waits_for,
        }))
    }
}
