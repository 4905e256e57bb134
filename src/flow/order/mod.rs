//! Keeps each key's messages in order.
//!
//! Every message gets a row in its key's ordered lane, and keeps it until it is done or parked. The
//! key's [`state`] has a lease, whose holder runs the message whose [`turn`] it is. The queue carries
//! only the key's wake-ups, so losing one delays the key and loses nothing.
//!
//! Whoever adds or changes a row then pays the key a [`Visit`], and so does each wake-up. A visit
//! does what is due, or sees to it that a wake-up will. Nothing is stranded, because of three rules:
//!
//! 1. A visit ends only when the key has no messages, or a wake-up is known to come in time.
//! 2. After it has changed the state, it looks at the rows again, because others have relied on the
//!    state as it was.
//! 3. It names a wake-up in the state first, and then sends it. So a visit that follows an
//!    interrupted one believes no such name.

mod gap;
mod leave;
mod operator;
mod parked;
mod state;
mod turn;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use uuid::Uuid;

use self::leave::Need;
pub(super) use self::parked::ParkedFirst;
use self::state::{Lease, Next, OrderState};
use self::turn::Turn;
pub(crate) use self::turn::WaitsFor;
use super::state::{Access, Unreadable};
use super::{Backlog, Level, Term};
use crate::envelope::{Digest, Envelope, Header, Key, Position};
use crate::messages::{Delay, HeldKey, HeldMessage, OrderedRows, StateRow};
use crate::policy::Sequence;
use crate::storage::{ETag, Result, StorageError};
use crate::text::ascii_json;
use crate::time::Time;

/// How long an idle key's last sequence number is kept.
const MEMORY: Duration = Duration::from_hours(30 * 24);

/// How long a message is left to an operator who is cancelling it, before the next look.
const CANCELLATION_WAIT: Duration = Duration::from_secs(10);

/// How long a wake-up waits for the lease of the one that it takes over from, and how often it looks.
pub(crate) const RELIEF_TIME: Duration = Duration::from_secs(4);
const RELIEF_POLL: Duration = Duration::from_millis(100);

/// How often in a row a visit can find that someone else has changed the state.
const MAX_RACES: u32 = 16;

/// Who visits a key.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Visitor {
    /// A delivery that brings a message. The digest stands for the delivery, if that has its own id.
    Delivery(Option<Digest>),
    /// The key's wake-up, and the one that it takes over from.
    WakeUp {
        id: Uuid,
        after: Option<Uuid>,
    },
    /// The function's wake-up, which has found the key's wake-up held in this row.
    Runner(HeldKey),
    Operator,
    /// It replaces any wake-up on the queue, which may have been cleared.
    Sweep,
}

/// A message that a visitor has to run, park or drop.
pub(crate) struct Due {
    pub(crate) message: HeldMessage,
    /// Whether it has no turn, and only has to leave the table.
    pub(crate) is_passed: bool,
}

pub(crate) struct Visit {
    function: Arc<Backlog>,
    key: Arc<Backlog>,
    rows: OrderedRows,
    row: StateRow,
    visitor: Visitor,
    /// Identifies this visit's lease.
    id: Uuid,
    /// Whether an earlier visit may have named a wake-up that it never sent.
    has_doubts: bool,
    /// The state with this visit's changes.
    state: OrderState,
    /// The state as it is in the table. It is `None` if that has to be read.
    stored: Option<(OrderState, Option<ETag>)>,
    /// Whether the key's pause has been read since the state was.
    knows_pause: bool,
    /// The receipt of a success that is not stored yet.
    receipt: Option<Digest>,
    /// The lowest row, if it was read while the previous one was being deleted.
    read_ahead: Option<HeldMessage>,
    /// Whether this visit has sent a wake-up.
    has_left: bool,
    /// The held wake-ups that the state no longer names.
    obsolete: BTreeSet<HeldKey>,
    lost_races: u32,
}

impl Visit {
    /// `scope` is the backlog that `key` has for itself.
    pub(super) fn new(
        function: Arc<Backlog>,
        scope: Arc<Backlog>,
        key: &Key,
        visitor: Visitor,
    ) -> Self {
        Self {
            rows: function.table().ordered(key),
            row: function.table().records().order_row(key),
            id: function.state().system().uuid(),
            has_doubts: false,
            state: OrderState::default(),
            stored: None,
            knows_pause: false,
            receipt: None,
            read_ahead: None,
            has_left: false,
            obsolete: BTreeSet::new(),
            lost_races: 0,
            function,
            key: scope,
            visitor,
        }
    }

