//! Ends a visit: gives up the lease, and makes sure that the wake-up which the key needs will come.

use std::time::Duration;

use super::state::{Lease, Next};
use super::{Due, Visit, Visitor};
use crate::envelope::{Envelope, Header, WakeUp};
use crate::flow::Level;
use crate::flow::state::WAKE_UP_GRACE;
use crate::messages::HeldKey;
use crate::storage::{MAX_VISIBILITY_TIMEOUT, Result};
use crate::time::Time;

/// A wake-up that is due this much later than needed will do, because clocks differ as much.
const TOLERANCE: Duration = Duration::from_secs(2);

/// When a key next needs a wake-up.
pub(super) enum Need {
    Nothing,
    /// A message is due, and this visitor leaves it to another.
    Soon,
    At(Time),
    /// At the end of someone else's lease, in case its holder is killed.
    StandBy(Lease),
    /// When this scope lets the message with this header through.
    Gate(Level, Box<Header>),
}

impl Visit {
    /// Ends the visit, because the gate has stopped the message that is due.
    pub(crate) async fn hold(
        &mut self,
        due: &Due,
        envelope: &Envelope,
        level: Level,
    ) -> Result<()> {
        let Due { message, .. } = due;
        let first = &envelope.header;
        // From now on, its `giveUpAfter` runs.
        if message.is_claimed()
            || message.delay.is_some()
            || message.envelope.header.first_attempt_at.is_none()
        {
            self.keep(due, envelope, None).await?;
        }
        while !self.leave(Need::Gate(level, first.clone().into())).await? {
            self.read().await?;
            if self.others_lease().is_some() {
                return self.end().await;
            }
        }
        Ok(())
    }

    /// Ends the visit, and leaves what is due to a wake-up.
    pub(super) async fn end(&mut self) -> Result<()> {
        self.next(|_| false).await.map(drop)
    }

    /// Deletes the held wake-ups that the key no longer relies on. It is called last, because until
    /// then they stand in for one that this visit may fail to send.
    pub(crate) async fn tidy_up(mut self) -> Result<()> {
        if let Visitor::Runner(row) = &self.visitor {
            self.obsolete.insert(row.clone());
        }
        let rows = self.obsolete.iter();
        for row in rows.filter(|&it| Some(it) != self.state.held_wake_up()) {
            self.function.table().remove(row).await?;
        }
        Ok(())
    }

    /// Returns whether the visit is over. If not, it has to look again.
    pub(super) async fn leave(&mut self, need: Need) -> Result<bool> {
        let now = self.now();
        self.state
            .lease
            .take_if(|it| it.holder == self.id || it.until <= now);
        let (at, after) = match &need {
            Need::Nothing => {
                self.state.rest(self.sequence().is_some());
                return self.save_changes().await.map(|is_changed| !is_changed);
            }
            Need::Gate(level, first) => return self.hold_wake_up(*level, first).await,
            Need::Soon => (now, None),
            Need::At(at) => (*at, None),
            Need::StandBy(lease) => (lease.until, lease.wake_up),
        };
        let at = at.clamp(now, now.plus(MAX_VISIBILITY_TIMEOUT));
        let may_be_held = !matches!(need, Need::At(_));
        if self.is_queued_by(at) || (may_be_held && self.is_held().await?) {
            return self.save_changes().await.map(|is_changed| !is_changed);
        }
        let wake_up = WakeUp {
            after,
            ..self.rows.new_wake_up()
        };
        self.state.next = Some(Next::Queued { id: wake_up.id, at });
        if !self.save().await? {
            return Ok(false);
        }
        let store = self.function.table().store();
        store.send_wake_up(&wake_up, at.since(now)).await?;
        self.has_left = true;
        Ok(matches!(need, Need::Soon | Need::StandBy(_)))
    }

    async fn hold_wake_up(&mut self, level: Level, first: &Header) -> Result<bool> {
        let backlog = match level {
            Level::Function => &self.function,
            Level::Key => &self.key,
        }
        .clone();
        let lane = backlog.table().lane_for(first);
        if self
            .state
            .held_wake_up()
            .is_some_and(|it| it.lane() == lane)
            && self.is_held().await?
        {
            return self.save_changes().await.map(|is_changed| !is_changed);
        }
        let row = backlog
            .table()
            .new_wake_up_row(self.rows.new_wake_up(), first)?;
        self.state.next = Some(Next::Held(HeldKey(row.key.clone())));
        if !self.save().await? {
            return Ok(false);
        }
        if !backlog.hold_row(&row).await {
            return Err(self.error("the key's wake-up could not be held"));
        }
        // A pause for a parked message waits for a visit to find the replay's row.
        let awaits_replay = self.key.state().cached().parked.is_some();
        self.has_left |= awaits_replay;
        Ok(!awaits_replay)
    }

    fn is_queued_by(&self, time: Time) -> bool {
        let is_believed = self.has_left || !(self.has_doubts || self.visitor == Visitor::Sweep);
        matches!(self.state.next, Some(Next::Queued { at, .. })
            if is_believed && at <= time.plus(TOLERANCE) && self.now() < at.plus(WAKE_UP_GRACE))
    }

    async fn is_held(&self) -> Result<bool> {
        match self
            .state
            .held_wake_up()
            .filter(|_| self.has_left || !self.has_doubts)
        {
            Some(row) if matches!(&self.visitor, Visitor::Runner(own) if own == row) => Ok(true),
            Some(row) => Ok(self.function.table().read(row).await?.is_some()),
            None => Ok(false),
        }
    }

    /// Returns whether there was anything to store. The sweep always writes, so that the state of a
    /// key with messages never expires.
    async fn save_changes(&mut self) -> Result<bool> {
        let is_changed = (self.stored.as_ref()).is_none_or(|(stored, _)| *stored != self.state);
        if is_changed || (self.visitor == Visitor::Sweep && !self.has_left) {
            self.save().await?;
        }
        Ok(is_changed)
    }
}
