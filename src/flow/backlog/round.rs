//! Goes round the lanes of held messages, so that keys take turns. Within a lane, the oldest message
//! comes first.

use std::collections::VecDeque;
use std::time::Duration;

use futures::future::try_join_all;
use tokio::time::Instant;

use super::{Backlog, Take};
use crate::envelope::Header;
use crate::flow::state::{Access, State};
use crate::messages::{HeldKey, HeldMessage, Lane, StateTable};
use crate::storage::{Cursor, Result, Select};

/// How long a wake-up looks for lanes. Those that it does not reach are the next one's.
const SEARCH_TIME: Duration = Duration::from_millis(500);

/// How long after a wake-up was due new messages still join the held ones. After that, nothing may
/// be releasing them, and the function would stand idle.
const JOIN_TIME: Duration = Duration::from_secs(10);

/// A lane whose oldest message is younger than this has been caught up with. If new messages still
/// joined it, a busy key would never get out of the table.
const CAUGHT_UP: Duration = Duration::from_secs(1);

/// Finds each of a function's lanes once, starting after the one that has had the latest turn.
pub(crate) struct Heads<'a> {
    table: &'a StateTable,
    ranges: VecDeque<Cursor>,
    page_size: usize,
}

impl<'a> Heads<'a> {
    pub(crate) fn new(table: &'a StateTable, ranges: impl Into<VecDeque<Cursor>>) -> Self {
        Self {
            table,
            ranges: ranges.into(),
            page_size: 2,
        }
    }

    /// Returns the oldest row of each of the next few lanes, or `None` at the end of the round.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<HeldKey>>> {
        let Some(range) = self.ranges.pop_front() else {
            return Ok(None);
        };
        let (heads, rest) = self.table.heads(range, &mut self.page_size).await?;
        if let Some(rest) = rest {
            self.ranges.push_front(rest);
        }
        Ok(Some(heads))
    }
}

impl Backlog {
    pub(crate) fn round(&self) -> Heads<'_> {
        let lanes = self.table.lanes();
        match self.state.cached().last_served {
            Some(key) => {
                let end = Lane::Function(key).end();
                let ranges = [lanes.clone().skipping_to(&end), lanes.before(&end)];
                Heads::new(&self.table, ranges)
            }
            None => Heads::new(&self.table, [lanes]),
        }
    }

    /// Returns the oldest row of each lane whose turn is near, in order. It is empty only if nothing
    /// is held. A function that has never had keys needs only one query.
    pub(crate) async fn heads(&self, has_keys: bool) -> Result<Vec<HeldKey>> {
        let has_had_keys = has_keys || self.state.cached().last_served.is_some();
        if !has_had_keys || self.table.key().is_some() {
            match self.table.first(self.table.lanes()).await? {
                Some(first) if matches!(first.lane(), Lane::Function(_)) => {}
                only => return Ok(Vec::from_iter(only)),
            }
        }
        let (mut round, start) = (self.round(), Instant::now());
        let mut heads = Vec::new();
        while (heads.is_empty() || start.elapsed() < SEARCH_TIME)
            && heads.len() < Select::MAX_KEYS
            && let Some(more) = round.next().await?
        {
            heads.extend(more);
        }
        Ok(heads)
    }

    /// Records whose turn it has been, so that the next wake-up goes on from there.
    pub(crate) async fn end_turn(&self, lane: Lane) {
        if let Lane::Function(key) = lane {
            let record = |state: &mut State, _| state.last_served = Some(key);
            self.state.update(record).await;
        }
    }

    /// Returns whether a new message has to join earlier ones with its key, which the function is
    /// releasing. It costs nothing unless the function holds messages.
    pub(in crate::flow) async fn has_earlier(&self, header: &Header) -> bool {
        let wake_up = self.state.cached().wake_up;
        if wake_up.is_none_or(|it| self.state.now() > it.next_at.plus(JOIN_TIME)) {
            return false;
        }
        let oldest = self.table.first(self.table.lane_for(header).rows());
        let oldest = self.state.link().call(Access::Read, oldest).await.flatten();
        let now = self.state.system().now();
        oldest.is_some_and(|it| now.abs_diff(it.first_attempt_at()) > CAUGHT_UP)
    }
}

/// Reads the messages of several lanes in turn.
pub(super) struct Pages<'a, T> {
    table: &'a StateTable,
    action: &'a T,
    lanes: VecDeque<Rest>,
}

/// What is left of a lane.
struct Rest {
    rows: Cursor,
    /// How many more of its messages can be taken. It is known once the first has been read.
    room: Option<usize>,
}

impl<'a, T: Take> Pages<'a, T> {
    pub(super) fn new(table: &'a StateTable, heads: &[HeldKey], action: &'a T) -> Self {
        let rest = |head: &HeldKey| Rest {
            rows: head.lane().rows(),
            room: None,
        };
        let lanes = heads.iter().map(rest).collect();
        Self {
            table,
            action,
            lanes,
        }
    }

    /// Returns up to `size` wanted messages, with one from each lane before a second from any. Also
    /// returns the remaining pages, if there are any.
    pub(super) async fn next(mut self, size: usize) -> Result<(Vec<HeldMessage>, Option<Self>)> {
        let lanes: Vec<_> = self.lanes.drain(..size.min(self.lanes.len())).collect();
        let depth = size / lanes.len().max(1);
        let reads = lanes.into_iter().map(|lane| self.read(lane, depth));
        let mut ranked = Vec::new();
        for (messages, rest) in try_join_all(reads).await? {
            ranked.extend(messages.into_iter().enumerate());
            self.lanes.extend(rest);
        }
        ranked.sort_by_key(|&(rank, _)| rank);
        let messages = ranked.into_iter().map(|(_, message)| message).collect();
        Ok((messages, (!self.lanes.is_empty()).then_some(self)))
    }

    async fn read(&self, lane: Rest, depth: usize) -> Result<(Vec<HeldMessage>, Option<Rest>)> {
        let (page, next) = self.table.messages(depth, lane.rows).await?;
        let room = match (lane.room, page.first()) {
            (None, Some(first)) => self.action.room(first).await,
            (room, _) => room.unwrap_or(0),
        };
        let length = page.len();
        let wanted = page.into_iter().take_while(|it| self.action.wants(it));
        let messages: Vec<_> = wanted.take(room).collect();
        let room = room - messages.len();
        let next = next.filter(|_| messages.len() == length && room > 0);
        let room = Some(room);
        Ok((messages, next.map(|rows| Rest { rows, room })))
    }
}
