//! Permanently deletes parked messages.

use std::io;

use async_trait::async_trait;

use super::scan::{Action, Scanned, Verdict};
use super::{
    Changed, Done, Entry, Error, FunctionMessages, Listed, MessageBody, ScanContext, Selector, View,
};
use crate::envelope::BLOB_GONE;
use crate::store::MessageStore;

/// A callback that saves a copy of a message. The copy must be durable when the callback returns.
pub(crate) type Record<'a> = &'a (dyn Fn(&Listed) -> io::Result<()> + Sync);

#[derive(Clone, Copy, Default)]
pub(crate) struct Discard<'a> {
    pub(crate) dry_run: bool,
    /// Called with each message and its full payload, before the message is deleted.
    pub(crate) record: Option<Record<'a>>,
}

impl FunctionMessages {
    /// Deletes the selected messages, and their payloads' blobs. It skips a `blob_gone` message whose
    /// blob may exist, and a message whose payload cannot be recorded.
    pub(crate) async fn discard(
        &self,
        selector: &Selector,
        options: Discard<'_>,
        context: &ScanContext,
    ) -> Result<Changed, Error> {
        selector.require_filter_or_all(View::Parked)?;
        let action = DiscardAction {
            store: &self.store,
            options,
        };
        let summary = self.apply_to_parked(selector, &action, context).await?;
        Ok(Changed::new(Done::Discarded, summary))
    }
}

struct DiscardAction<'a> {
    store: &'a MessageStore,
    options: Discard<'a>,
}

#[async_trait]
impl Action for DiscardAction<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.options.dry_run
    }

    async fn apply(&self, Scanned { entry, .. }: &Scanned<'_>) -> Result<Verdict, Error> {
        let Discard { dry_run, record } = self.options;
        let payload = &entry.envelope.payload;

        let parked_as_blob_gone = entry.kind() == BLOB_GONE && payload.blob().is_some();
        if parked_as_blob_gone || record.is_some() {
            let body = MessageBody::load(self.store, payload).await?;
            let must_stay = match body {
                MessageBody::Gone => false,
                // The payload cannot be recorded, and its blob may still exist.
                MessageBody::InBlob => true,
                // The blob exists, so a `blob_gone` message is not a leftover duplicate. It was
                // parked by a process that looked in the wrong place, and may be the only copy.
                MessageBody::Bytes(_) | MessageBody::ForceBase64(_) => parked_as_blob_gone,
            };
            if must_stay {
                return Ok(Verdict::Skip);
            }
            if !dry_run && let Some(record) = record {
                record(&Listed {
                    entry: entry.clone(),
                    body,
                })?;
            }
        }
        Ok(if dry_run {
            Verdict::Keep
        } else {
            Verdict::Remove
        })
    }
}
