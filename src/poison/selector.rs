//! Which parked messages an operation is for.

use std::collections::BTreeSet;

use super::{Body, Entry, Error, Position};
use crate::envelope::Reason;
use crate::store::MessageStore;
use crate::util::time::{Time, now};

/// A message is selected if it meets every condition that is given.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selector {
    pub(crate) ids: Option<BTreeSet<String>>,
    pub(crate) reason: Option<Reason>,
    pub(crate) kind: Option<String>,
    /// Text that the payload holds.
    pub(crate) contains: Option<String>,
    pub(crate) since: Option<Time>,
    pub(crate) until: Option<Time>,
    pub(crate) limit: Option<usize>,
    /// Starts after this place in a table.
    pub(crate) cursor: Option<Position>,
    /// Says that having no condition is meant.
    pub(crate) all: bool,
}

impl Selector {
    /// Refuses to change messages on a selection that may be a slip.
    pub(crate) fn require_deliberate(&self) -> Result<(), Error> {
        let Self {
            ids,
            reason,
            kind,
            contains,
            since,
            until,
            limit: _,
            cursor: _,
            all,
        } = self;
        let is_narrowed = ids.is_some()
            || reason.is_some()
            || kind.is_some()
            || contains.is_some()
            || since.or(*until).is_some();
        if is_narrowed || *all {
            return Ok(());
        }
        Err(Error::Invalid(
            "no selector: give ids, reason, kind, contains, since or until, or `all` to take every message"
                .to_owned(),
        ))
    }

    pub(super) async fn matches(&self, entry: &Entry, store: &MessageStore) -> Result<bool, Error> {
        let by_header = self.ids.as_ref().is_none_or(|ids| ids.contains(entry.id()))
            && self.reason.is_none_or(|reason| reason == entry.reason)
            && self.kind.as_ref().is_none_or(|kind| kind == entry.kind())
            && self.since.is_none_or(|since| entry.parked_at >= since)
            && self.until.is_none_or(|until| entry.parked_at <= until);
        let Some(text) = self.contains.as_ref().filter(|_| by_header) else {
            return Ok(by_header);
        };
        let payload = Body::load(store, &entry.envelope.payload).await?;
        Ok(payload
            .into_bytes()
            .is_some_and(|bytes| memchr::memmem::find(&bytes, text.as_bytes()).is_some()))
    }
}

pub(crate) fn parse_reason(text: &str) -> Result<Reason, String> {
    let known = || {
        format!(
            "write one of {}",
            Reason::ALL.map(Reason::as_str).join(", ")
        )
    };
    Reason::ALL
        .into_iter()
        .find(|reason| reason.as_str().eq_ignore_ascii_case(text))
        .ok_or_else(known)
}

pub(crate) fn parse_time(text: &str) -> Result<Time, String> {
    Time::parse_relative(text, now()).ok_or_else(|| {
        "write a time such as 2026-12-21T03:00:00Z, a date, or a time ago such as 2h".to_owned()
    })
}
