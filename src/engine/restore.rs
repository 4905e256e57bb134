//! Puts the original of an unreadable message back on its queue.

use std::time::Duration;

use super::decide::Event;
use super::{Disposition, Engine, Report, with_storage_timeout};
use crate::envelope::{Envelope, Header};
use crate::storage::Result;

impl Engine {
    /// Handles a message that was parked as unreadable, and that someone has moved back to the
    /// queue. Its payload is the original message, which is sent again unchanged.
    pub(super) async fn restore(&self, mut wrapper: Envelope) -> Report {
        let disposition = match with_storage_timeout(self.send_original(&wrapper)).await {
            Ok(None) => Ok(Disposition::Restored),
            Ok(Some(obstacle)) => {
                wrapper.header.parked = None;
                return self.settle(wrapper, obstacle).await;
            }
            Err(error) => Err(error),
        };
        Report::new(&Header::new(wrapper.header.id), None, disposition)
    }

    /// Returns `None` if the original was sent, and otherwise the event that prevented it.
    async fn send_original(&self, wrapper: &Envelope) -> Result<Option<Event>> {
        let original = match self.store.load(&wrapper.payload).await? {
            Ok(bytes) => bytes,
            Err(fault) => return Ok(Some(Event::BlobFault(fault))),
        };
        let Ok(text) = self.store.encoding().encode(&original) else {
            return Ok(Some(Event::Unreadable));
        };
        self.store
            .source_queue()
            .send(&text, Duration::ZERO)
            .await?;
        self.store.mark_blobs(wrapper, false).await;
        Ok(None)
    }
}
