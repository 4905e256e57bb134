//! The blobs that hold the parts of an envelope which do not fit in a message.
//!
//! Duplicates share their blobs, and nobody can see them all. So a message that is done only marks
//! its blobs, and a later sweep deletes them.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;

use super::MessageStore;
use crate::envelope::{BlobFault, Envelope, Payload, Properties, Stored};
use crate::storage::{
    BlobCursor, BlobMark, BlobName, Encoding, MarkedBlobs, QueueName, Result, StorageError,
};

/// A part of an envelope, or the reason why its blob cannot supply it.
pub(crate) type Loaded<T> = Result<T, BlobFault>;

impl MessageStore {
    /// Returns a payload's bytes, reading its blob if it has one.
    pub(crate) async fn load(&self, payload: &Payload) -> Result<Loaded<Bytes>> {
        match payload {
            Payload::Inline(bytes) => Ok(Ok(bytes.clone())),
            Payload::Blob(name) => self.read_blob(name).await,
        }
    }

    /// Returns a message's properties, reading their blob if they have one.
    pub(crate) async fn load_properties(
        &self,
        properties: &Stored<Arc<Properties>>,
    ) -> Result<Loaded<Arc<Properties>>> {
        Ok(match properties {
            Stored::Inline(properties) => Ok(Arc::clone(properties)),
            Stored::Blob(name) => self.read_blob(name).await?.and_then(|bytes| {
                let properties = Properties::from_blob(&bytes).ok_or(BlobFault::Damaged)?;
                Ok(Arc::new(properties))
            }),
        })
    }

    /// Marks the blobs of a message that no longer needs them, unless it is delivered again.
    ///
    /// The sweep finds only blobs under the queue's name. Any other is deleted at once, unless the
    /// host has yet to write an output, and so `may_be_redelivered`.
    pub(crate) async fn mark_blobs(&self, envelope: &Envelope, may_be_redelivered: bool) {
        for name in envelope.blobs().filter(|name| self.owns_blob(name)) {
            if name.queue().is_none() && !may_be_redelivered {
                self.delete_blob(name).await;
            } else {
                self.mark_blob(name, BlobMark::Done(self.system.now()))
                    .await;
            }
        }
    }

    /// A blob without a mark is only left behind, so a failure is only logged.
    pub(crate) async fn mark_blob(&self, name: &BlobName, mark: BlobMark) {
        if let Err(error) = self.storage.blobs.mark_blob(name, mark).await {
            tracing::warn!("{error}");
        }
    }

    pub(crate) async fn marked_blobs(
        &self,
        queue: &QueueName,
        from: Option<BlobCursor>,
    ) -> Result<MarkedBlobs> {
        self.storage.blobs.marked_blobs(queue, from).await
    }

    /// Deletes the envelope's blobs, if it has any.
    pub(crate) async fn delete_blobs(&self, envelope: &Envelope) {
        for name in envelope.blobs() {
            self.delete_blob(name).await;
        }
    }

    /// A blob that is left behind loses nothing, so a failure is only logged.
    pub(crate) async fn delete_blob(&self, name: &BlobName) {
        if self.owns_blob(name)
            && let Err(error) = self.storage.blobs.delete_blob(name).await
        {
            tracing::warn!("{error}");
        }
    }

    /// Moves large properties to a blob, and then the payload if that is necessary for the envelope
    /// to fit in a message. Returns the envelope that fits, and its text.
    pub(super) async fn encode<'a>(
        &self,
        envelope: &'a Envelope,
        encoding: Encoding,
    ) -> Result<(Cow<'a, Envelope>, String)> {
        let error = |cause: &str| StorageError::new("write an envelope", cause);
        let mut fitted = Cow::Borrowed(envelope);
        if let Some(Stored::Inline(properties)) = &envelope.properties
            && properties.needs_blob()
        {
            let json = properties.to_blob().map_err(|it| error(&it.to_string()))?;
            fitted.to_mut().properties = Some(Stored::Blob(self.write_blob(json.into()).await?));
        }
        let mut text = fitted.to_text(encoding);
        if let (None, Payload::Inline(bytes)) = (&text, &envelope.payload) {
            fitted.to_mut().payload = Payload::Blob(self.write_blob(bytes.clone()).await?);
            text = fitted.to_text(encoding);
        }
        let text = text.ok_or_else(|| error("its header does not fit in a message"))?;
        Ok((fitted, text))
    }

    /// The blob is kept even if its message cannot be sent, because a send that returns an error may
    /// still have taken effect.
    async fn write_blob(&self, bytes: Bytes) -> Result<BlobName> {
        let name = BlobName::new(&self.queues.source, self.system.uuid());
        self.storage.blobs.put_blob(&name, bytes).await?;
        Ok(name)
    }

    async fn read_blob(&self, name: &BlobName) -> Result<Loaded<Bytes>> {
        if !self.owns_blob(name) {
            return Ok(Err(BlobFault::Foreign));
        }
        let bytes = self.storage.blobs.get_blob(name).await?;
        Ok(bytes.ok_or(BlobFault::Gone))
    }

    /// Any producer can write an envelope, so a blob name in one is not trusted.
    fn owns_blob(&self, name: &BlobName) -> bool {
        name.queue().is_none_or(|queue| self.queues.owns(&queue))
    }
}
