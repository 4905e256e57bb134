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
pub(crate) use self::decide::{Busy, Requeued, hidden_for};
use self::decide::{Context, Decision, Event, arrive, decide, hold_back};
pub(crate) use self::policy::{Backoff, BreakerPolicy, Policy, Retry};
pub(crate) use self::report::{Fate, Report};
use crate::config::{Host, QueueFunction};
use crate::depot::{Depot, Loaded};
use crate::envelope::{self, Envelope, Header, Opened, Payload};
use crate::step::{Job, Outcome, Progress, Step};
use crate::storage::{Result, StorageError};
use crate::support::time::Brief;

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
    pub(crate) depot: Depot,
    policy: Policy,
    step: Step,
    max_dequeue_count: u32,
    slots: Semaphore,
    /// How long a message can wait for a slot and still finish within `functionTimeout`.
    slot_wait: Duration,
    breaker: Option<Breaker>,
}

impl Engine {
    pub(crate) fn new(function: &QueueFunction, host: &Host, step: Step, depot: Depot) -> Self {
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
                .map(|breaker| Breaker::new(&function.name, breaker, longest, depot.clock.clone())),
            policy,
            step,
            depot,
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
        let bytes = envelope::without_stale_encoding(bytes, self.depot.encoding);
        let now = self.depot.clock.now();
        let (Envelope { header, payload }, unreadable) = match envelope::open(&bytes) {
            Opened::Bare => (Envelope::new(message_id, bytes), None),
            Opened::Unreadable(fault) => {
                (fault.wrap(bytes, &message_id, now), Some(Event::Unreadable))
            }
            Opened::Envelope(envelope) if envelope.header.wraps_original() => {
                return self.restore(*envelope).await;
            }
            Opened::Envelope(envelope) => (*envelope, None),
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
            Ok(Err(_)) => return Ok(Event::TurnedAway(Busy::Stopping)),
            Err(_) => return Ok(Event::TurnedAway(Busy::NoSlot)),
        };
        // Only now, so that those who waited see what has happened to the calls before theirs.
        let pass = match self.breaker.as_ref().map(Breaker::admit) {
            Some(None) => return Ok(Event::TurnedAway(Busy::BreakerOpen)),
            pass => pass.flatten(),
        };
        let bytes = match bytes_or_event(in_time(self.depot.load(payload)).await?) {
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
        let report = |kind: Option<&str>, fate| Report {
            id: header.id.clone(),
            attempt: header.attempt,
            kind: kind.map(str::to_owned),
            fate,
        };
        let event = match event {
            Ok(event) => event,
            Err(error) => return report(None, Err(error)),
        };
        let Depot {
            queues,
            clock,
            random,
            ..
        } = &self.depot;
        let now = clock.now();
        let context = Context {
            retry: &self.policy.retry,
            queue: &queues.source,
            now,
            chance: random.fraction(),
        };
        match decide(context, header.clone(), &event) {
            Decision::Done => report(
                None,
                self.finish(&envelope, &event).await.map(|()| Fate::Done),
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
                let stored = in_time(self.depot.enqueue(&copy, hidden)).await;
                let kind = match why {
                    Requeued::Retry => Some(copy.header.kind()),
                    Requeued::Return(busy) => Some(busy.kind()),
                    Requeued::LastDelivery => Some("last_delivery"),
                    Requeued::Snooze | Requeued::Hop => None,
                };
                report(kind, stored.map(|()| Fate::Requeued { why, delay }))
            }
            Decision::Park { header, reason } => {
                let copy = Envelope {
                    header,
                    payload: payload.clone(),
                };
                let stored = in_time(async {
                    self.depot
                        .park(&copy, now, &random.uuid().to_string())
                        .await?;
                    // Whichever copy took the blob away has given the result.
                    if !matches!(event, Event::BlobGone) {
                        self.publish(|| result::parked(&copy.header, reason, self.depot.encoding))
                            .await?;
                    }
                    Ok(Fate::Parked(reason))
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
        in_time(self.publish(|| result::done(&envelope.header, output, cut, self.depot.encoding)))
            .await?;
        if tokio::time::timeout_at(deadline, self.depot.release(&envelope.payload))
            .await
            .is_err()
        {
            tracing::warn!("could not delete a payload's blob in time");
        }
        Ok(())
    }

    /// Writes a result, if the function has a queue for them.
    async fn publish(&self, result: impl FnOnce() -> Option<String>) -> Result<()> {
        let Some(queue) = &self.depot.queues.result else {
            return Ok(());
        };
        let text = result()
            .ok_or_else(|| StorageError::new("write a result", "it does not fit in a message"))?;
        self.depot.storage.put(queue, &text, Duration::ZERO).await
    }

    /// Puts a message that was parked as unreadable back as it was.
    async fn restore(&self, mut wrapper: Envelope) -> Report {
        let Depot {
            storage,
            queues,
            encoding,
            ..
        } = &self.depot;
        let restored = in_time(async {
            let original = match bytes_or_event(self.depot.load(&wrapper.payload).await?) {
                Ok(original) => original,
                Err(event) => return Ok(Some(event)),
            };
            let Ok(text) = encoding.encode(&original) else {
                return Ok(Some(Event::Unreadable));
            };
            storage.put(&queues.source, &text, Duration::ZERO).await?;
            self.depot.release(&wrapper.payload).await;
            Ok(None)
        });
        match restored.await.transpose() {
            None => Report {
                id: wrapper.header.id,
                attempt: 1,
                kind: None,
                fate: Ok(Fate::Restored),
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
            format!("no answer in {}", Brief(STORAGE_WAIT)),
        )
    };
    timeout(STORAGE_WAIT, calls).await.map_err(late)?
}
