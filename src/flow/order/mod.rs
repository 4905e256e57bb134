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

mod add;
mod gap;
mod leave;
mod operator;
mod parked;
mod state;
mod store;
mod take;
mod turn;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use uuid::Uuid;

use self::leave::Need;
pub(super) use self::parked::ParkedFirst;
use self::state::{Lease, OrderState};
use self::turn::Turn;
pub(crate) use self::turn::WaitsFor;
use super::{Backlog, Level};
use crate::envelope::{Digest, Header, Key};
use crate::messages::{HeldKey, HeldMessage, OrderedRows, StateRow};
use crate::policy::Sequence;
use crate::storage::{ETag, Result};
use crate::time::Time;

/// How long a message is left to an operator who is cancelling it, before the next look.
const CANCELLATION_WAIT: Duration = Duration::from_secs(10);

/// How long a wake-up waits for the lease of the one that it takes over from, and how often it looks.
pub(crate) const RELIEF_TIME: Duration = Duration::from_secs(4);
const RELIEF_POLL: Duration = Duration::from_millis(100);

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
    /// Whether this visit has left a wake-up, and only looks at the rows again.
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
                None => {
                    let lowest = match self.read_ahead.take() {
                        None => self.rows.lowest(None).await?,
                        known => known,
                    };
                    if !self.resume_for(lowest.as_ref()).await? {
                        continue;
                    }
                    match self.look(lowest, &takes).await? {
                        Ok(due) => return Ok(Some(due)),
                        Err(need) => need,
                    }
                }
            };
            if self.leave(need).await? {
                return Ok(None);
            }
        }
    }

    /// Ends the key's pause if `lowest` replays the message that it is paused for. Returns `false` if
    /// someone else has changed the state.
    async fn resume_for(&mut self, lowest: Option<&HeldMessage>) -> Result<bool> {
        let Some(replay) = lowest.filter(|it| it.envelope.header.replays > 0) else {
            return Ok(true);
        };
        let header = &replay.envelope.header;
        if !self.key.awaits(header).await? {
            return Ok(true);
        }
        // Whoever has read the rows without the replay, and then finds no pause, must not get the lease.
        if self.state.current.is_none() {
            self.state.advance_to(&replay.key, None);
        }
        if !self.save().await? {
            return Ok(false);
        }
        self.has_doubts = true;
        let is_over = |it: &ParkedFirst| it.is_replayed_as(header);
        self.key.end_pause_if(is_over).await.map(|()| true)
    }

    /// Returns the message that the visitor is to take, or else what the key needs.
    async fn look(
        &mut self,
        lowest: Option<HeldMessage>,
        takes: impl Fn(&HeldMessage) -> bool,
    ) -> Result<Result<Due, Need>> {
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
}