    /// Tells the visit that the same visitor was interrupted before.
    pub(crate) fn repeated(mut self, is_repeated: bool) -> Self {
        self.has_doubts = is_repeated;
        self
    }

    pub(crate) fn key(&self) -> &Key {
        self.rows.key()
    }

    pub(crate) fn now(&self) -> Time {
        self.function.now()
    }

    /// Adds a message's row, and returns its key. The position is found unless there is a `number`.
    ///
    /// `None` means that the table could not be reached, which has raised an alert.
    pub(crate) async fn add(
        &mut self,
        mut envelope: Envelope,
        number: Option<Position>,
    ) -> Option<HeldKey> {
        let (function, header) = (Arc::clone(&self.function), &mut envelope.header);
        let find_position = async {
            if let Some(row) = self.row_of_this_delivery().await? {
                return Ok(Err(row));
            }
            if header.replays > 0 && self.key.awaits(header).await? {
                return Ok(Ok(Position::Front));
            }
            let position = match (number, header.position) {
                (Some(position), _) | (None, Some(position @ Position::Arrival(_))) => position,
                _ => self.rows.count_arrival().await?,
            };
            Ok(Ok(*header.position.insert(position)))
        };
        let link = function.state().link();
        let position = match link.call(Access::Write, find_position).await? {
            Ok(position) => position,
            Err(row) => return Some(row),
        };
        let row = self.rows.new_row(&envelope, position).await.ok()?;
        link.call(Access::Write, function.table().hold(&row))
            .await?;
        // The state has to be read after the row is written.
        self.stored = None;
        Some(HeldKey(row.key))
    }

    /// Returns the message that is due, if the visitor `takes` it. Otherwise, the visit is over.
    pub(crate) async fn next(
        &mut self,
        takes: impl Fn(&HeldMessage) -> bool,
    ) -> Result<Option<Due>> {
        let start = Instant::now();
        loop {
            self.read().await?;
            let need = match self.others_lease() {
                Some(lease) if self.can_rely_on(lease) => return Ok(None),
                Some(lease) if self.relieves(lease) && start.elapsed() < RELIEF_TIME => {
                    sleep(RELIEF_POLL).await;
                    self.stored = None;
                    continue;
                }
                Some(lease) => Need::StandBy(lease),
                None => match self.look(&takes).await? {
                    Ok(due) => return Ok(Some(due)),
                    Err(need) => need,
                },
            };
            if self.leave(need).await? {
                return Ok(None);
            }
        }
    }

    /// Takes the lease, and then the message. Returns `None` if someone else has changed either.
    pub(crate) async fn start(&mut self, due: &mut Due) -> Result<Option<Term>> {
        let term = Term::new(self.function.state(), self.function.policy().timeout);
        let (wake_up, delivery) = match self.visitor {
            Visitor::WakeUp { id, .. } => (Some(id), None),
            Visitor::Delivery(delivery) => (None, delivery),
            _ => (None, None),
        };
        self.state.lease = Some(Lease {
            holder: self.id,
            until: term.until,
            wake_up,
        });
        self.state.next.take_if(|_| wake_up.is_some());
        let missing = self.state.gap.map(|gap| gap.number);
        if !due.is_passed {
            self.state.advance_to(&due.message.key, delivery);
        }
        if !self.save().await? || !self.rows.claim(&mut due.message, self.now()).await? {
            return Ok(None);
        }
        self.lost_races = 0;
        if let Some((missing, next)) = missing.zip(self.state.last).filter(|(it, next)| it < next) {
            tracing::warn!(
                "gap skipped {} missing={missing} next={next}",
                self.key.state()
            );
        }
        Ok(Some(term))
    }

    /// Returns whether the message with this receipt is among the latest that were done.
    pub(crate) fn has_done(&self, receipt: Digest) -> bool {
        self.state.done.contains(&receipt)
    }

    /// Deletes the row of a message that is done.
    pub(crate) async fn complete(&mut self, due: &Due, receipt: Option<Digest>) -> Result<()> {
        self.receipt = receipt;
        receipt
            .into_iter()
            .for_each(|it| self.state.remember_done(it));
        self.remove(due).await
    }

    /// Deletes the row of a message that is now in the poison store, after pausing the key for it.
    pub(crate) async fn parked(&mut self, due: &Due, header: &Header) -> Result<()> {
        if !due.is_passed {
            self.key.pause_for(header).await?;
        }
        self.remove(due).await
    }

