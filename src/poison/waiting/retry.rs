//! Makes retries due now. It changes the copy that is on the queue, so there is never a second one.

use std::collections::BTreeSet;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::poison::pace::Slots;
use crate::poison::scan::{Action, Scanned, Source, Verdict};
use crate::poison::{
    Changed, Done, Entry, Error, FunctionMessages, Pace, ScanContext, Selector, View,
};
use crate::store::RetryIndex;
use crate::util::time::{Clock, Time};

impl FunctionMessages {
    /// Retries the selected messages. It skips one that is held, or that has been delivered or
    /// changed in the meantime.
    pub(crate) async fn retry(
        &self,
        selector: &Selector,
        pace: Pace,
        dry_run: bool,
        context: &ScanContext,
    ) -> Result<Changed, Error> {
        let (_, index) = self.waiting_stores()?;
        selector.require_filter_or_all(View::Waiting)?;
        let clock = self.store.clock();
        let action = RetryAction {
            index,
            clock,
            dry_run,
            slots: Slots::new(pace, clock.now()),
            retried: Mutex::default(),
        };
        let summary = self.change_waiting(selector, &action, context).await?;
        Ok(Changed {
            next_at: action.slots.next_at(),
            ..Changed::new(Done::Retried, summary)
        })
    }
}

struct RetryAction<'a> {
    index: RetryIndex<'a>,
    clock: &'a Clock,
    dry_run: bool,
    slots: Slots,
    retried: Mutex<BTreeSet<MessageKey>>,
}

/// Identifies a message in all of its attempts. A producer can give several messages one id.
type MessageKey = (String, Option<Time>);

fn message_key(entry: &Entry) -> MessageKey {
    let header = &entry.envelope.header;
    (header.id.clone(), header.first_attempt_at)
}

#[async_trait]
impl Action for RetryAction<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.dry_run
    }

    /// A message that fails again gets a new row further on. Retrying that one too would use up all
    /// of the message's attempts.
    fn ignores(&self, entry: &Entry) -> bool {
        self.retried.lock().contains(&message_key(entry))
    }

    async fn apply(&self, scanned: &Scanned<'_>) -> Result<Verdict, Error> {
        let Source::RetryIndex(retry) = &scanned.source else {
            return Ok(Verdict::Skip);
        };
        let now = self.clock.now();
        // A rate never makes a message wait longer than it would have.
        let delay = self.slots.reserve(now).min(retry.copy.due_at.since(now));
        if self.dry_run {
            return Ok(Verdict::Keep);
        }
        if !self.index.reschedule(retry, delay).await? {
            return Ok(Verdict::Skip);
        }
        self.retried.lock().insert(message_key(&scanned.entry));
        Ok(Verdict::Changed)
    }
}
