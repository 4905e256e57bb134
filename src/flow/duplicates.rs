//! `duplicateDetection`. A message takes the lease on its id before its step, unless it is a copy of
//! one that is done.
//!
//! Only a recorded success makes a message a duplicate. A lease that has expired says nothing about
//! the work, so the next copy runs.

use std::time::Duration;

use super::state::Access;
use super::{Backlog, Term};
use crate::envelope::{Digest, Header, Key};
use crate::messages::{History, HistoryRow, IdLease, Seen};
use crate::time::Time;

/// The most different messages that one id's row remembers.
const MAX_PAYLOADS: usize = 32;

/// How often the row is read again after another copy has changed it.
const MAX_RACES: usize = 4;

pub(crate) struct Duplicates<'a> {
    backlog: &'a Backlog,
    history: History,
    window: Duration,
}

/// What a message may do.
pub(crate) enum Verdict {
    Run(Box<LeasedId>),
    Duplicate,
    /// The id belongs to a message with another payload or key.
    Conflict,
    /// Another copy has the lease, for this long at most.
    Running(Duration),
    Unreachable,
}

/// An id's row, with this message's lease.
pub(crate) struct LeasedId {
    row: HistoryRow,
    pub(crate) term: Term,
}

impl LeasedId {
    /// Returns the row to store at the end of the lease, with the time of any success.
    pub(crate) fn end(mut self, done_at: Option<Time>) -> HistoryRow {
        if let Some((own, at)) = self.row.payloads.last_mut().zip(done_at) {
            (own.done, own.at) = (true, at);
        }
        self.row
    }
}

impl Backlog {
    /// Returns `None` unless the function keeps a row for each id.
    pub(crate) fn history(&self) -> Option<History> {
        let retention = self.policy().retention.longest()?;
        Some(History::new(self.table().records(), retention))
    }

    /// Returns `None` unless the function has `duplicateDetection`.
    pub(crate) fn duplicates(&self) -> Option<Duplicates<'_>> {
        Some(Duplicates {
            backlog: self,
            window: self.policy().retention.duplicates?,
            history: self.history()?,
        })
    }
}

impl Duplicates<'_> {
    pub(crate) async fn check(&self, header: &Header, payload: Digest) -> Verdict {
        (self.try_check(header, payload).await).unwrap_or(Verdict::Unreachable)
    }

    /// Returns whether a copy of the message is known to be done, and then counts this one.
    pub(crate) async fn drops(&self, header: &Header, payload: Digest) -> bool {
        match self.read(&header.id).await {
            Some(row) if has_done(&row, &self.seen(header, payload)) => {
                self.count(&header.id, row).await;
                true
            }
            _ => false,
        }
    }

    async fn try_check(&self, header: &Header, payload: Digest) -> Option<Verdict> {
        let (state, id) = (self.backlog.state(), &header.id);
        let holder = state.system().uuid();
        let mut term = Term::new(state, Duration::ZERO);
        for _ in 0..MAX_RACES {
            let mut row = self.read(id).await?;
            let own = self.seen(header, payload);
            let lease = row.lease.filter(|it| own.at < it.until);
            let is_new = !row.payloads.iter().any(|it| is_same(it, &own));
            if has_done(&row, &own) {
                self.count(id, row).await;
                return Some(Verdict::Duplicate);
            }
            if is_new && !row.payloads.is_empty() && header.replays == 0 {
                return Some(Verdict::Conflict);
            }
            let is_leased = match lease {
                // A write whose response was lost is repeated, and loses the race to itself.
                Some(lease) if lease.holder == holder => true,
                Some(lease) => return Some(Verdict::Running(lease.until.since(own.at))),
                None => {
                    term = Term::new(state, self.backlog.policy().timeout);
                    take_lease(
                        &mut row,
                        own,
                        IdLease {
                            holder,
                            until: term.until,
                        },
                    );
                    let write = self.history.lease(id, &mut row, own.at);
                    state.link().call(Access::Write, write).await?
                }
            };
            if is_leased {
                return Some(Verdict::Run(LeasedId { row, term }.into()));
            }
        }
        Some(Verdict::Running(Duration::ZERO))
    }

    /// The count only informs operators, so a copy is dropped even if this fails.
    async fn count(&self, id: &str, mut row: HistoryRow) -> Option<()> {
        for _ in 0..MAX_RACES {
            // Another payload's holder could not end its lease if the row changed.
            if row.lease.is_some_and(|it| self.backlog.now() < it.until) {
                break;
            }
            let count = self.history.count_duplicate(id, &mut row);
            if self.backlog.try_call(count).await.ok()? {
                return Some(());
            }
            row = self.read(id).await?;
        }
        None
    }

    /// Returns an id's row, without the messages that are too old to count.
    async fn read(&self, id: &str) -> Option<HistoryRow> {
        let state = self.backlog.state();
        state.set_clock().await?;
        let mut row = state
            .link()
            .call(Access::Read, self.history.read(id))
            .await?;
        let running = row.lease.filter(|it| state.now() < it.until);
        (row.payloads)
            .retain(|it| state.now().since(it.at) < self.window || (running.is_some() && !it.done));
        Some(row)
    }

    fn seen(&self, header: &Header, payload: Digest) -> Seen {
        Seen {
            payload,
            key: header.key.as_ref().map(Key::hash),
            at: self.backlog.now(),
            done: false,
        }
    }
}

/// The message becomes the last of the row's payloads.
fn take_lease(row: &mut HistoryRow, own: Seen, lease: IdLease) {
    row.payloads.retain(|it| !is_same(it, &own));
    row.payloads
        .drain(..row.payloads.len().saturating_sub(MAX_PAYLOADS - 1));
    row.payloads.push(own);
    row.lease = Some(lease);
}

fn has_done(row: &HistoryRow, own: &Seen) -> bool {
    row.payloads.iter().any(|it| it.done && is_same(it, own))
}

/// One of the two has no key if `keyFrom` was added or removed in between.
fn is_same(a: &Seen, b: &Seen) -> bool {
    a.payload == b.payload && a.key.zip(b.key).is_none_or(|(a, b)| a == b)
}
