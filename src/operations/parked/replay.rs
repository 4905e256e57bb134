//! Puts parked messages back on their source queue, with a new retry schedule.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;

use super::edit;
use crate::envelope::{self, Envelope, MessageKind, Payload, Properties, Stored};
use crate::messages::{MessageStore, RecordedState};
use crate::operations::pace::{Pace, Slots};
use crate::operations::scan::{Action, Scanned, Verdict};
use crate::operations::{
    Changed, Done, Entry, Error, FunctionMessages, MessageBody, MessageProperties, ScanContext,
    Selector, View,
};
use crate::system::System;
use crate::time::Time;

/// The largest difference between two clocks at which Storage accepts requests from both.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(30 * 60);

#[derive(Clone, Debug, Default)]
pub(crate) struct Replay {
    pub(crate) dry_run: bool,
    pub(crate) pace: Pace,
    /// A replacement payload. Exactly one message must be selected.
    pub(crate) payload: Option<Bytes>,
}

impl FunctionMessages {
    /// Replays the selected messages. It skips one whose blob is gone or cannot be read, or that
    /// cannot be put on the queue.
    pub(crate) async fn replay(
        &self,
        selector: &Selector,
        options: &Replay,
        context: &ScanContext,
    ) -> Result<Changed, Error> {
        selector.require_filter_or_all(View::Parked)?;
        let (mut selector, mut warning) = (selector.clone(), None);
        if let Some(payload) = &options.payload {
            match self.find_edited(&selector, context).await? {
                Some(original) => {
                    warning = edit::warning(&original, payload);
                    selector = Selector::of_refs([original.entry.reference]);
                }
                // A message that is parked with the id from now on has not been checked.
                None => drop(selector.refs.get_or_insert_default()),
            }
        }
        let started = self.system.now();
        let action = ReplayAction {
            function: self,
            store: &self.store,
            system: &self.system,
            options,
            started,
            slots: Slots::new(options.pace, started),
            sent: Mutex::default(),
            hasher: RandomState::new(),
        };
        let ended = self.apply(View::Parked, &selector, &action, context).await;
        Ok(Changed {
            next_at: action.slots.next_at(),
            warning,
            ..ended.report(Done::Replayed, &selector, context)?
        })
    }
}

struct ReplayAction<'a> {
    function: &'a FunctionMessages,
    store: &'a MessageStore,
    system: &'a System,
    options: &'a Replay,
    started: Time,
    slots: Slots,
    /// The replay count that each message was sent with.
    sent: Mutex<HashMap<MessageKey, u32>>,
    hasher: RandomState,
}

/// Identifies a replayed message if it is parked again.
#[derive(PartialEq, Eq, Hash)]
enum MessageKey {
    /// An id, and a hash of the payload unless that is in a blob. Other messages can have the id.
    Id(String, Option<u64>),
    /// A hash of an unreadable message's text. Such a message is replayed unchanged, so it is
    /// parked again with the same text but a new id.
    Original(u64),
}

/// What a replay sends to the queue.
enum ReplayCopy {
    /// A payload and its properties, to be sent in a new envelope.
    Payload(Bytes, Option<Arc<Properties>>),
    /// The encoded text of a message that was parked as unreadable, to be sent unchanged.
    Original(String),
}

