//! Seeing, replaying and discarding parked messages.
//!
//! The [`routes`], the command line and the [`console`] are thin doors to the operations on
//! [`Poison`]. Each operation is an action applied along a [`walk`] through the store.

pub(crate) mod console;
mod entry;
mod groups;
mod queue_walk;
mod replay;
mod request;
pub(crate) mod routes;
mod run;
mod selector;
mod sweep;
mod table_walk;
mod walk;

use std::io;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Serialize;

pub(crate) use self::entry::{Body, Entry, Listed};
pub(crate) use self::groups::Groups;
pub(crate) use self::replay::{Replay, parse_rate};
pub(crate) use self::run::Run;
pub(crate) use self::selector::{Selector, parse_reason, parse_time};
use self::walk::{Action, Found, Tally, Verdict};
use crate::config::PoisonStore;
use crate::depot::Depot;
use crate::storage::{QueueName, StorageError, TableName};

/// How many messages a list has when no `limit` is given.
const DEFAULT_LIMIT: usize = 1000;

/// A list stops at this many bytes of payloads, since it is built in memory.
const MAX_LISTED_BYTES: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The request is at fault, and nothing was done.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("stopped after {done}, and lost none; run it again for the rest: {cause}")]
    Partway { done: String, cause: StorageError },
    #[error(transparent)]
    Output(#[from] io::Error),
}

/// One function's parked messages.
pub(crate) struct Poison {
    pub(crate) function: String,
    depot: Depot,
    /// Walks through a queue hide messages from each other, so those of one process take turns.
    turn: tokio::sync::Mutex<()>,
}

/// A function's queue and approximate counts.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Counts {
    name: String,
    queue: QueueName,
    poison_queue: Option<QueueName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    poison_table: Option<TableName>,
    queued: usize,
    pub(crate) parked: usize,
}

#[derive(Serialize)]
pub(crate) struct Listing {
    pub(crate) messages: Vec<Listed>,
    pub(crate) complete: bool,
}

#[derive(Debug, Serialize)]
pub(crate) struct Discarded {
    pub(crate) discarded: usize,
    pub(crate) complete: bool,
}

impl Poison {
    pub(crate) fn new(function: &str, depot: Depot) -> Self {
        Self { function: function.to_owned(), depot, turn: tokio::sync::Mutex::default() }
    }

    pub(crate) async fn counts(&self) -> Result<Counts, Error> {
        let Depot { storage, queues, .. } = &self.depot;
        let poison_table = match &queues.store {
            PoisonStore::Queue => None,
            PoisonStore::Table(table) => Some(table.clone()),
        };
        let mut parked = 0;
        for queue in queues.all_poison() {
            parked += storage.count(&queue).await?;
        }
        if let Some(table) = &poison_table {
            parked += storage.count_rows(table, &queues.source).await?;
        }
        Ok(Counts {
            name: self.function.clone(),
            queue: queues.source.clone(),
            poison_queue: queues.poison.clone(),
            poison_table,
            queued: storage.count(&queues.source).await?,
            parked,
        })
    }

    /// The selected messages, oldest first. Without `blobs`, payloads in blobs are left there.
    pub(crate) async fn list(&self, selector: &Selector, blobs: bool, run: &Run) -> Result<Listing, Error> {
        let selector = Selector { limit: selector.limit.or(Some(DEFAULT_LIMIT)), ..selector.clone() };
        let (mut messages, mut bytes) = (Vec::new(), 0);
        let collect = |message: Listed| {
            let has_room = bytes < MAX_LISTED_BYTES;
            if has_room {
                bytes += message.body.bytes().map_or(0, <[u8]>::len);
                messages.push(message);
            }
            Ok(has_room)
        };
        let complete = self.look(&selector, blobs, run, collect).await?;
        messages.sort_by(|a, b| (a.entry.parked_at, a.entry.id()).cmp(&(b.entry.parked_at, b.entry.id())));
        Ok(Listing { messages, complete })
    }

    /// Shows `see` each selected message until it says `false`, and says whether it saw them all.
    pub(crate) async fn look(
        &self,
        selector: &Selector,
        blobs: bool,
        run: &Run,
        see: impl FnMut(Listed) -> io::Result<bool> + Send,
    ) -> Result<bool, Error> {
        let look = Look { depot: &self.depot, blobs, see: Mutex::new(see) };
        Ok(self.select(selector, &look, run).await?.complete)
    }

    /// Deletes the selected messages, and their payloads' blobs.
    pub(crate) async fn discard(
        &self,
        selector: &Selector,
        dry_run: bool,
        run: &Run,
    ) -> Result<Discarded, Error> {
        selector.require_deliberate()?;
        let Tally { done, complete, .. } = self.select(selector, &Discard { dry_run }, run).await?;
        Ok(Discarded { discarded: done, complete })
    }

    /// Applies `action` to the selected messages of the store, sweeping into a table first.
    async fn select(&self, selector: &Selector, action: &dyn Action, run: &Run) -> Result<Tally, Error> {
        let PoisonStore::Table(table) = &self.depot.queues.store else {
            return self.walk_queues(selector, action, run).await;
        };
        // A message that cannot be swept must not bar the way to those that are in the table.
        let swept = self.sweep(run).await.inspect_err(|error| tracing::warn!("the sweep failed: {error}"));
        let mut tally = Tally::new(swept.is_ok_and(|swept| swept.complete));
        tally
            .walk(table_walk::TableWalk::new(&self.depot, table), &self.depot, selector, action, run)
            .await?;
        Ok(tally)
    }

    async fn walk_queues(&self, selector: &Selector, action: &dyn Action, run: &Run) -> Result<Tally, Error> {
        self.depot.poison_queue()?;
        let Some(_turn) = run.unless_over(self.turn.lock()).await else { return Ok(Tally::new(false)) };
        let mut tally = Tally::new(true);
        for queue in self.depot.queues.all_poison() {
            let walk = queue_walk::QueueWalk::new(&self.depot, queue, action, run);
            tally.walk(walk, &self.depot, selector, action, run).await?;
        }
        Ok(tally)
    }
}

struct Look<'a, F> {
    depot: &'a Depot,
    blobs: bool,
    see: Mutex<F>,
}

#[async_trait]
impl<F: FnMut(Listed) -> io::Result<bool> + Send> Action for Look<'_, F> {
    fn may_remove(&self, _: &Entry) -> bool {
        false
    }

    async fn apply(&self, found: &Found) -> Result<Verdict, Error> {
        let payload = &found.entry.envelope.payload;
        let body = match payload.blob() {
            Some(_) if !self.blobs => Body::InBlob,
            _ => self.depot.load(payload).await?.map_or(Body::Gone, Body::Bytes),
        };
        let wants_more = (self.see.lock())(Listed { entry: found.entry.clone(), body })?;
        Ok(if wants_more { Verdict::Keep } else { Verdict::Stop })
    }
}

struct Discard {
    dry_run: bool,
}

#[async_trait]
impl Action for Discard {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.dry_run
    }

    async fn apply(&self, _: &Found) -> Result<Verdict, Error> {
        Ok(if self.dry_run { Verdict::Keep } else { Verdict::Remove })
    }
}
