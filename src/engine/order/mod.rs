//! Runs the messages of an ordered key, one at a time, from their rows in the state table.
//!
//! A message's [`arrival`] adds its row, and runs it at once if it is the first. All others are run by
//! the key's [`wake_up`], so that no message waits for a trip through the queue behind another.

mod arrival;
mod wake_up;

use std::time::Duration;

use bytes::Bytes;

pub(super) use self::arrival::Arrival;
pub(super) use self::wake_up::release_all;
use super::decide::{Event, on_delivery, reason_to_skip};
use super::run::{Ran, Ready};
use super::settle::Keeper;
use super::{Disposition, Engine, Report, with_storage_timeout};
use crate::envelope::{Digest, Envelope, Header, Properties, Reason, ReleasedAs};
use crate::flow::{Due, Level, Patience, Rejection, Stop, Visit};
use crate::messages::HeldMessage;
use crate::step::Failure;
use crate::storage::Result;
use crate::telemetry::ProcessSpan;

/// The longest that a key waits after one process could not run its message.
const MAX_LOCAL_DELAY: Duration = Duration::from_secs(10);

/// What one visit to a key may do, and what it has done.
pub(super) struct Shift<'a> {
    patience: Patience<'a>,
    /// How the gate is to see the next message.
    released_as: Option<ReleasedAs>,
    /// The span of a delivery that runs its own message.
    span: Option<&'a ProcessSpan>,
    pub(super) reports: Vec<Report>,
    /// Set if the function's limits have ended a visit by the function's wake-up.
    pub(super) stopped_by: Option<Rejection>,
}

impl<'a> Shift<'a> {
    pub(super) fn new(patience: Patience<'a>, released_as: Option<ReleasedAs>) -> Self {
        Self {
            patience,
            released_as,
            span: None,
            reports: Vec::new(),
            stopped_by: None,
        }
    }
}

impl Engine {
    /// Takes one message after another, for as long as `takes` accepts them. That also gets the
    /// number of messages so far.
    pub(super) async fn work_through(
        &self,
        mut visit: Visit,
        shift: &mut Shift<'_>,
        takes: impl Fn(&HeldMessage, usize) -> bool + Sync,
    ) -> Result<()> {
        loop {
            let count = shift.reports.len();
            let next = with_storage_timeout(Box::pin(visit.next(|it| takes(it, count)))).await?;
            let Some(due) = next else { break };
            if !Box::pin(self.take(&mut visit, due, shift)).await? {
                break;
            }
        }
        with_storage_timeout(visit.tidy_up()).await
    }

    /// Runs, parks or drops a message. Returns whether the visit goes on.
    async fn take(&self, visit: &mut Visit, mut due: Due, shift: &mut Shift<'_>) -> Result<bool> {
        let mut envelope = due.message.envelope.clone();
        let is_damaged = envelope.header.parked.take().is_some();
        envelope.header = Header {
            key: Some(visit.key().clone()),
            position: envelope.header.position.or(due.message.key.position()),
            released_as: shift.released_as,
            ..on_delivery(envelope.header, 1, self.system.now())
        };
        let skip = match reason_to_skip(&envelope.header, &self.options.policy.retry, 1, 1) {
            _ if is_damaged => Some(Event::Unreadable),
            Some(event) => Some(event),
            None if due.is_passed => {
                Some(self.judge_passed(visit, &envelope, shift.patience).await?)
            }
            None => due.message.is_claimed().then_some(Event::Interrupted),
        };
        let ready = match skip {
            Some(event) => Err(event),
            None => self.get_ready(&envelope, shift.patience).await?,
        };
        let ready = match ready {
            Err(Event::Rejected(stop))
                if shift.patience.is_in_line() && stop.by == Level::Function =>
            {
                shift.stopped_by = Some(stop.why);
                with_storage_timeout(Box::pin(visit.hold(&due, &envelope, stop.by))).await?;
                return Ok(false);
            }
            Err(Event::Rejected(stop)) => Err(self.judge_stop(&envelope.header, stop).await),
            ready => ready,
        };
        // A message that the gate holds has not had its turn, and needs no lease.
        let term = match ready {
            Err(Event::Rejected(_)) => None,
            _ => match with_storage_timeout(visit.start(&mut due)).await {
                Ok(Some(term)) => Some(term),
                not_started => {
                    if let Ok(ready) = ready {
                        ready.cancel().await;
                    }
                    return not_started.map(|_| true);
                }
            },
        };
        let mut traced = envelope.clone();
        let mut own_span = None;
        let span = match shift.span {
            Some(span) => span,
            None => own_span.insert(self.start_span(&mut traced, None)),
        };
        let ran = match ready {
            Ok(ready) => self.execute(ready, term, span).await,
            Err(event) => event.into(),
        };
        let (report, result) = self.settle_in_order(visit, &due, traced, ran).await;
        if let Some(span) = own_span {
            self.end_span(span, &report);
        }
        // Only the first message has been released by the function, or as a probe.
        if !shift.patience.is_in_line() {
            shift.released_as = Some(ReleasedAs::KeyBacklog);
        }
        let is_held = matches!(report.disposition, Ok(Disposition::Held(_)));
        shift.reports.push(report);
        result.map(|()| !is_held)
    }