    /// Stores a message that stays, with the wait for its next attempt if it has one.
    pub(crate) async fn keep(
        &self,
        due: &Due,
        envelope: &Envelope,
        delay: Option<Delay>,
    ) -> Result<()> {
        let mut envelope = envelope.clone();
        envelope.header.released_as = None;
        self.rows
            .rewrite(&due.message, &envelope, delay)
            .await
            .map(drop)
    }

    async fn remove(&mut self, due: &Due) -> Result<()> {
        let Due { message, .. } = due;
        let (is_removed, next) = tokio::join!(
            self.rows.remove(message),
            self.rows.lowest(Some(&message.key))
        );
        if is_removed? {
            self.state.current.take_if(|it| it.row == message.key);
            self.read_ahead = next.ok().flatten();
        }
        Ok(())
    }

    /// Returns the row that an interrupted delivery of the same message has added and started.
    async fn row_of_this_delivery(&mut self) -> Result<Option<HeldKey>> {
        let Visitor::Delivery(own @ Some(_)) = self.visitor else {
            return Ok(None);
        };
        if !self.has_doubts {
            return Ok(None);
        }
        self.read().await?;
        match self.state.current.as_ref().filter(|it| it.delivery == own) {
            Some(current) => Ok(self
                .function
                .table()
                .read(&current.row)
                .await?
                .map(|it| it.key)),
            None => Ok(None),
        }
    }

    /// Returns the message that the visitor is to take, or else what the key needs.
    async fn look(&mut self, takes: impl Fn(&HeldMessage) -> bool) -> Result<Result<Due, Need>> {
        let lowest = match self.read_ahead.take() {
            None => self.rows.lowest(None).await?,
            known => known,
        };
        if let Some(replay) = lowest.as_ref().map(|it| &it.envelope.header)
            && replay.replays > 0
            && self.key.awaits(replay).await?
        {
            self.key
                .end_pause_if(|it| it.is_replayed_as(replay))
                .await?;
            self.has_doubts = true;
        }
        let (message, is_passed) = match self.turn(lowest).await? {
            Turn::Nobody => return Ok(Err(Need::Nothing)),
            Turn::Gap(gap) => {
                self.state.gap = Some(gap);
                let at = self
                    .sequence()
                    .map_or(self.now(), |it| gap.next_count_at(it));
                return Ok(Err(match self.paused_by().await? {
                    Some(level) => Need::Gate(level, Box::new(self.stand_in())),
                    None => Need::At(at),
                }));
            }
            Turn::First(message) => (message, false),
            Turn::Passed(message) => (message, true),
        };
        let (now, is_cancelled) = (self.now(), message.envelope.header.cancelled);
        let due_at = message.delay.as_ref().map(|it| it.due_at);
        Ok(Err(
            if is_cancelled && !self.function.table().can_take(&message, now) {
                Need::At(now.plus(CANCELLATION_WAIT))
            } else if let Some(at) = due_at.filter(|&at| now < at && !is_cancelled) {
                Need::At(at)
            } else if !takes(&message) {
                Need::Soon
            } else if !is_passed && !is_cancelled && self.paused_by().await? == Some(Level::Key) {
                Need::Gate(Level::Key, Box::new(self.stand_in()))
            } else {
                return Ok(Ok(Due { message, is_passed }));
            },
        ))
    }

    async fn turn(&mut self, lowest: Option<HeldMessage>) -> Result<Turn> {
        let current = match (&self.state.current, &lowest) {
            (Some(current), Some(lowest)) if current.row == lowest.key => Some(lowest.clone()),
            (Some(current), Some(_)) => self.function.table().read(&current.row).await?,
            _ => None,
        };
        Ok(Turn::new(
            &self.state,
            lowest,
            current,
            self.sequence(),
            self.now(),
        ))
    }

    /// The key's pause is read after its rows, so that no message can pass one that was just parked.
    async fn paused_by(&mut self) -> Result<Option<Level>> {
        if !self.knows_pause {
            self.key.state().read_strictly().await?;
            self.knows_pause = true;
        }
        let function = self.function.state().current().await;
        let states = [
            (Level::Key, self.key.state().cached()),
            (Level::Function, function),
        ];
        let mut paused = states
            .into_iter()
            .filter(|(_, it)| it.pause_at(self.now()).is_some());
        Ok(paused.next().map(|(level, _)| level))
    }

