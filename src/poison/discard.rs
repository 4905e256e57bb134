//! Deletes parked messages for good.

use std::io;

use async_trait::async_trait;
use serde::Serialize;

use super::scan::{Action, ScanSummary, Scanned, Verdict};
use super::{Body, Coverage, Entry, Error, Listed, ParkedMessages, ScanContext, Selector, is_zero};
use crate::envelope::BLOB_GONE;
use crate::store::MessageStore;

/// Keeps a record of a message. It must be durable when this returns.
pub(crate) type Record<'a> = &'a (dyn Fn(&Listed) -> io::Result<()> + Sync);

#[derive(Clone, Copy, Default)]
pub(crate) struct Discard<'a> {
    pub(crate) dry_run: bool,
    /// It gets each message, with its whole payload, before that is deleted.
    pub(crate) record: Option<Record<'a>>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Discarded {
    pub(crate) discarded: usize,
    /// Messages that stay: `blob_gone` ones whose blob may exist, and any whose payload cannot be recorded.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) skipped: usize,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
}

impl ParkedMessages {
    /// Deletes the selected messages, and their payloads' blobs.
    pub(crate) async fn discard(
        &self,
        selector: &Selector,
        options: Discard<'_>,
        context: &ScanContext,
    ) -> Result<Discarded, Error> {
        selector.require_deliberate()?;
        let action = Discarding {
            store: &self.store,
            options,
        };
        let ScanSummary {
            done,
            skipped,
            coverage,
            ..
        } = self.select(selector, &action, context).await?;
        Ok(Discarded {
            discarded: done,
            skipped,
            coverage,
        })
    }
}

struct Discarding<'a> {
    store: &'a MessageStore,
    options: Discard<'a>,
}

#[async_trait]
impl Action for Discarding<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.options.dry_run
    }

    async fn apply(&self, Scanned { entry, .. }: &Scanned<'_>) -> Result<Verdict, Error> {
        let (Discard { dry_run, record }, payload) = (self.options, &entry.envelope.payload);

        let claims_gone = entry.kind() == BLOB_GONE && payload.blob().is_some();
        if claims_gone || record.is_some() {
            let body = Body::load(self.store, payload).await?;
            let must_stay = match body {
                Body::Gone => false,
                // Its payload can be neither recorded nor shown to be gone.
                Body::InBlob => true,
                // It is no leftover: whoever parked it looked in the wrong place, and this may be the only copy.
                Body::Bytes(_) | Body::Bulky(_) => claims_gone,
            };
            if must_stay {
                return Ok(Verdict::Skip);
            }
            if let Some(record) = record.filter(|_| !dry_run) {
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
