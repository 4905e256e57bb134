//! Gives a delivered message its place among its key's.

use std::time::Duration;

use bytes::Bytes;

use super::Shift;
use crate::engine::decide::Event;
use crate::engine::history::MAX_OUTAGE_DELAY;
use crate::engine::{Disposition, Engine, Held, Report, Source, with_storage_timeout};
use crate::envelope::{Digest, Envelope, Header, Key, Position, Properties, Reason, Values};
use crate::flow::{Backlog, Patience, Rejection, Visitor};
use crate::messages::HeldMessage;
use crate::policy::Number;
use crate::step::Failure;
use crate::storage::{Result, StorageError};
use crate::telemetry::ProcessSpan;

/// How a message has been delivered.
pub(in crate::engine) struct Arrival<'a> {
    pub(in crate::engine) source: &'a Source,
    pub(in crate::engine) message_id: &'a str,
    pub(in crate::engine) patience: Patience<'a>,
    pub(in crate::engine) span: &'a ProcessSpan,
}

impl Engine {
    /// Adds a message's row, and runs it if its key has no other.
    ///
    /// It runs no later message. If it were killed then, its own would be delivered again after that.
    pub(in crate::engine) async fn line_up(
        &self,
        backlog: &Backlog,
        mut envelope: Envelope,
        arrival: Arrival<'_>,
    ) -> Report {
        let Arrival {
            source, patience, ..
        } = arrival;
        let (key, number) = match self.find_place(&mut envelope, patience).await {
            Ok(Ok(place)) => place,
            Ok(Err(obstacle)) => return self.settle(envelope, obstacle).await,
            Err(error) => return Report::new(&envelope.header, None, Err(error)),
        };
        let delivery = (!self.intake().has_shared_ids).then(|| Digest::of(arrival.message_id));
        let is_repeated = source.is_repeated();
        let visit = self.gate.visit(&key, Visitor::Delivery(delivery));
        // `giveUpAfter` does not run while the message waits behind others.
        let mut waiting = envelope.clone();
        (waiting.header.first_attempt_at, waiting.header.released_as) = (None, None);
        let added = async {
            let mut visit = visit?.repeated(is_repeated);
            let row = with_storage_timeout(async { Ok(visit.add(waiting, number).await) }).await;
            Some((row.ok()??, visit))
        };
        let Some((row, visit)) = Box::pin(added).await else {
            return self.turn_away(envelope, source).await;
        };
        let mut shift = Shift {
            span: Some(arrival.span),
            ..Shift::new(patience, None)
        };
        // A redelivery may follow a crash in the step, which only the row's attempts can limit.
        let takes = |it: &HeldMessage, count| it.key == row && count == 0 && !is_repeated;
        let visited = self.work_through(visit, &mut shift, takes).await;
        let report = (shift.reports.pop().filter(|it| it.disposition.is_ok()))
            .unwrap_or_else(|| in_order(&envelope.header));
        match visited {
            Ok(()) => report,
            Err(error) => match self.hand_over(backlog, &key, &error).await {
                Ok(()) => report,
                Err(error) => Report::new(&envelope.header, None, Err(error)),
            },
        }
    }

    /// Returns a message's key, and its position if that follows from `sequenceFrom`.
    async fn find_place(
        &self,
        envelope: &mut Envelope,
        patience: Patience<'_>,
    ) -> Result<Result<(Key, Option<Position>), Event>> {
        if let Some(obstacle) = self.find_key(envelope, patience).await? {
            return Ok(Err(obstacle));
        }
        let key = envelope.header.key.clone().unwrap_or_default();
        let Some(field) = &self.intake().sequence_from else {
            return Ok(Ok((key, None)));
        };
        let read = |payload: &Bytes, properties: Option<&Properties>| {
            Values::new(payload, properties).number(field)
        };
        Ok(match self.inspect(envelope, patience, read).await? {
            Ok(Some(number)) => Ok((key, Some(Position::Sequence(number)))),
            Ok(None) if envelope.header.replays > 0 => {
                Ok((key, Some(Position::Arrival(Number::default()))))
            }
            Ok(None) => {
                let cause = format!(
                    "the value at {field} is not a whole number of 0 or more; replay the message to \
                     run it anyway, or edit it"
                );
                Err(Event::Refused(
                    Reason::OutOfOrder,
                    Failure::permanent("no_sequence", cause),
                ))
            }
            Err(obstacle) => Err(obstacle),
        })
    }

    /// Deals with a message whose row could not be added.
    async fn turn_away(&self, envelope: Envelope, source: &Source) -> Report {
        if let Source::ServiceBus {
            is_in_session: true,
            ..
        } = source
        {
            let cause =
                "the message could not be written to the state table, so Service Bus keeps it";
            let error = StorageError::new("keep a session's order", cause);
            return Report::new(&envelope.header, None, Err(error));
        }
        // It has to be back well before its key gives up on it.
        let sequence = self.options.policy.sequence();
        let delay = sequence
            .map_or(Duration::MAX, |it| it.wait_for_gap / 4)
            .min(MAX_OUTAGE_DELAY);
        self.settle(envelope, Event::Deferred(Rejection::NoTable, delay))
            .await
    }

    /// Leaves a visit that has failed to a wake-up. The message is in its row, or has ended.
    async fn hand_over(&self, backlog: &Backlog, key: &Key, error: &StorageError) -> Result<()> {
        backlog.of_key(key).report_failure(error);
        let rows = backlog.table().ordered(key);
        with_storage_timeout(rows.send_replacement(Duration::from_secs(1))).await
    }
}

fn in_order(header: &Header) -> Report {
    let why = Rejection::InOrder;
    Report::new(
        header,
        Some(why.kind()),
        Ok(Disposition::Held(Held::Rejected(why))),
    )
}
