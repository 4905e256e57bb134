//! What becomes of a message. Nothing here does I/O, or reads a clock or a random number.

use std::time::Duration;

use super::Rejection;
use crate::envelope::{
    BLOB_GONE, FOREIGN_BLOB, Header, Parked, PastFailure, Reason, UnknownFields,
};
use crate::policy::Retry;
use crate::step::{Failure, Outcome, Progress};
use crate::storage::QueueName;
use crate::util::time::{Time, ceil_seconds};

/// What happened to one delivery.
#[derive(Clone, Debug)]
pub(super) enum Event {
    /// The step ran.
    Ran(Result<Outcome, Failure>),
    /// Its attempt is past `maxAttempts`.
    AttemptsExhausted {
        redelivered: bool,
    },
    /// It is on its way to this time, in hops.
    Early(Time),
    /// The host would poison it if this delivery failed too.
    LastDelivery,
    /// The breaker is open, no slot came free, or the worker is stopping.
    Rejected(Rejection),
    /// Its envelope cannot be read.
    Unreadable,
    BlobGone,
    /// It names a blob of another queue.
    ForeignBlob,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Decision {
    Done,
    /// Store a copy with this header, due after `delay`. See [`hidden_for`].
    Requeue {
        header: Header,
        delay: Duration,
        why: Requeued,
    },
    /// Store it with this header in the poison store.
    Park {
        header: Header,
        reason: Reason,
    },
}

/// Why a message went back on its queue. Only `Retry` uses an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Requeued {
    Retry,
    Snooze,
    Return(Rejection),
    Hop,
    LastDelivery,
}

impl Requeued {
    /// Returns the `kind` to log for the copy that has this header.
    pub(super) fn kind(self, header: &Header) -> Option<&str> {
        match self {
            Self::Retry => Some(header.kind()),
            Self::Return(rejection) => Some(rejection.kind()),
            Self::LastDelivery => Some("last_delivery"),
            Self::Snooze | Self::Hop => None,
        }
    }
}

/// All that a decision rests on, beside the message and what happened to it.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) retry: &'a Retry,
    pub(super) queue: &'a QueueName,
    pub(super) now: Time,
    /// A random number in `[0, 1)`.
    pub(super) random: f64,
}

/// The header as it stands at this delivery.
pub(super) fn on_delivery(mut header: Header, dequeue_count: u32, now: Time) -> Header {
    if header.parked.is_some() {
        header = header.replayed();
    }
    // Each earlier delivery of this copy ended without an answer, and counts as an attempt.
    header.attempt = header
        .attempt
        .saturating_add(dequeue_count.saturating_sub(1));
    header.not_before = header.not_before.filter(|&due| due > now);
    // A slow replay can still be hopping to its turn, and then its clock has not started.
    if header.not_before.is_none() {
        header.first_attempt_at.get_or_insert(now);
    }
    header
}

/// Why the step must not run for this delivery, if it must not.
pub(super) fn reason_to_skip(
    header: &Header,
    retry: &Retry,
    dequeue_count: u32,
    max_dequeue_count: u32,
) -> Option<Event> {
    if header.attempt > retry.max_attempts {
        return Some(Event::AttemptsExhausted {
            redelivered: dequeue_count > 1,
        });
    }
    let is_last = max_dequeue_count > 1 && dequeue_count >= max_dequeue_count;
    header
        .not_before
        .map(Event::Early)
        .or(is_last.then_some(Event::LastDelivery))
}