impl ReplayAction<'_> {
    /// Returns `None` if a part of the message is unavailable, or cannot be put on the queue.
    async fn copy_of(&self, entry: &Entry) -> Result<Option<ReplayCopy>, Error> {
        let Envelope {
            header,
            payload,
            properties,
        } = &entry.envelope;
        let bytes = match &self.options.payload {
            Some(edited) => Some(edited.clone()),
            None => MessageBody::load(self.store, payload).await?.into_bytes(),
        };
        let Some(bytes) = bytes else {
            return Ok(None);
        };
        // An operator can edit an unreadable envelope down to its payload, which is a plain
        // message.
        if !header.wraps_original() || envelope::parse(&bytes) == MessageKind::Plain {
            let properties = match MessageProperties::load(self.store, properties.as_ref()).await? {
                MessageProperties::Loaded(properties) => Some(properties),
                MessageProperties::None => None,
                // An edit is the operator's way to replay a message that has lost a blob.
                MessageProperties::Gone if self.options.payload.is_some() => None,
                MessageProperties::Gone | MessageProperties::InBlob => return Ok(None),
            };
            return Ok(Some(ReplayCopy::Payload(bytes, properties)));
        }
        let text = self.store.encoding().encode(&bytes).ok();
        Ok(text.map(ReplayCopy::Original))
    }

    fn message_key(&self, entry: &Entry) -> MessageKey {
        let payload = &entry.envelope.payload;
        if !entry.envelope.header.wraps_original() {
            let hash = payload.inline().map(|bytes| self.hasher.hash_one(bytes));
            return MessageKey::Id(entry.id().to_owned(), hash);
        }
        match payload {
            Payload::Inline(original) => MessageKey::Original(self.hasher.hash_one(original)),
            Payload::Blob(_) => MessageKey::Original(self.hasher.hash_one(entry.error())),
        }
    }
}

#[async_trait]
impl Action for ReplayAction<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.options.dry_run
    }

    /// Returns whether this replay, or one beside it, has sent the message, which has since been
    /// parked again.
    fn ignores(&self, entry: &Entry) -> bool {
        let is_new = self.started < entry.since && entry.since <= self.system.now();
        if is_new && entry.envelope.header.replays > 0 {
            return true;
        }
        let key = self.message_key(entry);
        let Some(sent_replays) = self.sent.lock().get(&key).copied() else {
            return false;
        };
        match key {
            MessageKey::Id(..) => {
                entry.envelope.header.replays >= sent_replays
                    && entry.since >= self.started.minus(MAX_CLOCK_SKEW)
            }
            MessageKey::Original(_) => entry.since >= self.started,
        }
    }

    async fn apply(&self, Scanned { entry, .. }: &Scanned<'_>) -> Result<Verdict, Error> {
        let Some(copy) = self.copy_of(entry).await? else {
            return Ok(Verdict::Skip);
        };
        let now = self.system.now();
        let delay = self.slots.reserve(now, Duration::MAX).unwrap_or_default();
        if self.options.dry_run {
            return Ok(Verdict::Keep);
        }
        let mut header = entry.envelope.header.clone().replayed();
        header.key.take_if(|_| self.options.payload.is_some());
        // The payload can move into or out of a blob before the message is parked again.
        let mut keys = vec![self.message_key(entry)];
        if let ReplayCopy::Payload(bytes, _) = &copy {
            let hashes = [Some(self.hasher.hash_one(bytes)), None];
            keys.extend(hashes.map(|hash| MessageKey::Id(header.id.clone(), hash)));
        }
        let sent = keys.into_iter().map(|key| (key, header.replays));
        self.sent.lock().extend(sent);
        let visibility_timeout = header.schedule(delay, now);
        self.function
            .record(RecordedState::Retrying, entry, &header)
            .await;
        let leaves_key = match &copy {
            ReplayCopy::Payload(bytes, properties) if self.options.payload.is_some() => {
                self.function
                    .intake
                    .key(bytes, properties.as_deref())
                    .as_ref()
                    != entry.key()
            }
            ReplayCopy::Payload(..) => false,
            ReplayCopy::Original(_) => true,
        };
        // An ordered key would wait in vain for a message that does not come back to it as it was.
        if leaves_key {
            self.function.go_on_without(entry).await?;
        }
        match copy {
            ReplayCopy::Original(text) => {
                let queue = self.store.source_queue();
                queue.send(&text, visibility_timeout).await?;
            }
            ReplayCopy::Payload(bytes, properties) => {
                // Both are written again, so each blob is a new one that no other copy shares.
                let envelope = Envelope {
                    header,
                    payload: Payload::Inline(bytes),
                    properties: properties.map(Stored::Inline),
                };
                self.store.enqueue(&envelope, visibility_timeout).await?;
            }
        }
        Ok(Verdict::Replayed)
    }

    async fn deleted(&self, entry: &Entry) {
        self.store.mark_blobs(&entry.envelope, false).await;
    }
}
