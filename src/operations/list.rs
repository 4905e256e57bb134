//! Reads messages, either one at a time or as a list of limited size.

use std::io;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Serialize;

use super::scan::{Action, Scanned, Verdict};
use super::{
    Coverage, Ended, Entry, Error, FunctionMessages, Listed, MessageBody, ScanContext, Selector,
    View,
};
use crate::messages::MessageStore;

/// The maximum number of messages in a list if the request has no `limit`.
const DEFAULT_LIMIT: usize = 1000;

/// The maximum size in bytes of a list's messages in the response, which is built in memory.
pub(crate) const MAX_RESPONSE_BYTES: usize = 32 << 20;

#[derive(Serialize)]
pub(crate) struct Listing {
    pub(crate) messages: Vec<Listed>,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
}

impl FunctionMessages {
    /// Returns the selected messages: parked ones oldest first, and waiting ones in the order of
    /// their rows. It reads their blobs only if `load_blobs` is set.
    pub(crate) async fn list(
        &self,
        view: View,
        selector: &Selector,
        load_blobs: bool,
        context: &ScanContext,
    ) -> Result<Listing, Error> {
        let selector = Selector {
            limit: selector.limit.or(Some(DEFAULT_LIMIT)),
            ..selector.clone()
        };
        let mut messages = Vec::new();
        let mut bytes_left = MAX_RESPONSE_BYTES;
        let collect = |mut message: Listed| {
            let mut size = message.size_in_response();
            if size > MAX_RESPONSE_BYTES
                && let MessageBody::Bytes(bytes) = &message.body
            {
                message.body = MessageBody::ForceBase64(bytes.clone());
                size = message.size_in_response();
            }
            // The first message is always included, so that every page makes progress.
            let fits = size <= bytes_left || messages.is_empty();
            if fits {
                bytes_left = bytes_left.saturating_sub(size);
                messages.push(message);
            }
            Ok(fits)
        };
        let coverage = self
            .inspect(view, &selector, load_blobs, context, collect)
            .await?;
        if view == View::Parked {
            messages
                .sort_by(|a, b| (a.entry.since, a.entry.id()).cmp(&(b.entry.since, b.entry.id())));
        }
        Ok(Listing { messages, coverage })
    }

    /// Calls `visit` with each selected message, until it returns `false`.
    pub(crate) async fn inspect(
        &self,
        view: View,
        selector: &Selector,
        load_blobs: bool,
        context: &ScanContext,
        visit: impl FnMut(Listed) -> io::Result<bool> + Send,
    ) -> Result<Coverage, Error> {
        let action = InspectAction {
            store: &self.store,
            load_blobs,
            visit: Mutex::new(visit),
        };
        let Ended { summary, result } = self.apply(view, selector, &action, context).await;
        result.map(|()| summary.coverage)
    }
}

struct InspectAction<'a, F> {
    store: &'a MessageStore,
    load_blobs: bool,
    visit: Mutex<F>,
}

#[async_trait]
impl<F: FnMut(Listed) -> io::Result<bool> + Send> Action for InspectAction<'_, F> {
    fn may_remove(&self, _: &Entry) -> bool {
        false
    }

    async fn apply(&self, scanned: &Scanned<'_>) -> Result<Verdict, Error> {
        let message = Listed::load(self.store, &scanned.entry, self.load_blobs).await?;
        let wants_more = (self.visit.lock())(message)?;
        Ok(if wants_more {
            Verdict::Keep
        } else {
            Verdict::Stop
        })
    }
}
