//! Takes one delivery from bytes to a stored outcome: open, run, decide, store.
//!
//! The host's handler, the worker and the test harness are all doors to [`Engine::handle`].

mod breaker;
mod decide;
mod policy;
#[cfg(test)]
mod properties;
mod report;
mod result;

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::breaker::Breaker;
use self::decide::{Context, Decision, Event, arrive, decide, hold_back};
pub(crate) use self::decide::{Rejection, Requeued, hidden_for};
pub(crate) use self::policy::{Backoff, BreakerPolicy, Policy, Retry};
pub(crate) use self::report::{Disposition, Report};
use crate::config::{HostOptions, QueueFunction};
use crate::envelope::{self, Envelope, Header, MessageKind, Payload};
use crate::step::{Job, Outcome, Progress, Step};
use crate::storage::{Result, StorageError};
use crate::store::{Loaded, MessageStore};
use crate::util::time::HumanDuration;

/// The longest wait for Storage before the step, and again after it.
const STORAGE_WAIT: Duration = Duration::from_secs(12);

/// The time that an invocation needs beside its step.
pub(crate) const STORAGE_ROOM: Duration = Duration::from_secs(2 * STORAGE_WAIT.as_secs() + 1);

/// A message as the queue handed it over.
pub(crate) struct Delivery {
    pub(crate) message_id: String,
    pub(crate) dequeue_count: u32,
    pub(crate) bytes: Bytes,
}

/// One queue function in one process.
pub(crate) struct Engine {
    pub(crate) function: String,
    pub(crate) store: MessageStore,
    policy: Policy,
    step: Step,
    max_dequeue_count: u32,
    slots: Semaphore,
    /// How long a message can wait for a slot and still finish within `functionTimeout`.
    slot_wait: Duration,
    breaker: Option<Breaker>,
}

impl Engine {
    pub(crate) fn new(
        function: &QueueFunction,
        host: &HostOptions,
        step: Step,
        store: MessageStore,
    ) -> Self {
        let policy = function.policy.clone();
        let longest = policy.retry.longest_delay();
        Self {
            function: function.name.clone(),
            max_dequeue_count: host.max_dequeue_count,
            slots: Semaphore::new(
                policy
                    .max_concurrency
                    .map_or(Semaphore::MAX_PERMITS, usize::from),
            ),
            slot_wait: host
                .function_timeout
                .saturating_sub(policy.timeout + STORAGE_ROOM),
            breaker: policy
                .breaker
                .map(|breaker| Breaker::new(&function.name, breaker, longest, store.clock.clone())),
            policy,
            step,
            store,
        }
    }

    /// Handles a delivery. The original may be deleted if, and only if, the report's fate is `Ok`.
    ///
    /// Stopping at any `await`, by a kill or by dropping the future, loses nothing.
    pub(crate) async fn handle(&self, delivery: Delivery) -> Report {
        let Delivery {
            message_id,
            dequeue_count,
            bytes,
        } = delivery;
        let bytes = envelope::without_stale_encoding(bytes, self.store.encoding);
        let now = self.store.clock.now();
        let (Envelope { header, payload }, unreadable) = match envelope::open(&bytes) {
            MessageKind::Plain => (Envelope::new(message_id, bytes), None),
            MessageKind::Unreadable(fault) => {
                (fault.wrap(bytes, &message_id, now), Some(Event::Unreadable))
            }
            MessageKind::Envelope(envelope) if envelope.header.wraps_original() => {
                return self.restore(*envelope).await;
            }
            MessageKind::Envelope(envelope) => (*envelope, None),
        };
        let header = arrive(header, dequeue_count, now);
        let event = match unreadable.or_else(|| {
            hold_back(
                &header,
                &self.policy.retry,
                dequeue_count,
                self.max_dequeue_count,
            )
        }) {
            Some(event) => Ok(event),
            None => self.run(&header, &payload).await,
        };
        self.conclude(Envelope { header, payload }, event).await
    }

    /// Starts no more steps. Messages that are waiting for a slot are returned.
    pub(crate) fn close(&self) {
        self.slots.close();
    }

    /// Runs the step, if there is room for it and the breaker allows.
    async fn run(&self, header: &Header, payload: &Payload) -> Result<Event> {
        let _slot = match timeout(self.slot_wait, self.slots.acquire()).await {
            Ok(Ok(slot)) => slot,
            Ok(Err(_)) => return Ok(Event::TurnedAway(Rejection::Stopping)),
            Err(_) => return Ok(Event::TurnedAway(Rejection::NoSlot)),
        };
        // Only now, so that those who waited see what has happened to the calls before theirs.
        let pass = match self.breaker.as_ref().map(Breaker::admit) {
            Some(None) => return Ok(Event::TurnedAway(Rejection::BreakerOpen)),
            pass => pass.flatten(),
        };
        let bytes = match bytes_or_event(in_time(self.store.load(payload)).await?) {
            Ok(bytes) => bytes,
            Err(event) => return Ok(event),
        };
        let ending = self
            .step
            .run(
                Job::new(header.clone(), bytes, &self.policy),
                self.policy.timeout,
            )
            .await;
        if let Some(pass) = pass {
            pass.report(&ending);
        }
        Ok(Event::Ran(ending))
    }

