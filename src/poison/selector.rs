//! Selects the parked messages that an operation applies to.

use std::collections::BTreeSet;

use super::{Entry, Error, MessageBody, Position};
use crate::envelope::Reason;
use crate::store::MessageStore;
use crate::util::time::{Time, now};

/// A message is selected if it matches every filter that is set.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selector {
    pub(crate) ids: Option<BTreeSet<String>>,
    pub(crate) reason: Option<Reason>,
    pub(crate) kind: Option<String>,
    /// Text that the payload must contain.
    pub(crate) contains: Option<String>,
    pub(crate) since: Option<Time>,
    pub(crate) until: Option<Time>,
    pub(crate) limit: Option<usize>,
    /// The position in a table after which the scan starts.
    pub(crate) cursor: Option<Position>,
    /// Confirms that a selector with no filters is intended to match every message.
    pub(crate) all: bool,
}

impl Selector {
    /// Fails unless a filter or `all` is set, so that no one changes every message by accident.
    pub(crate) fn require_filter_or_all(&self) -> Result<(), Error> {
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
        let has_filter = ids.is_some()
            || reason.is_some()
            || kind.is_some()
            || contains.is_some()
            || since.is_some()
            || until.is_some();
        if has_filter || *all {
            return Ok(());
        }
        Err(Error::Invalid(
            "no selector: pass ids, reason, kind, contains, since or until, or pass `all` to \
             select every message"
                .to_owned(),
        ))
    }

    pub(super) async fn matches(&self, entry: &Entry, store: &MessageStore) -> Result<bool, Error> {
        let header_matches = self.ids.as_ref().is_none_or(|ids| ids.contains(entry.id()))
            && self.reason.is_none_or(|reason| reason == entry.reason)
            && self.kind.as_ref().is_none_or(|kind| kind == entry.kind())
            && self.since.is_none_or(|since| entry.parked_at >= since)
            && self.until.is_none_or(|until| entry.parked_at <= until);
        if !header_matches {
            return Ok(false);
        }
        let Some(text) = &self.contains else {
            return Ok(true);
        };
        let payload = MessageBody::load(store, &entry.envelope.payload).await?;
        Ok(payload
            .into_bytes()
            .is_some_and(|bytes| memchr::memmem::find(&bytes, text.as_bytes()).is_some()))
    }
}

pub(crate) fn parse_reason(text: &str) -> Result<Reason, String> {
    let reason = Reason::ALL
        .into_iter()
        .find(|reason| reason.as_str().eq_ignore_ascii_case(text));
    reason.ok_or_else(|| {
        let names = Reason::ALL.map(Reason::as_str).join(", ");
        format!("write one of {names}")
    })
}

pub(crate) fn parse_time(text: &str) -> Result<Time, String> {
    Time::parse_relative(text, now()).ok_or_else(|| {
        "write a time such as 2026-12-21T03:00:00Z, a date, or a time ago such as 2h".to_owned()
    })
}
