//! Reading parked messages: one at a time, or as a list of bounded size.

use std::io;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Serialize;

use super::scan::{Action, Scanned, Verdict};
use super::{Body, Coverage, Entry, Error, Listed, ParkedMessages, ScanContext, Selector};
use crate::store::MessageStore;

/// How many messages a list has when no `limit` is given.
const DEFAULT_LIMIT: usize = 1000;

/// The most bytes that a list's messages take in its answer, which is built in memory.
const MAX_ANSWER: usize = 32 << 20;

#[derive(Serialize)]
pub(crate) struct Listing {
    pub(crate) messages: Vec<Listed>,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
}

impl ParkedMessages {
    /// The selected messages, oldest first. Without `blobs`, payloads in blobs are left there.
    pub(crate) async fn list(
        &self,
        selector: &Selector,
        blobs: bool,
        context: &ScanContext,
    ) -> Result<Listing, Error> {
        let selector = Selector {
            limit: selector.limit.or(Some(DEFAULT_LIMIT)),
            ..selector.clone()
        };
        let (mut messages, mut room) = (Vec::new(), MAX_ANSWER);
        let collect = |mut message: Listed| {
            let mut size = message.size_in_answer();
            if let (Body::Bytes(bytes), true) = (&message.body, size > MAX_ANSWER) {
                message.body = Body::Bulky(bytes.clone());
                size = message.size_in_answer();
            }
            // The first is always taken, so that every page moves on.
            let fits = size <= room || messages.is_empty();
            if fits {
                room = room.saturating_sub(size);
                messages.push(message);
            }
            Ok(fits)
        };
        let coverage = self.inspect(&selector, blobs, context, collect).await?;
        messages.sort_by(|a, b| {
            (a.entry.parked_at, a.entry.id()).cmp(&(b.entry.parked_at, b.entry.id()))
        });
        Ok(Listing { messages, coverage })
    }

    /// Shows `see` each selected message until it says `false`.
    pub(crate) async fn inspect(
        &self,
        selector: &Selector,
        blobs: bool,
        context: &ScanContext,
        see: impl FnMut(Listed) -> io::Result<bool> + Send,
    ) -> Result<Coverage, Error> {
        let inspect = Inspecting {
            store: &self.store,
            blobs,
            see: Mutex::new(see),
        };
        Ok(self.select(selector, &inspect, context).await?.coverage)
    }
}

struct Inspecting<'a, F> {
    store: &'a MessageStore,
    blobs: bool,
    see: Mutex<F>,
}

#[async_trait]
impl<F: FnMut(Listed) -> io::Result<bool> + Send> Action for Inspecting<'_, F> {
    fn may_remove(&self, _: &Entry) -> bool {
        false
    }

    async fn apply(&self, found: &Scanned<'_>) -> Result<Verdict, Error> {
        let payload = &found.entry.envelope.payload;
        let body = match payload.blob() {
            Some(_) if !self.blobs => Body::InBlob,
            _ => Body::load(self.store, payload).await?,
        };
        let wants_more = (self.see.lock())(Listed {
            entry: found.entry.clone(),
            body,
        })?;
        Ok(if wants_more {
            Verdict::Keep
        } else {
            Verdict::Stop
        })
    }
}