    async fn get_ready<'a>(
        &'a self,
        envelope: &'a Envelope,
        patience: Patience<'_>,
    ) -> Result<Result<Ready<'a>, Event>> {
        match self.admit(envelope, patience, patience).await {
            Ok(admitted) => self.prepare(admitted, envelope, patience).await,
            Err(event) => Ok(Err(event)),
        }
    }

    /// Settles a message, and deletes its row if it is done or parked.
    async fn settle_in_order(
        &self,
        visit: &mut Visit,
        due: &Due,
        envelope: Envelope,
        ran: Ran,
    ) -> (Report, Result<()>) {
        let receipt = (ran.note.as_ref()).and_then(|note| receipt(&envelope.header, note.payload));
        let report = self
            .settle_with(&envelope, ran, Keeper::Row(visit, due))
            .await;
        let remove = async {
            match report.disposition.clone()? {
                Disposition::Done | Disposition::Duplicate => visit.complete(due, receipt).await,
                Disposition::Parked(_) => visit.parked(due, &envelope.header).await,
                _ => Ok(()),
            }
        };
        let result = with_storage_timeout(remove).await;
        (report, result)
    }

    /// Decides about a message whose number was already passed.
    async fn judge_passed(
        &self,
        visit: &Visit,
        envelope: &Envelope,
        patience: Patience<'_>,
    ) -> Result<Event> {
        let digest = |payload: &Bytes, _: Option<&Properties>| Digest::of(payload);
        let payload = match self.inspect(envelope, patience, digest).await? {
            Ok(payload) => payload,
            Err(event) => return Ok(event),
        };
        let receipt = receipt(&envelope.header, payload);
        if self.is_known_done(envelope).await || receipt.is_some_and(|it| visit.has_done(it)) {
            return Ok(Event::Duplicate);
        }
        let cause = "the key has already passed this sequence number; replay the message to run it \
                     anyway";
        Ok(Event::Refused(
            Reason::OutOfOrder,
            Failure::permanent("sequence_passed", cause),
        ))
    }

    /// A first message is never among the held ones that a wake-up parks, so it expires here.
    async fn judge_stop(&self, header: &Header, stop: Stop) -> Event {
        if !stop.why.is_app_wide() {
            return Event::Deferred(stop.why, MAX_LOCAL_DELAY);
        }
        let age = self
            .system
            .now()
            .since(header.first_attempt_at.unwrap_or_default());
        let limit = self.options.policy.retry.give_up_after;
        if stop.why != Rejection::Paused
            && age > limit
            && age.saturating_sub(self.paused_for(header).await) > limit
        {
            return Event::Expired(stop.why);
        }
        Event::Rejected(stop)
    }
}

/// Returns what a message with a sequence number has in common with its copies, and with no other.
fn receipt(header: &Header, payload: Digest) -> Option<Digest> {
    let number = header.position?.sequence()?;
    Some(Digest::of(format!("{number}:{payload}:{}", header.id)))
}
