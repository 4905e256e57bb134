//! Parks waiting messages, so that they do not run.
//!
//! The first step marks the message as cancelled where it waits, and succeeds only if no delivery,
//! release or other operator has come first. From then on the message cannot run. If the later
//! steps are interrupted, the engine parks it when it arrives.

use async_trait::async_trait;

use crate::engine::park_waiting;
use crate::envelope::Reason;
use crate::poison::scan::{Action, Scanned, Source, Verdict};
use crate::poison::{Changed, Done, Entry, Error, FunctionMessages, ScanContext, Selector, View};
use crate::storage::Result;
use crate::store::{CANCEL_TIME, HeldMessage, IndexedRetry, RetryIndex, StateTable};

impl FunctionMessages {
    /// Parks the selected messages. It skips one that has been delivered, released or changed in the
    /// meantime.
    pub(crate) async fn cancel(
        &self,
        selector: &Selector,
        dry_run: bool,
        context: &ScanContext,
    ) -> Result<Changed, Error> {
        let (table, index) = self.waiting_stores()?;
        selector.require_filter_or_all(View::Waiting)?;
        let action = CancelAction {
            table,
            index,
            dry_run,
        };
        let summary = self.change_waiting(selector, &action, context).await?;
        Ok(Changed::new(Done::Parked, summary))
    }
}

struct CancelAction<'a> {
    table: StateTable,
    index: RetryIndex<'a>,
    dry_run: bool,
}

#[async_trait]
impl Action for CancelAction<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.dry_run
    }

    async fn apply(&self, Scanned { entry, source, .. }: &Scanned<'_>) -> Result<Verdict, Error> {
        Ok(match source {
            Source::Held(held) if !self.table.can_cancel(held) => Verdict::Skip,
            _ if self.dry_run => Verdict::Keep,
            Source::RetryIndex(retry) => self.cancel_retry(entry, retry).await?,
            Source::Held(held) => self.cancel_held(entry, held).await?,
            Source::Queue(..) | Source::PoisonTable => Verdict::Skip,
        })
    }
}

impl CancelAction<'_> {
    async fn cancel_retry(&self, entry: &Entry, retry: &IndexedRetry) -> Result<Verdict> {
        // Without `dueAt`, the marked envelope is shorter, and so it needs no new blob.
        let mut marked = retry.envelope.clone();
        marked.header.cancelled = true;
        marked.header.due_at = None;
        let receipt = self.index.replace(retry, &marked, CANCEL_TIME).await?;
        self.index.remove(retry).await?;
        let Some(receipt) = receipt else {
            return Ok(Verdict::Skip);
        };
        let queue = self.table.store().source_queue();
        self.park_and_then(entry, queue.delete(&receipt)).await
    }

    async fn cancel_held(&self, entry: &Entry, held: &HeldMessage) -> Result<Verdict> {
        if !self.table.claim_to_cancel(held).await? {
            return Ok(Verdict::Skip);
        }
        self.park_and_then(entry, self.table.remove(&held.key))
            .await
    }

    /// Parks the message, and only then runs `remove`.
    async fn park_and_then<T>(
        &self,
        entry: &Entry,
        remove: impl Future<Output = Result<T>>,
    ) -> Result<Verdict> {
        let (store, envelope) = (self.table.store(), entry.envelope.clone());
        let (report, is_stored) =
            park_waiting(store, envelope, Reason::Cancelled, entry.kind()).await;
        // It is removed even if its result could not be sent, or it would be parked twice.
        if is_stored {
            remove.await?;
        }
        report.disposition.map(|_| Verdict::Changed)
    }
}
