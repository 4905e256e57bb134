//! Selects the messages that an operation applies to.

use std::collections::BTreeSet;
use std::fmt;

use super::search::Search;
use super::{Entry, Error, MessageBody, Position, Reference, Standing, Waiting};
use crate::envelope::{Key, Reason};
use crate::messages::MessageStore;
use crate::time::{Time, now};

/// The two sets of messages that an operation can select from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum View {
    Parked,
    Waiting,
}

impl View {
    /// Returns the name of the field, and of the selector, for a message's [`Standing`].
    pub(crate) fn standing_key(self) -> &'static str {
        match self {
            Self::Parked => "reason",
            Self::Waiting => "state",
        }
    }
}

impl fmt::Display for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Parked => "parked",
            Self::Waiting => "waiting",
        })
    }
}

/// A message is selected if it matches every filter that is set.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selector {
    pub(crate) ids: Option<BTreeSet<String>>,
    pub(crate) refs: Option<BTreeSet<Reference>>,
    /// A parked message's reason, or a waiting message's state.
    pub(crate) standing: Option<Standing>,
    pub(crate) kind: Option<String>,
    pub(crate) key: Option<Key>,
    /// Text whose exact bytes the payload must contain.
    pub(crate) contains: Option<String>,
    /// Text that a person would find in the payload, or the id.
    pub(crate) search: Option<Search>,
    pub(crate) since: Option<Time>,
    pub(crate) until: Option<Time>,
    pub(crate) limit: Option<usize>,
    /// The position in a table after which the scan starts.
    pub(crate) cursor: Option<Position>,
    /// Confirms that a selector with no filters is intended to match every message.
    pub(crate) all: bool,
}

impl Selector {
    pub(crate) fn of_refs(refs: impl IntoIterator<Item = Reference>) -> Self {
        Self {
            refs: Some(refs.into_iter().collect()),
            ..Self::default()
        }
    }

    /// Returns the id, if exactly one is selected.
    pub(super) fn only_id(&self) -> Option<&str> {
        let ids = self.ids.as_ref().filter(|ids| ids.len() == 1)?;
        ids.first().map(String::as_str)
    }

    /// Returns whether it can select a message but not its duplicate, which has the same id and payload.
    pub(super) fn can_separate_duplicates(&self) -> bool {
        self.refs.is_some()
            || self.standing.is_some()
            || self.kind.is_some()
            || self.key.is_some()
            || self.since.or(self.until).is_some()
            || self.limit.is_some()
            || self.cursor.is_some()
    }

    pub(super) fn require_refs_of(&self, view: View) -> Result<(), Error> {
        let mut refs = self.refs.iter().flatten();
        match refs.find(|it| it.place.view() != view) {
            Some(other) => Err(Error::Invalid(format!(
                "{other} is the ref of a {} message; pass one from a list of {view} messages",
                other.place.view()
            ))),
            None => Ok(()),
        }
    }

    /// Fails unless a filter or `all` is set, so that no one changes every message by accident.
    pub(crate) fn require_filter_or_all(&self, view: View) -> Result<(), Error> {
        let Self {
            ids,
            refs,
            standing,
            kind,
            key,
            contains,
            search,
            since,
            until,
            limit: _,
            cursor: _,
            all,
        } = self;
        let has_filter = ids.is_some()
            || refs.is_some()
            || standing.is_some()
            || kind.is_some()
            || key.is_some()
            || contains.is_some()
            || search.is_some()
            || since.is_some()
            || until.is_some();
        if has_filter || *all {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "no selector: pass ids, {}, kind, key, contains, search, since, until or refs, or pass \
             `all` to select every message",
            view.standing_key()
        )))
    }

    pub(super) async fn matches(&self, entry: &Entry, store: &MessageStore) -> Result<bool, Error> {
        let header_matches = self.ids.as_ref().is_none_or(|ids| ids.contains(entry.id()))
            && (self.refs.as_ref()).is_none_or(|refs| refs.contains(&entry.reference))
            && self.standing.is_none_or(|it| it == entry.standing)
            && self.kind.as_ref().is_none_or(|kind| kind == entry.kind())
            && self.key.as_ref().is_none_or(|key| Some(key) == entry.key())
            && self.since.is_none_or(|since| entry.since >= since)
            && self.until.is_none_or(|until| entry.since <= until);
        let search = self.search.as_ref().filter(|it| !it.is(entry.id()));
        if !header_matches || (self.contains.is_none() && search.is_none()) {
            return Ok(header_matches);
        }
        let payload = MessageBody::load(store, &entry.envelope.payload).await?;
        Ok(payload.bytes().is_some_and(|bytes| {
            let is_in_bytes =
                |text: &String| memchr::memmem::find(bytes, text.as_bytes()).is_some();
            self.contains.as_ref().is_none_or(is_in_bytes)
                && search.is_none_or(|search| search.is_in(bytes))
        }))
    }
}

pub(crate) fn parse_reason(text: &str) -> Result<Standing, String> {
    one_of(&Reason::ALL.map(Standing::Parked), text)
}

pub(crate) fn parse_state(text: &str) -> Result<Standing, String> {
    one_of(&Waiting::ALL.map(Standing::Waiting), text)
}

fn one_of(choices: &[Standing], text: &str) -> Result<Standing, String> {
    let names: Vec<String> = choices.iter().map(ToString::to_string).collect();
    match names.iter().position(|it| it.eq_ignore_ascii_case(text)) {
        Some(index) => Ok(choices[index]),
        None => Err(format!("write one of {}", names.join(", "))),
    }
}

pub(crate) fn parse_time(text: &str) -> Result<Time, String> {
    Time::parse_relative(text, now()).ok_or_else(|| {
        "write a time such as 2026-12-21T03:00:00Z, a date, or a time ago such as 2h".to_owned()
    })
}
