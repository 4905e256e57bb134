//! Answers what has happened to a message, from the waiting messages, the poison store and the
//! history together.

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::attempts::{Attempt, annotate};
use super::{
    Entry, Error, FunctionMessages, Listed, MessageBody, MessageProperties, Reference, ScanContext,
    Selector, Standing, View, Waiting,
};
use crate::envelope::{Header, MAX_ID, Reason, Values, is_valid_id};
use crate::messages::{History, HistoryRow, Record, RecordedState};
use crate::time::Time;

/// The most messages that are returned from each place.
const MAX_FOUND: usize = 100;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Findings {
    /// Oldest first.
    pub(crate) found: Vec<Found>,
    pub(crate) complete: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) not_searched: Vec<NotSearched>,
}

/// A place that could not be searched, or not all of it.
#[derive(Debug, Serialize)]
pub(crate) struct NotSearched {
    pub(crate) place: &'static str,
    pub(crate) cause: String,
}

/// One copy of a message, or what the history has of it.
#[derive(Debug)]
pub(crate) struct Found {
    pub(crate) state: RecordedState,
    /// When it came into that state.
    pub(crate) at: Time,
    pub(crate) header: Header,
    pub(crate) due_at: Option<Time>,
    /// `None` if only the history has it.
    pub(crate) reference: Option<Reference>,
    /// The number of copies that were dropped since it was done.
    pub(crate) duplicates: u32,
}

impl FunctionMessages {
    /// Finds the messages that have `text` as their id, or at `historyIndex`.
    ///
    /// It looks in the order in which a message moves, so that one which moves meanwhile is not missed.
    pub(crate) async fn find(&self, text: &str, context: &ScanContext) -> Result<Findings, Error> {
        if !is_valid_id(text) {
            let fix = format!("pass an id or an indexed value of 1 to {MAX_ID} bytes");
            return Err(Error::Invalid(fix));
        }
        let mut found = Vec::new();
        let waiting = self
            .find_stored(View::Waiting, text, &mut found, context)
            .await;
        let parked = self
            .find_stored(View::Parked, text, &mut found, context)
            .await;
        let history = context
            .run_until_stopped(self.find_recorded(text, &mut found))
            .await;
        let places = [
            ("waiting", waiting),
            ("parked", parked),
            ("history", history.unwrap_or(Ok(false))),
        ];
        let not_searched = places.into_iter().filter_map(|(place, result)| {
            let cause = match result {
                Ok(true) => return None,
                Ok(false) => {
                    "there was too much to read or to list, or someone else was reading it"
                        .to_owned()
                }
                Err(error) => error.to_string(),
            };
            Some(NotSearched { place, cause })
        });
        let not_searched: Vec<_> = not_searched.collect();
        found.sort_by_key(|it| it.at);
        Ok(Findings {
            found,
            complete: not_searched.is_empty(),
            not_searched,
        })
    }

    /// Records what an operator does with a parked message. A failure is only logged.
    pub(super) async fn record(&self, state: RecordedState, entry: &Entry, header: &Header) {
        let Some((history, now)) = self.history() else {
            return;
        };
        let write = async {
            let is_indexed = self.intake.index_from.is_some();
            let index = self.index(&Listed::load(&self.store, entry, is_indexed).await?);
            let record = Record {
                state,
                at: now,
                payload: None,
                header: header.summary(),
            };
            history.record(&record, index.as_deref(), None).await
        };
        if let Err(error) = write.await {
            tracing::warn!("the history was not updated: {error}");
        }
    }

    /// Returns whether it has read all of the view.
    async fn find_stored(
        &self,
        view: View,
        text: &str,
        found: &mut Vec<Found>,
        context: &ScanContext,
    ) -> Result<bool, Error> {
        let is_indexed = self.intake.index_from.is_some();
        let selector = Selector {
            ids: (!is_indexed).then(|| [text.to_owned()].into()),
            ..Selector::default()
        };
        let limit = found.len() + MAX_FOUND;
        let collect = |message: Listed| {
            let matches =
                message.entry.id() == text || self.index(&message).is_some_and(|it| it == text);
            let has_room = found.len() < limit;
            found.extend((matches && has_room).then(|| message.entry.into()));
            Ok(has_room || !matches)
        };
        let context = context.with_half_the_time();
        Ok(
            (self.inspect(view, &selector, is_indexed, &context, collect))
                .await?
                .complete,
        )
    }

