//! Parks waiting messages, so that they do not run.
//!
//! The first step marks the message as cancelled where it waits, and succeeds only if no delivery,
//! release or other operator has come first. From then on the message cannot run. If the later
//! steps are interrupted, the engine parks it when it arrives.

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::engine::park_waiting;
use crate::envelope::{Fingerprint, Reason};
use crate::messages::{CLAIM_TIME, HeldMessage, IndexedRetry, RetryIndex, StateTable};
use crate::operations::scan::{Action, Scanned, Source, Verdict};
use crate::operations::{
    Changed, Done, Entry, Error, FunctionMessages, ScanContext, Selector, View,
};
use crate::storage::Result;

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
        let mut selector = selector.clone();
        let in_doubt = match &mut selector.refs {
            Some(refs) => self.follow(refs, context).await?,
            None => Vec::new(),
        };
        let action = CancelAction {
            function: self,
            table,
            index,
            dry_run,
            skipped: Mutex::default(),
        };
        let mut ended = self.apply(View::Waiting, &selector, &action, context).await;

        let summary = &mut ended.summary;
        let Skipped { marked, mut raced } = action.skipped.into_inner();
        summary.counts.already_cancelled = marked;
        // This reads the poison store, which is worth it only for messages that were named.
        if ended.result.is_ok() && (selector.refs.is_some() || selector.ids.is_some()) {
            let missing = summary.missing_refs(&selector).into_iter();
            raced.extend(missing.filter_map(|it| it.fingerprint));
            raced.retain(|it| !in_doubt.contains(it));
            let ids = summary
                .missing_ids(&selector)
                .into_iter()
                .cloned()
                .collect();
            summary.counts.already_cancelled += self.cancelled(raced, ids, context).await.len();
        }
        ended.report(Done::Parked, &selector, context)
    }
}

struct CancelAction<'a> {
    function: &'a FunctionMessages,
    table: StateTable,
    index: RetryIndex<'a>,
    dry_run: bool,
    skipped: Mutex<Skipped>,
}

#[derive(Default)]
struct Skipped {
    /// The number of messages that another operator has marked, and has yet to park.
    marked: usize,
    /// The messages that someone else reached first.
    raced: Vec<Fingerprint>,
}

#[async_trait]
impl Action for CancelAction<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.dry_run
    }

    async fn apply(&self, Scanned { entry, source }: &Scanned<'_>) -> Result<Verdict, Error> {
        let verdict = match source {
            Source::Held(held) if !self.table.can_cancel(held) => Verdict::Skip,
            Source::Probe(probe) if self.dry_run || self.table.probes().cancel(probe).await? => {
                Verdict::Probing
            }
            _ if self.dry_run => Verdict::Keep,
            Source::RetryIndex(retry) => self.cancel_retry(entry, retry).await?,
            Source::Held(held) => self.cancel_held(entry, held).await?,
            Source::Probe(_) | Source::Queue(..) | Source::PoisonTable(_) => Verdict::Skip,
        };
        if let Verdict::Skip = verdict {
            let mut skipped = self.skipped.lock();
            if entry.envelope.header.cancelled && !entry.is_probing() {
                skipped.marked += 1;
            } else {
                skipped.raced.extend(entry.reference.fingerprint);
            }
        }
        Ok(verdict)
    }
}

impl CancelAction<'_> {
    async fn cancel_retry(&self, entry: &Entry, retry: &IndexedRetry) -> Result<Verdict> {
        // Without `dueAt`, the marked envelope is shorter, and so it needs no new blob.
        let mut marked = retry.envelope.clone();
        marked.header.cancelled = true;
        marked.header.due_at = None;
        let Some(receipt) = self.index.replace(retry, &marked, CLAIM_TIME).await? else {
            self.index.remove(retry).await?;
            return Ok(Verdict::Skip);
        };
        let queue = self.table.store().source_queue();
        let rest = async {
            self.index.remove(retry).await?;
            self.park_and_then(entry, queue.delete(&receipt)).await
        };
        Ok(Verdict::Changed(rest.await))
    }

    async fn cancel_held(&self, entry: &Entry, held: &HeldMessage) -> Result<Verdict> {
        if !self.table.claim_to_cancel(held).await? {
            return Ok(Verdict::Skip);
        }
        let rest = async {
            let mut visit = self.function.visit(held);
            if let Some(visit) = &mut visit {
                Box::pin(visit.cancelled(held)).await?;
            }
            let parked = self
                .park_and_then(entry, self.table.remove(&held.key))
                .await;
            match visit {
                Some(visit) => parked.and(Box::pin(visit.finish()).await),
                None => parked,
            }
        };
        Ok(Verdict::Changed(rest.await))
    }

    /// Parks the message, and only then runs `remove`.
    async fn park_and_then<T>(
        &self,
        entry: &Entry,
        remove: impl Future<Output = Result<T>>,
    ) -> Result<()> {
        let (store, envelope) = (self.table.store(), entry.envelope.clone());
        let (report, is_stored) = park_waiting(
            store,
            &self.function.system,
            envelope,
            Reason::Cancelled,
            entry.kind(),
        )
        .await;
        // It is removed even if its result could not be sent, or it would be parked twice.
        if is_stored {
            remove.await?;
        }
        report.disposition.map(drop)
    }
}
