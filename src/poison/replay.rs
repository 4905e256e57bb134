//! Puts parked messages back on their source queue, with a new retry schedule.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;

use super::scan::{Action, ScanSummary, Scanned, Verdict};
use super::{Coverage, Entry, Error, MessageBody, ParkedMessages, ScanContext, Selector, is_zero};
use crate::envelope::{self, Envelope, MessageKind, Payload};
use crate::store::MessageStore;
use crate::util::time::Time;

/// The largest difference between two clocks at which Storage accepts requests from both.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(30 * 60);

#[derive(Clone, Debug, Default)]
pub(crate) struct Replay {
    pub(crate) dry_run: bool,
    pub(crate) rate_per_second: Option<f64>,
    /// The time at which the first copy becomes visible, from the `nextAt` of an earlier replay.
    pub(crate) start_at: Option<Time>,
    /// A replacement payload. Exactly one message must be selected.
    pub(crate) payload: Option<Bytes>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Replayed {
    pub(crate) replayed: usize,
    /// The number of messages that stay parked because their payload is gone, cannot be read, or
    /// cannot be put on the queue.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) skipped: usize,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) next_at: Option<Time>,
}

pub(crate) fn parse_rate(text: &str) -> Result<f64, String> {
    match text.parse() {
        Ok(rate) if (0.000_01..=1e9).contains(&rate) => Ok(rate),
        _ => Err("write a number of messages per second from 0.00001 to 1000000000".to_owned()),
    }
}

impl ParkedMessages {
    pub(crate) async fn replay(
        &self,
        selector: &Selector,
        options: &Replay,
        context: &ScanContext,
    ) -> Result<Replayed, Error> {
        selector.require_filter_or_all()?;
        let mut selector = selector.clone();
        if options.payload.is_some() {
            if selector.ids.as_ref().is_none_or(|ids| ids.len() != 1) {
                return Err(Error::Invalid(
                    "an edited payload applies to one message; pass exactly one id".to_owned(),
                ));
            }
            // Another message with the same id may have a different payload, which the edit must
            // not replace.
            selector.limit = Some(1);
        }
        let started = self.store.clock().now();
        let action = ReplayAction {
            store: &self.store,
            options,
            started,
            first_slot: options.start_at.unwrap_or(started),
            next_slot: Mutex::default(),
            sent: Mutex::default(),
            hasher: RandomState::new(),
        };
        let ScanSummary {
            done,
            skipped,
            coverage,
            ..
        } = self.apply_to_selected(&selector, &action, context).await?;
        let next_at = options
            .rate_per_second
            .map(|_| action.first_slot.plus(*action.next_slot.lock()));
        Ok(Replayed {
            replayed: done,
            skipped,
            coverage,
            next_at,
        })
    }
}

struct ReplayAction<'a> {
    store: &'a MessageStore,
    options: &'a Replay,
    started: Time,
    first_slot: Time,
    /// The next copy's offset from `first_slot`. It is more precise than a [`Time`], so that high
    /// rates are accurate too.
    next_slot: Mutex<Duration>,
    /// The replay count that each message was sent with.
    sent: Mutex<HashMap<MessageKey, u32>>,
    hasher: RandomState,
}

/// Identifies a replayed message if it is parked again.
#[derive(PartialEq, Eq, Hash)]
enum MessageKey {
    Id(String),
    /// A hash of an unreadable message's text. Such a message is replayed unchanged, so it is
    /// parked again with the same text but a new id.
    Original(u64),
}

/// What a replay sends to the queue.
enum ReplayCopy {
    /// A payload, to be sent in a new envelope.
    Payload(Bytes),
    /// The encoded text of a message that was parked as unreadable, to be sent unchanged.
    Original(String),
}

impl ReplayAction<'_> {
    /// Returns `None` if the payload is unavailable, or cannot be put on the queue.
    async fn copy_of(&self, entry: &Entry) -> Result<Option<ReplayCopy>, Error> {
        let Envelope { header, payload } = &entry.envelope;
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
            return Ok(Some(ReplayCopy::Payload(bytes)));
        }
        let text = self.store.encoding().encode(&bytes).ok();
        Ok(text.map(ReplayCopy::Original))
    }

    fn message_key(&self, entry: &Entry) -> MessageKey {
        if !entry.envelope.header.wraps_original() {
            return MessageKey::Id(entry.id().to_owned());
        }
        match &entry.envelope.payload {
            Payload::Inline(original) => MessageKey::Original(self.hasher.hash_one(original)),
            Payload::Blob(_) => MessageKey::Original(self.hasher.hash_one(entry.error())),
        }
    }

    /// Reserves the next time slot that the rate allows, and returns the delay until that slot.
    fn reserve_slot(&self, now: Time) -> Duration {
        let interval = match self.options.rate_per_second {
            Some(rate) => Duration::from_secs_f64(rate.recip()),
            None => Duration::ZERO,
        };
        let mut next = self.next_slot.lock();
        // Slots in the past are skipped, because catching up on them would cause a burst.
        let slot = now.since(self.first_slot).max(*next);
        *next = slot + interval;
        self.first_slot.plus(slot).since(now)
    }
}

#[async_trait]
impl Action for ReplayAction<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.options.dry_run
    }

    /// Returns whether this replay has already sent the message, which has since been parked again.
    fn ignores(&self, entry: &Entry) -> bool {
        let key = self.message_key(entry);
        let Some(sent_replays) = self.sent.lock().get(&key).copied() else {
            return false;
        };
        match key {
            MessageKey::Id(_) => {
                entry.envelope.header.replays >= sent_replays
                    && entry.parked_at >= self.started.minus(MAX_CLOCK_SKEW)
            }
            MessageKey::Original(_) => entry.parked_at >= self.started,
        }
    }

    async fn apply(&self, Scanned { entry, .. }: &Scanned<'_>) -> Result<Verdict, Error> {
        let Some(copy) = self.copy_of(entry).await? else {
            return Ok(Verdict::Skip);
        };
        let now = self.store.clock().now();
        let delay = self.reserve_slot(now);
        if self.options.dry_run {
            return Ok(Verdict::Keep);
        }
        let mut header = entry.envelope.header.clone().replayed();
        self.sent
            .lock()
            .insert(self.message_key(entry), header.replays);
        let visibility_timeout = header.schedule(delay, now);
        match copy {
            ReplayCopy::Original(text) => {
                let queue = self.store.source_queue();
                queue.send(&text, visibility_timeout).await?;
            }
            ReplayCopy::Payload(bytes) => {
                // The payload is written again, so a large one gets a blob that no other copy
                // shares.
                let envelope = Envelope {
                    header,
                    payload: Payload::Inline(bytes),
                };
                self.store.enqueue(&envelope, visibility_timeout).await?;
            }
        }
        Ok(Verdict::Remove)
    }
}
