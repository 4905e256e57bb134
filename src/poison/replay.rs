//! Puts parked messages back on their queue, on a fresh schedule.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;

use super::scan::{Action, ScanSummary, Scanned, Verdict};
use super::{Body, Coverage, Entry, Error, ParkedMessages, ScanContext, Selector, is_zero};
use crate::envelope::{self, Envelope, MessageKind, Payload};
use crate::store::MessageStore;
use crate::util::time::Time;

/// The furthest that two clocks can be apart while Storage accepts requests from both.
const SKEW: Duration = Duration::from_secs(30 * 60);

#[derive(Clone, Debug, Default)]
pub(crate) struct Replay {
    pub(crate) dry_run: bool,
    pub(crate) rate_per_second: Option<f64>,
    /// When the first copy shows. It is an earlier replay's `nextAt`.
    pub(crate) start_at: Option<Time>,
    /// Takes the place of the one selected message's payload.
    pub(crate) payload: Option<Bytes>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Replayed {
    pub(crate) replayed: usize,
    /// Messages that stay parked, because their payload is gone, cannot be read, or cannot go on the queue.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) skipped: usize,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) next_at: Option<Time>,
}

pub(crate) fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = text
        .parse()
        .ok()
        .filter(|rate| (0.000_01..=1e9).contains(rate));
    rate.ok_or_else(|| "write a number of messages a second from 0.00001 to 1000000000".to_owned())
}

impl ParkedMessages {
    pub(crate) async fn replay(
        &self,
        selector: &Selector,
        options: &Replay,
        context: &ScanContext,
    ) -> Result<Replayed, Error> {
        selector.require_deliberate()?;
        if options.payload.is_some() && selector.ids.as_ref().is_none_or(|ids| ids.len() != 1) {
            return Err(Error::Invalid(
                "an edited payload is for one message: give exactly one id".to_owned(),
            ));
        }
        // Another message under the same id may hold something else, which the edit must not replace.
        let selector = &Selector {
            limit: options.payload.as_ref().map(|_| 1).or(selector.limit),
            ..selector.clone()
        };
        let started = self.store.clock().now();
        let action = Replaying {
            store: &self.store,
            options,
            started,
            first_turn: options.start_at.unwrap_or(started),
            next_turn: Mutex::default(),
            sent: Mutex::default(),
            hasher: RandomState::new(),
        };
        let ScanSummary {
            done,
            skipped,
            coverage,
            ..
        } = self.select(selector, &action, context).await?;
        let next_at = options
            .rate_per_second
            .map(|_| action.first_turn.plus(*action.next_turn.lock()));
        Ok(Replayed {
            replayed: done,
            skipped,
            coverage,
            next_at,
        })
    }
}

struct Replaying<'a> {
    store: &'a MessageStore,
    options: &'a Replay,
    started: Time,
    first_turn: Time,
    /// Counted from `first_turn`, and finer than a [`Time`], so that a high rate is kept too.
    next_turn: Mutex<Duration>,
    /// The count of replays that each message was sent with.
    sent: Mutex<HashMap<MessageKey, u32>>,
    hasher: RandomState,
}

/// What a message is known by if it is parked again.
#[derive(PartialEq, Eq, Hash)]
enum MessageKey {
    Id(String),
    /// An unreadable message goes back as it was, so it returns under a new id, with the same text.
    Original(u64),
}

/// What a replay sends to the queue.
enum ReplayCopy {
    /// A payload, to be sent in a new envelope.
    Payload(Bytes),
    /// The encoded text of a message that was parked as unreadable, to be sent unchanged.
    Original(String),
}

impl Replaying<'_> {
    /// Returns `None` if the payload is unavailable, or cannot be put on the queue.
    async fn copy_of(&self, entry: &Entry) -> Result<Option<ReplayCopy>, Error> {
        let Envelope { header, payload } = &entry.envelope;
        let bytes = match &self.options.payload {
            Some(edited) => Some(edited.clone()),
            None => Body::load(self.store, payload).await?.into_bytes(),
        };
        let Some(bytes) = bytes else {
            return Ok(None);
        };
        // An operator can edit an unreadable envelope down to its payload, which is a plain message.
        if !header.wraps_original() || envelope::parse(&bytes) == MessageKind::Plain {
            return Ok(Some(ReplayCopy::Payload(bytes)));
        }
        let text = self.store.encoding().encode(&bytes).ok();
        Ok(text.map(ReplayCopy::Original))
    }

    fn message_key(&self, entry: &Entry) -> MessageKey {
        match &entry.envelope.payload {
            _ if !entry.envelope.header.wraps_original() => MessageKey::Id(entry.id().to_owned()),
            Payload::Inline(original) => MessageKey::Original(self.hasher.hash_one(original)),
            Payload::Blob(_) => MessageKey::Original(self.hasher.hash_one(entry.error())),
        }
    }

    /// How long the next copy stays hidden, to keep the rate.
    fn take_turn(&self, now: Time) -> Duration {
        let mut next = self.next_turn.lock();
        // Turns that have passed are not made up for, as that would be a burst.
        let turn = now.since(self.first_turn).max(*next);
        *next = turn
            + self
                .options
                .rate_per_second
                .map_or(Duration::ZERO, |rate| Duration::from_secs_f64(rate.recip()));
        self.first_turn.plus(turn).since(now)
    }
}

#[async_trait]
impl Action for Replaying<'_> {
    fn may_remove(&self, _: &Entry) -> bool {
        !self.options.dry_run
    }

    /// Whether this run sent it, and it has failed again.
    fn ignores(&self, entry: &Entry) -> bool {
        let message_key = self.message_key(entry);
        self.sent
            .lock()
            .get(&message_key)
            .is_some_and(|&replays| match message_key {
                MessageKey::Id(_) => {
                    entry.envelope.header.replays >= replays
                        && entry.parked_at >= self.started.minus(SKEW)
                }
                MessageKey::Original(_) => entry.parked_at >= self.started,
            })
    }

    async fn apply(&self, Scanned { entry, .. }: &Scanned<'_>) -> Result<Verdict, Error> {
        let Some(copy) = self.copy_of(entry).await? else {
            return Ok(Verdict::Skip);
        };
        let now = self.store.clock().now();
        let delay = self.take_turn(now);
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
                self.store
                    .source_queue()
                    .send(&text, visibility_timeout)
                    .await?;
            }
            ReplayCopy::Payload(bytes) => {
                // The payload is written again, so a large one gets a blob that no other copy shares.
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