    /// Decides, and stores what was decided.
    async fn conclude(&self, envelope: Envelope, event: Result<Event>) -> Report {
        let Envelope { header, payload } = &envelope;
        let report = |kind: Option<&str>, disposition| Report {
            id: header.id.clone(),
            attempt: header.attempt,
            kind: kind.map(str::to_owned),
            disposition,
        };
        let event = match event {
            Ok(event) => event,
            Err(error) => return report(None, Err(error)),
        };
        let MessageStore {
            queues,
            clock,
            random,
            ..
        } = &self.store;
        let now = clock.now();
        let context = Context {
            retry: &self.policy.retry,
            queue: &queues.source,
            now,
            random: random.fraction(),
        };
        match decide(context, header.clone(), &event) {
            Decision::Done => report(
                None,
                self.finish(&envelope, &event)
                    .await
                    .map(|()| Disposition::Done),
            ),
            Decision::Requeue {
                mut header,
                delay,
                why,
            } => {
                let hidden = hidden_for(&mut header, delay, now);
                let copy = Envelope {
                    header,
                    payload: payload.clone(),
                };
                let stored = in_time(self.store.enqueue(&copy, hidden)).await;
                let kind = match why {
                    Requeued::Retry => Some(copy.header.kind()),
                    Requeued::Return(rejection) => Some(rejection.kind()),
                    Requeued::LastDelivery => Some("last_delivery"),
                    Requeued::Snooze | Requeued::Hop => None,
                };
                report(kind, stored.map(|()| Disposition::Requeued { why, delay }))
            }
            Decision::Park { header, reason } => {
                let copy = Envelope {
                    header,
                    payload: payload.clone(),
                };
                let stored = in_time(async {
                    self.store
                        .park(&copy, now, &random.uuid().to_string())
                        .await?;
                    // Whichever copy took the blob away has given the result.
                    if !matches!(event, Event::BlobGone) {
                        self.publish(|| result::parked(&copy.header, reason, self.store.encoding))
                            .await?;
                    }
                    Ok(Disposition::Parked(reason))
                });
                report(Some(copy.header.kind()), stored.await)
            }
        }
    }

    async fn finish(&self, envelope: &Envelope, event: &Event) -> Result<()> {
        let (output, cut) = match event {
            Event::Ran(Ok(Outcome(Progress::Done { output, cut }))) => (output.as_deref(), *cut),
            _ => (None, false),
        };
        let deadline = tokio::time::Instant::now() + STORAGE_WAIT;
        in_time(self.publish(|| result::done(&envelope.header, output, cut, self.store.encoding)))
            .await?;
        if tokio::time::timeout_at(deadline, self.store.release(&envelope.payload))
            .await
            .is_err()
        {
            tracing::warn!("could not delete a payload's blob in time");
        }
        Ok(())
    }

    /// Writes a result, if the function has a queue for them.
    async fn publish(&self, result: impl FnOnce() -> Option<String>) -> Result<()> {
        let Some(queue) = &self.store.queues.result else {
            return Ok(());
        };
        let text = result()
            .ok_or_else(|| StorageError::new("write a result", "it does not fit in a message"))?;
        self.store.storage.put(queue, &text, Duration::ZERO).await
    }

    /// Puts a message that was parked as unreadable back as it was.
    async fn restore(&self, mut wrapper: Envelope) -> Report {
        let MessageStore {
            storage,
            queues,
            encoding,
            ..
        } = &self.store;
        let restored = in_time(async {
            let original = match bytes_or_event(self.store.load(&wrapper.payload).await?) {
                Ok(original) => original,
                Err(event) => return Ok(Some(event)),
            };
            let Ok(text) = encoding.encode(&original) else {
                return Ok(Some(Event::Unreadable));
            };
            storage.put(&queues.source, &text, Duration::ZERO).await?;
            self.store.release(&wrapper.payload).await;
            Ok(None)
        });
        match restored.await.transpose() {
            None => Report {
                id: wrapper.header.id,
                attempt: 1,
                kind: None,
                disposition: Ok(Disposition::Restored),
            },
            Some(event) => {
                wrapper.header.parked = None;
                self.conclude(wrapper, event).await
            }
        }
    }
}

fn bytes_or_event(loaded: Loaded) -> Result<Bytes, Event> {
    match loaded {
        Loaded::Bytes(bytes) => Ok(bytes),
        Loaded::Gone => Err(Event::BlobGone),
        Loaded::Foreign => Err(Event::ForeignBlob),
    }
}

/// Gives up on Storage soon enough for an invocation to answer within 15 s.
pub(crate) async fn in_time<T>(calls: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| {
        StorageError::new(
            "reach Storage",
            format!("no answer in {}", HumanDuration(STORAGE_WAIT)),
        )
    };
    timeout(STORAGE_WAIT, calls).await.map_err(late)?
}
