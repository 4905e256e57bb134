//! Permanently deletes parked messages.

use std::collections::BTreeMap;
use std::io;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::envelope::BlobFault;
use crate::messages::RecordedState;
use crate::operations::scan::{Action, Scanned, Verdict};
use crate::operations::{
    Changed, Done, Entry, Error, FunctionMessages, Listed, ScanContext, Selector, View,
};
use crate::storage::BlobName;
use crate::text::counted;

/// A callback that saves a copy of a message. The copy must be durable when the callback returns.
pub(crate) type Record<'a> = &'a (dyn Fn(&Listed) -> io::Result<()> + Sync);

#[derive(Clone, Copy, Default)]
pub(crate) struct Discard<'a> {
    pub(crate) dry_run: bool,
    /// Called with each message and its full payload, before the message is deleted.
    pub(crate) record: Option<Record<'a>>,
}

impl FunctionMessages {
    /// Deletes the selected messages, and those of their blobs that no other message needs. It skips
    /// a `blob_gone` message whose blob may exist, and a message that cannot be recorded whole.
    pub(crate) async fn discard(
        &self,
        selector: &Selector,
        options: Discard<'_>,
        context: &ScanContext,
    ) -> Result<Changed, Error> {
        selector.require_filter_or_all(View::Parked)?;
        let action = DiscardAction {
            function: self,
            options,
            blobs: selector.can_separate_duplicates().then(Mutex::default),
        };
        let ended = self.apply(View::Parked, selector, &action, context).await;
        if let Some(blobs) = action.blobs {
            self.delete_unshared(blobs.into_inner(), context).await;
        }
        ended.report(Done::Discarded, selector, context)
    }

    /// Deletes the blobs, except those that a parked or waiting duplicate still has.
    async fn delete_unshared(&self, owners: BlobOwners, context: &ScanContext) {
        let (mut blobs, ids) = owners.into_iter().unzip();
        let duplicates = Selector {
            ids: Some(ids),
            ..Selector::default()
        };
        let coverage = self.keep_unowned(&mut blobs, &duplicates, context).await;
        if coverage.is_ok_and(|it| it.complete) {
            self.delete_blobs(blobs, context).await;
        } else if !blobs.is_empty() {
            let count = counted(blobs.len(), "blob");
            tracing::warn!("kept {count}, because not all of the other messages could be read");
        }
    }
}

/// Blobs, each with the id of its message.
type BlobOwners = BTreeMap<BlobName, String>;

struct DiscardAction<'a> {
    function: &'a FunctionMessages,
    options: Discard<'a>,
    /// If this is set, it collects the blobs, which are then deleted at the end.
    blobs: Option<Mutex<BlobOwners>>,
}

#[async_trait]
impl Action for DiscardAction<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.options.dry_run
    }

    async fn apply(&self, Scanned { entry, .. }: &Scanned<'_>) -> Result<Verdict, Error> {
        let Discard { dry_run, record } = self.options;
        let parked_as_blob_gone =
            entry.kind() == BlobFault::Gone.kind() && entry.envelope.blobs().next().is_some();
        if parked_as_blob_gone || record.is_some() {
            let message = Listed::load(&self.function.store, entry, true).await?;
            // If its blobs exist, a `blob_gone` message is not a leftover duplicate. It was parked
            // by a process that looked in the wrong place, and may be the only copy.
            let may_be_only_copy = parked_as_blob_gone && !message.has_lost_blob();
            if may_be_only_copy || message.has_unread_blob() {
                return Ok(Verdict::Skip);
            }
            if !dry_run && let Some(record) = record {
                record(&message)?;
            }
        }
        if dry_run {
            return Ok(Verdict::Keep);
        }
        // This comes first, because nothing would be left to repeat it for.
        self.function.go_on_without(entry).await?;
        Ok(Verdict::Delete)
    }

    async fn deleted(&self, entry: &Entry) {
        (self
            .function
            .record(RecordedState::Discarded, entry, &entry.envelope.header))
        .await;
        let Some(blobs) = &self.blobs else {
            return self.function.store.delete_blobs(&entry.envelope).await;
        };
        let with_id = |name: &BlobName| (name.clone(), entry.id().to_owned());
        blobs.lock().extend(entry.envelope.blobs().map(with_id));
    }
}
