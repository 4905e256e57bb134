//! One pass through a store, a batch at a time, so that memory does not grow with the store.

use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream};

use super::{Entry, Error, Run, Selector};
use crate::depot::Depot;
use crate::storage::Result;
use crate::support::text::counted;

/// How many messages are worked on at once.
pub(super) const AT_ONCE: usize = 16;

pub(super) struct Found {
    pub(super) entry: Entry,
    /// The queue's id for the message, or its row's key.
    pub(super) key: String,
}

/// A way through a queue or a table, which gives each message once.
#[async_trait]
pub(super) trait Walk: Send + Sync {
    /// `None` at the end.
    async fn next(&mut self) -> Result<Option<Vec<Found>>>;

    /// Deletes a message that this walk gave. `false` if someone else has it now.
    async fn remove(&self, key: &str) -> Result<bool>;

    /// The time that [`Self::finish`] should be left.
    fn tidying(&self) -> Duration {
        Duration::ZERO
    }

    /// Leaves the store as it was found, and says whether nothing was out of this walk's sight.
    async fn finish(&mut self) -> Result<bool> {
        Ok(true)
    }
}

/// What an operation does with each selected message.
#[async_trait]
pub(super) trait Action: Sync {
    /// Whether [`Self::apply`] could remove this entry.
    fn may_remove(&self, entry: &Entry) -> bool;

    /// Whether to pass over an entry as if it had not been selected.
    fn ignores(&self, _: &Entry) -> bool {
        false
    }

    /// Stores whatever must outlive the message before it returns a verdict that removes it.
    async fn apply(&self, found: &Found) -> Result<Verdict, Error>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Done, and it stays.
    Keep,
    /// Done, and it goes, with its blob.
    Remove,
    /// Done, and it goes, but its blob now belongs to a copy.
    Moved,
    /// It could not be done, and it stays.
    Skip,
    /// It was not done, and the walk ends.
    Stop,
}

/// What the walks of one operation have come to.
pub(super) struct Tally {
    pub(super) done: usize,
    pub(super) skipped: usize,
    pub(super) complete: bool,
    selected: usize,
    removed: usize,
}

impl Tally {
    pub(super) fn new(complete: bool) -> Self {
        Self { done: 0, skipped: 0, complete, selected: 0, removed: 0 }
    }

    /// Applies `action` along `walk`, which is finished whatever goes wrong.
    pub(super) async fn walk(
        &mut self,
        mut walk: impl Walk,
        depot: &Depot,
        selector: &Selector,
        action: &dyn Action,
        run: &Run,
    ) -> Result<(), Error> {
        // Stopping between any two Storage calls loses nothing, so the time limit can cut in.
        let reached_end =
            run.in_time(self.batches(&mut walk, depot, selector, action, run)).await.unwrap_or(Ok(false));
        let saw_all = run.in_time(walk.finish()).await.unwrap_or(Ok(false));
        match reached_end.and_then(|reached_end| Ok(saw_all? && reached_end)) {
            Ok(complete) => {
                self.complete &= complete;
                Ok(())
            }
            Err(Error::Storage(cause)) if self.removed > 0 => {
                Err(Error::Partway { done: counted(self.removed, "message"), cause })
            }
            Err(error) => Err(error),
        }
    }

    /// Says whether it came to the end.
    async fn batches(
        &mut self,
        walk: &mut impl Walk,
        depot: &Depot,
        selector: &Selector,
        action: &dyn Action,
        run: &Run,
    ) -> Result<bool, Error> {
        while !run.is_over(walk.tidying()) {
            let Some(batch) = walk.next().await? else { return Ok(true) };
            let (size, mut chosen, mut past_limit) = (batch.len(), Vec::new(), false);
            for found in batch {
                if !action.ignores(&found.entry) && selector.matches(&found.entry, depot).await? {
                    past_limit = selector.limit.is_some_and(|limit| self.selected >= limit);
                    if past_limit {
                        break;
                    }
                    self.selected += 1;
                    chosen.push(found);
                }
            }
            // A blob may be 10 MiB, so only one is in memory at a time.
            let (large, small) =
                chosen.into_iter().partition(|found| found.entry.envelope.payload.blob().is_some());
            let mut goes_on = true;
            for (some, at_once) in [(small, AT_ONCE), (large, 1)] {
                goes_on = goes_on && self.apply(some, at_once, walk, depot, action).await?;
            }
            run.advance(size);
            if past_limit || !goes_on {
                break;
            }
        }
        Ok(false)
    }

    /// Says whether the walk goes on.
    async fn apply(
        &mut self,
        chosen: Vec<Found>,
        at_once: usize,
        walk: &impl Walk,
        depot: &Depot,
        action: &dyn Action,
    ) -> Result<bool, Error> {
        let one = |found: Found| async move {
            let verdict = action.apply(&found).await?;
            let removes = matches!(verdict, Verdict::Remove | Verdict::Moved);
            // If someone else has the message now, they may still need its blob.
            if removes && walk.remove(&found.key).await? && verdict == Verdict::Remove {
                depot.release(&found.entry.envelope.payload).await;
            }
            Ok::<_, Error>(verdict)
        };
        let mut verdicts = stream::iter(chosen).map(one).buffered(at_once);
        while let Some(verdict) = verdicts.next().await {
            match verdict? {
                Verdict::Keep => self.done += 1,
                Verdict::Remove | Verdict::Moved => {
                    self.done += 1;
                    self.removed += 1;
                }
                Verdict::Skip => self.skipped += 1,
                Verdict::Stop => return Ok(false),
            }
        }
        Ok(true)
    }
}
