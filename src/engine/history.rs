//! Keeps an id's row up to date: it asks before the step whether the message is a duplicate, and
//! records afterwards what has become of it.

use std::time::Duration;

use bytes::Bytes;
use futures::TryFutureExt;

use super::decide::{Decision, Event};
use super::{Engine, with_storage_timeout};
use crate::envelope::{Digest, Envelope, Header, Properties, Reason, Values};
use crate::flow::{IdVerdict, LeasedId, Patience, Rejection, Term};
use crate::logging::LogValue;
use crate::messages::{Record, RecordedState};
use crate::step::Failure;
use crate::time::Time;

/// The longest that a message waits on the queue while the table cannot be reached.
pub(super) const MAX_OUTAGE_DELAY: Duration = Duration::from_secs(30);

/// What is noted about a message while its payload is in memory.
pub(super) struct Note {
    pub(super) payload: Digest,
    /// The value at `historyIndex`.
    index: Option<String>,
    /// Whether an equal message with this id is certainly a copy.
    is_distinctive: bool,
    /// Whether the id's row is to get a record. It is not if the row belongs to another copy.
    is_recorded: bool,
    lease: Option<Box<LeasedId>>,
}

impl Note {
    pub(super) fn term(&self) -> Option<Term> {
        self.lease.as_ref().map(|lease| lease.term)
    }
}

impl Engine {
    /// Returns `None` if no setting needs the note.
    pub(super) fn note(
        &self,
        id: &str,
        payload: &Bytes,
        properties: Option<&Properties>,
    ) -> Option<Note> {
        let policy = &self.options.policy;
        let is_needed = policy.retention.longest().is_some() || policy.sequence().is_some();
        let values = Values::new(payload, properties);
        is_needed.then(|| Note {
            payload: Digest::of(payload),
            index: self.intake().index(&values),
            is_distinctive: self.intake().is_distinctive(id, &values),
            is_recorded: false,
            lease: None,
        })
    }

    /// Takes the lease on a message's id, if it needs one. Returns why it must not run otherwise.
    pub(super) async fn claim_id(&self, header: &Header, note: &mut Note) -> Result<(), Event> {
        let duplicates = self.backlog.as_ref().and_then(|it| it.duplicates());
        if let Some(duplicates) = duplicates.filter(|_| note.is_distinctive) {
            note.lease = Some(match duplicates.check(header, note.payload).await {
                IdVerdict::Run(lease) => lease,
                IdVerdict::Duplicate => return Err(Event::Duplicate),
                IdVerdict::Running(time) => {
                    return Err(Event::Deferred(Rejection::CopyRunning, time));
                }
                IdVerdict::Unreachable => {
                    return Err(Event::Deferred(Rejection::NoTable, MAX_OUTAGE_DELAY));
                }
                IdVerdict::Conflict => {
                    let cause = "another message has had this id, with a different payload or key; \
                                 replay this one to run it anyway";
                    let failure = Failure::permanent(Reason::DuplicateId.as_str(), cause);
                    return Err(Event::Refused(Reason::DuplicateId, failure));
                }
            });
        }
        note.is_recorded = true;
        Ok(())
    }

    /// Returns whether `duplicateDetection` knows that a copy of the message is done, and then
    /// counts this one as dropped.
    pub(super) async fn is_known_done(&self, envelope: &Envelope) -> bool {
        let Some(duplicates) = self.backlog.as_ref().and_then(|it| it.duplicates()) else {
            return false;
        };
        let header = &envelope.header;
        let note = |payload: &Bytes, properties: Option<&Properties>| {
            self.note(&header.id, payload, properties)
        };
        match self
            .inspect(envelope, Patience::new(Duration::ZERO), note)
            .await
        {
            Ok(Ok(Some(note))) if note.is_distinctive => {
                duplicates.drops(header, note.payload).await
            }
            _ => false,
        }
    }

    /// Records a decision that was made at the time `at`. If it could not be carried out, the message
    /// will be delivered again.
    ///
    /// A failure is only logged. Failing the invocation would repeat the step for certain.
    pub(super) async fn record(
        &self,
        note: Note,
        before: &Header,
        decision: Option<&Decision>,
        at: Time,
    ) {
        let Some(backlog) = self.backlog.as_ref().filter(|_| note.is_recorded) else {
            return;
        };
        let Some(history) = backlog.history() else {
            return;
        };
        let (state, header) = match decision {
            Some(Decision::Done(_) | Decision::Duplicate) => (RecordedState::Done, before),
            Some(Decision::Requeue { header, .. }) => (RecordedState::Retrying, header),
            Some(Decision::Hold { header, .. }) => (RecordedState::Held, header),
            Some(Decision::Park { header, .. }) => (RecordedState::Parked, header),
            None => (RecordedState::Retrying, before),
        };
        let record = Record {
            state,
            at,
            payload: Some(note.payload),
            header: header.summary(),
        };
        let done_at = (state == RecordedState::Done).then_some(at);
        let leased = note.lease.map(|lease| lease.end(done_at));
        let write = || history.record(&record, note.index.as_deref(), leased.as_ref());
        let written = if leased.is_some() && done_at.is_some() {
            // This is the write that keeps the step from running again.
            with_storage_timeout(async { write().or_else(|_| write()).await }).await
        } else {
            backlog.try_call(write()).await
        };
        if let Err(error) = written {
            tracing::warn!(
                "the history was not updated function={} id={} error={}",
                LogValue(self.function()),
                LogValue(&header.id),
                LogValue(&error.to_string())
            );
        }
    }
}
