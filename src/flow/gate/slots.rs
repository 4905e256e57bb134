//! `concurrencyLimit`. Each slot is a lease in the table, which outlasts the step's timeout.
//!
//! Unlike the other limits, this one has no fallback: without the table, no slot is taken.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep_until, timeout};
use uuid::Uuid;

use super::{Patience, Rejection};
use crate::flow::Term;
use crate::flow::state::{Access, SharedState};
use crate::messages::{SlotRow, SlotRows};

/// How long a slot that is no longer needed is offered to this process's waiting messages. Passing
/// it on needs no call to the table.
const OFFER_TIME: Duration = Duration::from_millis(50);

/// How long a process presumes that messages are still waiting, or that all slots are still taken.
const MEMORY: Duration = Duration::from_secs(1);

/// While messages are held, it presumes the latter for this long for each slot, so that many
/// processes together do not read more rows than a partition takes.
const MEMORY_PER_SLOT: Duration = Duration::from_millis(100);

/// The time between two reads of the slots while a message waits. It grows while none is free, and
/// is long enough for the partition to take the rows.
const FIRST_POLL: Duration = Duration::from_millis(50);
const MAX_POLL: Duration = Duration::from_secs(1);
const POLL_PER_SLOT: Duration = Duration::from_millis(2);

/// How long the free slots that a read has found are worth a try.
const MAX_AGE: Duration = Duration::from_millis(250);

/// The most free slots that a message tries for after a read, if it does not wait.
const MAX_RACES: usize = 8;

pub(super) struct Slots {
    limit: u16,
    /// The step's timeout.
    timeout: Duration,
    rows: SlotRows,
    state: Arc<SharedState>,
    local: Mutex<Local>,
    offered: Notify,
    /// Held during each read, so that a burst of messages shares one.
    reading: tokio::sync::Mutex<()>,
    /// The time between reads. It is held by the message that has waited longest.
    polling: tokio::sync::Mutex<Duration>,
}

#[derive(Default)]
struct Local {
    /// Each sender is dropped when its lease is taken.
    offers: VecDeque<(Lease, oneshot::Sender<()>)>,
    last_wait: Option<Instant>,
    /// When the latest read ended, and the free slots in it that no message has tried yet.
    last_read: Option<Instant>,
    free: Vec<SlotRow>,
    /// Whether that read found none, and this process has freed none since.
    is_full: bool,
}

/// A slot. If it is dropped instead of passed to [`Slots::free`], it stays taken until it expires.
pub(super) struct Lease {
    row: SlotRow,
    term: Term,
}

enum Chance {
    Offered(Lease),
    Free(SlotRow),
}

impl Slots {
    pub(super) fn new(
        limit: u16,
        timeout: Duration,
        rows: SlotRows,
        state: Arc<SharedState>,
    ) -> Self {
        Self {
            limit,
            timeout,
            rows,
            state,
            local: Mutex::default(),
            offered: Notify::new(),
            reading: tokio::sync::Mutex::default(),
            polling: tokio::sync::Mutex::default(),
        }
    }

    /// Takes a slot if one is free now. It tries a random one, which is one call, and only then
    /// reads them all.
    pub(super) async fn take(&self) -> Result<Lease, Rejection> {
        self.state.set_clock().await.ok_or(Rejection::NoTable)?;
        let holder = self.state.system().uuid();
        let number = u16::try_from(holder.as_u128() % u128::from(self.limit)).unwrap_or_default();
        if let Some(lease) = self.lease(&self.rows.vacant(number), holder).await? {
            return Ok(lease);
        }
        let function = self.state.parent().unwrap_or(&self.state);
        let has_backlog = function.cached().live_wake_up(function.now()).is_some();
        let memory = MEMORY.max(MEMORY_PER_SLOT * u32::from(self.limit) * u32::from(has_backlog));
        let is_full = {
            let local = self.local.lock();
            local.is_full && local.last_read.is_some_and(|time| time.elapsed() < memory)
        };
        for _ in 0..MAX_RACES * usize::from(!is_full) {
            let Some(slot) = self.next_free(holder).await? else {
                break;
            };
            if let Some(lease) = self.lease(&slot, holder).await? {
                return Ok(lease);
            }
        }
        Err(Rejection::ConcurrencyLimit)
    }

    /// Waits for a slot, in line with this process's other messages.
    pub(super) async fn wait(&self, patience: Patience<'_>) -> Result<Lease, Rejection> {
        self.state.set_clock().await.ok_or(Rejection::NoTable)?;
        let holder = self.state.system().uuid();
        loop {
            // Only this part can be interrupted, because an interrupted write could leave a lease.
            let chance = patience.wait_for(self.next_chance(holder)).await;
            let lease = match chance.ok_or(Rejection::ConcurrencyLimit)?? {
                Chance::Offered(lease) => Some(lease),
                Chance::Free(slot) => self.lease(&slot, holder).await?,
            };
            if let Some(lease) = lease {
                return Ok(lease);
            }
        }
    }