    /// Adds what the history knows beyond the copies in `found`. Returns whether that is all.
    async fn find_recorded(&self, text: &str, found: &mut Vec<Found>) -> Result<bool, Error> {
        let (history, now) = self.history().ok_or_else(|| {
            Error::Invalid(format!(
                "{} keeps no history, so a message that is done cannot be found; add \"history\": \
                 \"7d\" and a stateTable for it in host.json, and deploy it",
                self.function
            ))
        })?;
        let (rows, is_complete) = history.find(text, now).await?;
        for HistoryRow {
            done,
            latest,
            duplicates,
            ..
        } in rows
        {
            let is_news = |record: &Record| {
                let is_stored = found.iter().any(|it| it.header.id == record.header.id);
                let is_later = done.as_ref().is_none_or(|done| done.at < record.at);
                record.state == RecordedState::Discarded || (is_later && !is_stored)
            };
            let latest = latest.filter(is_news);
            found.extend(done.map(|it| Found {
                duplicates,
                ..it.into()
            }));
            found.extend(latest.map(Found::from));
        }
        Ok(is_complete)
    }

    fn history(&self) -> Option<(History, Time)> {
        let control = self.control.as_ref()?;
        Some((control.history()?, control.now()))
    }

    fn index(&self, message: &Listed) -> Option<String> {
        let empty = bytes::Bytes::new();
        let payload = match &message.body {
            MessageBody::Bytes(bytes) => bytes,
            _ => &empty,
        };
        let properties = match &message.properties {
            MessageProperties::Loaded(properties) => Some(&**properties),
            _ => None,
        };
        self.intake.index(&Values::new(payload, properties))
    }
}

impl Found {
    /// Returns the attempt that succeeded, that was the last, or that is the next.
    pub(crate) fn attempt(&self) -> u32 {
        self.header.attempts()
    }

    pub(crate) fn reason(&self) -> Option<Reason> {
        self.header.parked.as_ref().map(|it| it.reason)
    }

    pub(crate) fn history(&self) -> Vec<Attempt<'_>> {
        let has_ended = self.header.parked.is_some();
        annotate(
            &self.header,
            self.attempt().saturating_sub((!has_ended).into()),
        )
    }
}

impl From<Entry> for Found {
    fn from(entry: Entry) -> Self {
        Self {
            state: match entry.standing {
                Standing::Parked(_) => RecordedState::Parked,
                Standing::Waiting(Waiting::Retrying) => RecordedState::Retrying,
                Standing::Waiting(Waiting::Held) => RecordedState::Held,
            },
            at: entry.since,
            header: entry.envelope.header,
            due_at: entry.due_at,
            reference: Some(entry.reference),
            duplicates: 0,
        }
    }
}

impl From<Record> for Found {
    fn from(
        Record {
            state, at, header, ..
        }: Record,
    ) -> Self {
        Self {
            state,
            at,
            header,
            due_at: None,
            reference: None,
            duplicates: 0,
        }
    }
}

impl Serialize for Found {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        fn if_some<M: SerializeMap>(
            map: &mut M,
            name: &str,
            value: Option<impl Serialize>,
        ) -> Result<(), M::Error> {
            value.map_or(Ok(()), |value| map.serialize_entry(name, &value))
        }

        let Self { header, .. } = self;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("id", &header.id)?;
        map.serialize_entry("state", &self.state)?;
        map.serialize_entry("attempt", &self.attempt())?;
        map.serialize_entry("at", &self.at)?;
        if_some(&mut map, "key", header.key.as_ref())?;
        if_some(&mut map, "firstAttemptAt", header.first_attempt_at)?;
        if_some(&mut map, "dueAt", self.due_at)?;
        if_some(&mut map, "reason", self.reason())?;
        if_some(&mut map, "ref", self.reference.as_ref())?;
        map.serialize_entry("replays", &header.replays)?;
        if_some(
            &mut map,
            "duplicates",
            Some(self.duplicates).filter(|&it| it > 0),
        )?;
        map.serialize_entry("history", &self.history())?;
        map.end()
    }
}