/// Decides between done, a copy and parking.
pub(super) fn decide(context: Context<'_>, mut header: Header, event: &Event) -> Decision {
    let Context {
        retry, now, random, ..
    } = context;
    let attempt = header.attempt;
    let unrun = attempt.saturating_sub(1);
    match event {
        Event::Ran(Ok(Outcome(Progress::Done { .. }))) => Decision::Done,
        Event::Ran(Ok(Outcome(Progress::Snoozed { delay, checkpoint }))) => {
            header.checkpoint = checkpoint.clone().or(header.checkpoint);
            context.requeue(
                header,
                (*delay).max(Duration::from_secs(1)),
                Requeued::Snooze,
            )
        }
        Event::Ran(Err(failure)) => {
            header.history.push(PastFailure::new(
                attempt,
                now,
                failure.kind(),
                failure.message(),
            ));
            if failure.is_permanent() {
                context.park(header, Reason::Permanent, None, attempt)
            } else if attempt >= retry.max_attempts {
                context.park(header, Reason::Exhausted, None, attempt)
            } else {
                context.requeue(
                    header,
                    retry.delay(attempt, random).max(failure.least_delay(now)),
                    Requeued::Retry,
                )
            }
        }
        Event::Rejected(rejection) => {
            header.returns = header.returns.saturating_add(1);
            // With no delay at all, a message would spin for as long as the breaker is open.
            let delay = retry
                .delay(header.returns, random)
                .max(Duration::from_secs(1));
            context.requeue(header, delay, Requeued::Return(*rejection))
        }
        Event::Early(due) => context.requeue(header, due.since(now), Requeued::Hop),
        Event::LastDelivery => Decision::Requeue {
            header,
            delay: Duration::ZERO,
            why: Requeued::LastDelivery,
        },
        Event::AttemptsExhausted { redelivered } => {
            if *redelivered {
                let message =
                    "the delivery ended without an answer: a crash, a kill or a Storage error";
                header
                    .history
                    .push(PastFailure::new(unrun, now, "interrupted", message));
            }
            context.park(header, Reason::Exhausted, None, unrun)
        }
        Event::Unreadable => context.park(header, Reason::Unreadable, None, 0),
        Event::ForeignBlob => {
            let message = "payloadBlob names a blob of another queue; if this queue was renamed, replay with --former-queue";
            header
                .history
                .push(PastFailure::new(attempt, now, FOREIGN_BLOB, message));
            context.park(header, Reason::Unreadable, None, unrun)
        }
        Event::BlobGone => {
            let message = "the payload's blob is gone, most likely because another copy was done, replayed or discarded";
            header
                .history
                .push(PastFailure::new(attempt, now, BLOB_GONE, message));
            context.park(header, Reason::Unreadable, None, unrun)
        }
    }
}

impl Context<'_> {
    fn requeue(self, mut header: Header, delay: Duration, why: Requeued) -> Decision {
        // A hop is to a fixed time, which rounding must not push past the deadline.
        let delay = if why == Requeued::Hop {
            delay
        } else {
            ceil_seconds(delay)
        };
        let is_late =
            |first| self.now.since(first).saturating_add(delay) > self.retry.give_up_after;
        if header.first_attempt_at.is_some_and(is_late) {
            let attempt = header.attempt;
            let (kind, attempts) = match why {
                Requeued::Retry => (None, attempt),
                Requeued::Snooze => (Some("snoozed"), attempt),
                Requeued::Return(rejection) => (Some(rejection.kind()), attempt.saturating_sub(1)),
                Requeued::Hop | Requeued::LastDelivery => (None, attempt.saturating_sub(1)),
            };
            return self.park(header, Reason::Deadline, kind, attempts);
        }
        header.attempt = header
            .attempt
            .saturating_add(u32::from(why == Requeued::Retry));
        Decision::Requeue { header, delay, why }
    }

    fn park(
        self,
        mut header: Header,
        reason: Reason,
        kind: Option<&str>,
        attempts: u32,
    ) -> Decision {
        header.parked = Some(Parked {
            reason,
            at: self.now,
            queue: self.queue.to_string(),
            kind: kind.map(str::to_owned),
            attempts: (attempts != header.attempt).then_some(attempts),
            unknown: UnknownFields::default(),
        });
        Decision::Park { header, reason }
    }
}