    /// Makes sure that a step which starts now ends well before its lease does.
    pub(super) async fn confirm(&self, lease: &mut Lease) -> Result<(), Rejection> {
        let is_usable = |lease: &Lease| lease.term.is_usable(self.state.system());
        if !is_usable(lease) {
            let renewed = self.lease(&lease.row, lease.row.holder).await?;
            *lease = renewed.ok_or(Rejection::ConcurrencyLimit)?;
        }
        is_usable(lease).then_some(()).ok_or(Rejection::NoTable)
    }

    /// Passes a slot on, or deletes its row. If that fails, the lease expires.
    pub(super) async fn free(&self, lease: Lease) {
        if let Some(lease) = self.offer(lease).await {
            // Another call's failure is no reason to leave a slot taken for the whole timeout.
            let delete = || self.state.link().within_timeout(self.rows.free(&lease.row));
            let start = Instant::now();
            if delete().await.is_err() && start.elapsed() < MEMORY {
                let _ = delete().await;
            }
            self.local.lock().is_full = false;
        }
    }

    pub(super) async fn count_free(&self) -> usize {
        (self.read_free(Uuid::max()).await).map_or(0, |free| free.len())
    }

    /// Returns the lease, unless a waiting message has taken it.
    async fn offer(&self, lease: Lease) -> Option<Lease> {
        if self.polling.try_lock().is_ok() && !is_recent(self.local.lock().last_wait) {
            return Some(lease);
        }
        let (holder, (sender, taken)) = (lease.row.holder, oneshot::channel());
        self.local.lock().offers.push_back((lease, sender));
        self.offered.notify_one();
        let _ = timeout(OFFER_TIME, taken).await;
        let offers = &mut self.local.lock().offers;
        let index = offers.iter().position(|(it, _)| it.row.holder == holder)?;
        offers.remove(index).map(|(lease, _)| lease)
    }

    async fn next_chance(&self, holder: Uuid) -> Result<Chance, Rejection> {
        let mut interval = self.polling.lock().await;
        loop {
            let last_read = {
                let mut local = self.local.lock();
                local.last_wait = Some(Instant::now());
                if let Some((lease, _taken)) = local.offers.pop_front() {
                    return Ok(Chance::Offered(lease));
                }
                if let Some(slot) = local.pop_free() {
                    return Ok(Chance::Free(slot));
                }
                local.last_read
            };
            tokio::select! {
                biased;
                () = self.offered.notified() => continue,
                () = sleep_until(last_read.map_or_else(Instant::now, |it| it + *interval)) => {}
            }
            let slot = self.next_free(holder).await?;
            let goes_on = slot.is_none() && last_read.is_some_and(|it| it.elapsed() < 2 * MAX_POLL);
            let grown = (*interval * 3 / 2).min(MAX_POLL) * u32::from(goes_on);
            *interval = grown.max(FIRST_POLL).max(POLL_PER_SLOT * self.limit.into());
            if let Some(slot) = slot {
                return Ok(Chance::Free(slot));
            }
        }
    }

    /// Returns a slot that was free at a recent read, or else at a new one.
    async fn next_free(&self, holder: Uuid) -> Result<Option<SlotRow>, Rejection> {
        let asked_at = Some(Instant::now());
        let _reading = self.reading.lock().await;
        {
            let mut local = self.local.lock();
            let slot = local.pop_free();
            if slot.is_some() || local.last_read > asked_at {
                return Ok(slot);
            }
        }
        let free = self.read_free(holder).await?;
        let mut local = self.local.lock();
        (local.last_read, local.is_full) = (Some(Instant::now()), free.is_empty());
        local.free = free;
        Ok(local.free.pop())
    }

    /// Returns the free slots in a random order. It includes one that `holder` has, as the last,
    /// because a write whose response was lost is repeated, and then loses the race to itself.
    async fn read_free(&self, holder: Uuid) -> Result<Vec<SlotRow>, Rejection> {
        let (state, read) = (&self.state, self.rows.read(self.limit));
        let slots = state.link().call(Access::Read, read).await;
        let mut slots = slots.ok_or(Rejection::NoTable)?;
        slots.retain(|slot| slot.until < state.now() || slot.holder == holder);
        fastrand::Rng::with_seed(holder.as_u64_pair().1).shuffle(&mut slots);
        slots.sort_by_key(|slot| slot.holder == holder);
        Ok(slots)
    }

    /// Returns `None` if someone else has changed the slot.
    async fn lease(&self, slot: &SlotRow, holder: Uuid) -> Result<Option<Lease>, Rejection> {
        let term = Term::new(&self.state, self.timeout);
        let write = self.rows.lease(slot, holder, term.until);
        let row = self.state.link().call(Access::Write, write).await;
        Ok((row.ok_or(Rejection::NoTable)?).map(|row| Lease { row, term }))
    }
}

impl Local {
    fn pop_free(&mut self) -> Option<SlotRow> {
        let is_fresh = self.last_read.is_some_and(|time| time.elapsed() < MAX_AGE);
        self.free.pop().filter(|_| is_fresh)
    }
}

fn is_recent(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time.elapsed() < MEMORY)
}