    fn stand_in(&self) -> Header {
        Header {
            key: Some(self.key().clone()),
            first_attempt_at: Some(self.function.state().system().now()),
            ..Header::default()
        }
    }

    fn sequence(&self) -> Option<Sequence> {
        self.function.policy().sequence()
    }

    fn others_lease(&self) -> Option<Lease> {
        (self.state.lease).filter(|it| it.holder != self.id && self.now() < it.until)
    }

    /// Another wake-up goes on with the key itself, even if it is killed.
    fn can_rely_on(&self, lease: Lease) -> bool {
        let own = match self.visitor {
            Visitor::WakeUp { id, after } => [Some(id), after],
            _ => [None, None],
        };
        lease.wake_up.is_some() && !own.contains(&lease.wake_up)
    }

    fn relieves(&self, lease: Lease) -> bool {
        matches!(self.visitor, Visitor::WakeUp { after: after @ Some(_), .. } if after == lease.wake_up)
    }

    /// Reads the state, unless this visit knows it.
    async fn read(&mut self) -> Result<()> {
        if self.stored.is_some() {
            return Ok(());
        }
        if self.lost_races > MAX_RACES {
            return Err(self.error("other instances kept changing it"));
        }
        let no_clock = || self.error("the table could not be reached");
        self.function
            .state()
            .set_clock()
            .await
            .ok_or_else(no_clock)?;
        let stored = self.fetch().await?;
        (self.state, self.stored) = (stored.0.clone(), Some(stored));
        self.knows_pause = false;
        self.receipt
            .into_iter()
            .for_each(|it| self.state.remember_done(it));
        let own = match &self.visitor {
            Visitor::WakeUp { id, .. } => *id,
            Visitor::Runner(row) => {
                // A visit deletes a held wake-up that it has replaced, unless it is interrupted.
                self.has_doubts |= self.state.held_wake_up() != Some(row);
                return Ok(());
            }
            _ => return Ok(()),
        };
        let is_own = |next: &mut Next| match next {
            Next::Queued { id, .. } => *id == own,
            Next::Held(_) => true,
        };
        if self.state.next.take_if(is_own).is_some() || self.has_doubts {
            self.count_gap().await?;
        }
        Ok(())
    }

    async fn count_gap(&mut self) -> Result<()> {
        let Some((mut gap, sequence)) = self.state.gap.zip(self.sequence()) else {
            return Ok(());
        };
        self.key.state().read_strictly().await?;
        let excused = match self.has_doubts {
            true => Duration::MAX,
            false => self.key.paused_since(gap.counted_at).await,
        };
        gap.count(sequence, excused, self.now());
        self.state.gap = Some(gap);
        Ok(())
    }

    async fn fetch(&self) -> Result<(OrderState, Option<ETag>)> {
        let Some((text, version)) = self.row.read().await? else {
            return Ok(Default::default());
        };
        let state = match OrderState::parse(&text) {
            Ok(state) => state,
            // The rows still have their order, so this can only cost a wait for a gap.
            Err(Unreadable::Malformed(_)) => OrderState::default(),
            Err(later) => return Err(self.error(&later.to_string())),
        };
        Ok((state, version.etag))
    }

    /// Stores the state. Returns `false` if someone else has changed it, and it has to be read again.
    async fn save(&mut self) -> Result<bool> {
        let Some((before, etag)) = self.stored.take() else {
            return Ok(false);
        };
        let written = match (self.state.is_empty(), &etag) {
            (true, Some(etag)) => self.row.delete(etag).await?.then_some(None),
            (true, None) => Some(None),
            (false, _) => {
                let (text, expires_at) = (ascii_json(&self.state), self.now().plus(MEMORY));
                let written = self
                    .row
                    .write_until(&text, etag.as_ref(), expires_at)
                    .await?;
                written.map(|version| version.etag)
            }
        };
        let etag = match written {
            Some(etag) => etag,
            // A write whose response was lost is repeated, and loses the race to itself.
            None => match self.fetch().await? {
                (state, etag) if state == self.state && state != before => etag,
                _ => {
                    self.lost_races += 1;
                    return Ok(false);
                }
            },
        };
        (self.stored, self.receipt) = (Some((self.state.clone(), etag)), None);
        if let Some(row) = before
            .held_wake_up()
            .filter(|&it| Some(it) != self.state.held_wake_up())
        {
            self.obsolete.insert(row.clone());
        }
        Ok(true)
    }

    fn error(&self, cause: &str) -> StorageError {
        StorageError::new(format!("use {}", self.row), cause)
    }
}
