//! Decides what happens to a message. These functions are pure: they do no I/O, and the caller
//! supplies the time and the random number.

use std::time::Duration;

use crate::envelope::{BlobFault, Header, Parked, PastFailure, Reason, ReleasedAs, SNOOZED};
use crate::flow::{Blame, Level, Rejection, Stop};
use crate::policy::Retry;
use crate::step::{Cause, Failure, INTERRUPTED, Outcome, Outputs, Progress, StepResult};
use crate::storage::QueueName;
use crate::time::{Time, ceil_seconds};

/// The shortest delay of a copy that uses no attempt. Without it, the message would loop.
const MIN_DELAY: Duration = Duration::from_secs(1);

/// What happened to one delivery.
#[derive(Clone, Debug)]
pub(super) enum Event {
    /// The step has a result.
    Ran(StepResult),
    /// The step ran as this scope's probe, and failed as it would in an outage.
    ProbeFailed(Failure, Level),
    /// The API throttled the call, and this scope has `adaptiveRate`.
    Throttled(Failure, Level, Blame),
    /// The attempt number is above `maxAttempts`.
    AttemptsExhausted { redelivered: bool },
    /// The message is not due until this time.
    Early(Time),
    /// The host would move the message to the poison queue if this delivery failed too.
    LastDelivery,
    /// The gate did not let the step run.
    Rejected(Stop),
    /// An operator cancelled the message, and was interrupted before it left the queue.
    Cancelled,
    /// The envelope cannot be read.
    Unreadable,
    /// One of the envelope's blobs cannot be used.
    BlobFault(BlobFault),
    /// Service Bus has delivered the message before.
    Redelivered,
    /// Service Bus may have delivered the message before.
    UnknownDeliveryCount,
    /// The message is to be parked without a run, for this reason and cause.
    Refused(Reason, Failure),
    /// A copy of the message is done.
    Duplicate,
    /// The message cannot run now, and is to come back within this time, whatever the retry policy.
    Deferred(Rejection, Duration),
    /// An ordered message was started, and its row has no result.
    Interrupted,
    /// The gate has stopped an ordered key's first message for longer than `giveUpAfter`.
    Expired(Rejection),
}

impl Event {
    /// Returns whether it follows a run whose result is not known, and may have been a success.
    pub(super) fn follows_interruption(&self) -> bool {
        matches!(
            self,
            Self::AttemptsExhausted { .. } | Self::Redelivered | Self::Interrupted
        )
    }

    /// Returns the scope that holds the message, if the decision is to hold it.
    pub(super) fn holder(&self) -> Level {
        match self {
            Self::ProbeFailed(_, by)
            | Self::Throttled(_, by, _)
            | Self::Rejected(Stop { by, .. }) => *by,
            _ => Level::Function,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Decision {
    Done(Outputs),
    Duplicate,
    /// Send a copy with this header to the queue, due after `delay`.
    Requeue {
        header: Header,
        delay: Duration,
        why: Requeued,
    },
    /// Write a copy with this header to the state table.
    Hold {
        header: Header,
        why: Held,
    },
    /// Write a copy with this header to the poison store.
    Park {
        header: Header,
        reason: Reason,
    },
}

/// Why a message is held. None of these uses an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Held {
    Rejected(Rejection),
    FailedProbe,
    Throttled,
}

impl Held {
    /// Returns the `kind` to log for the copy that has this header.
    pub(super) fn kind(self, header: &Header) -> &str {
        match self {
            Self::Rejected(rejection) => rejection.kind(),
            Self::FailedProbe | Self::Throttled => header.kind(),
        }
    }
}

/// Why a message went back on its queue. Only `Retry` uses an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Requeued {
    Retry,
    Snooze,
    /// The gate did not let the step run.
    Return(Rejection),
    FailedProbe,
    Throttled,
    /// The step was not ready, or is not deployed as it should be.
    NotStarted,
    /// The step's process crashed while it ran this message and others.
    Interrupted,
    /// The rest of a delay that is longer than the maximum visibility timeout.
    Hop,
    /// A new copy resets the dequeue count, which keeps the message off the host's poison queue.
    LastDelivery,
    /// The message moves from Service Bus to the queue, where its deliveries can be counted.
    UnknownDeliveryCount,
}

impl Requeued {
    /// Returns the `kind` under which the copy that has this header is listed.
    pub(super) fn listed_kind(self, header: &Header) -> &str {
        match self {
            Self::Snooze => SNOOZED,
            _ => self.kind(header).unwrap_or(header.waiting_kind()),
        }
    }

    /// Returns the `kind` to log for the copy that has this header.
    pub(super) fn kind(self, header: &Header) -> Option<&str> {
        match self {
            Self::Retry
            | Self::FailedProbe
            | Self::Throttled
            | Self::NotStarted
            | Self::Interrupted => Some(header.kind()),
            Self::Return(rejection) => Some(rejection.kind()),
            Self::LastDelivery => Some("last_delivery"),
            Self::UnknownDeliveryCount => Some("unknown_delivery_count"),
            Self::Snooze | Self::Hop => None,
        }
    }
}

/// The inputs of a decision, other than the message and the event.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) retry: &'a Retry,
    pub(super) adaptive_rate: bool,
    pub(super) queue: &'a QueueName,
    pub(super) now: Time,
    /// A random number in `[0, 1)`, for jitter.
    pub(super) random: f64,
    /// Whether there is a state table in which the message can be held.
    pub(super) can_hold: bool,
    /// How long the function and the key have been paused for since the message's first delivery.
    pub(super) paused_for: Duration,
}

/// Updates a stored header for this delivery.
pub(super) fn on_delivery(mut header: Header, dequeue_count: u32, now: Time) -> Header {
    if header.parked.is_some() {
        header = header.replayed();
    }
    // Each earlier delivery of this copy was interrupted, and counts as an attempt.
    let earlier_deliveries = dequeue_count.saturating_sub(1);
    header.attempt = header.attempt.saturating_add(earlier_deliveries);
    header.in_doubt |= earlier_deliveries > 0 || header.runs_alone;
    header.not_before = header.not_before.filter(|&due| due > now);
    // `giveUpAfter` does not start for a new or replayed message until the message is due.
    if header.not_before.is_none() {
        header.first_attempt_at.get_or_insert(now);
    }
    header
}

/// Returns the reason why the step must not run for this delivery, if there is one.
pub(super) fn reason_to_skip(
    header: &Header,
    retry: &Retry,
    dequeue_count: u32,
    max_dequeue_count: u32,
) -> Option<Event> {
    if header.cancelled {
        Some(Event::Cancelled)
    } else if header.attempt > retry.max_attempts {
        let redelivered = dequeue_count > 1;
        Some(Event::AttemptsExhausted { redelivered })
    } else if let Some(due) = header.not_before {
        Some(Event::Early(due))
    } else if is_last_delivery(dequeue_count, max_dequeue_count) {
        Some(Event::LastDelivery)
    } else {
        None
    }
}

/// Returns whether a message has failed before, and would go to the host's poison queue if it failed
/// again.
pub(super) fn is_last_delivery(dequeue_count: u32, max_dequeue_count: u32) -> bool {
    max_dequeue_count > 1 && dequeue_count >= max_dequeue_count
}

/// Decides whether the message is done, goes back on its queue, is held, or is parked.
pub(super) fn decide(context: Context<'_>, mut header: Header, event: &Event) -> Decision {
    // A probe can be cancelled while its step runs. It then keeps its result, but does not wait again.
    let is_cancelled = std::mem::take(&mut header.cancelled);
    // A key's probe that is held on its way is a poor choice for the function's probe.
    let released_as = header.released_as.take();
    let released_as =
        released_as.filter(|it| *it == ReleasedAs::KeyProbe && matches!(event, Event::Rejected(_)));
    match decide_by_event(context, header, event) {
        Decision::Requeue { header, .. } | Decision::Hold { header, .. } if is_cancelled => {
            decide_by_event(context, header, &Event::Cancelled)
        }
        Decision::Hold { mut header, why } => {
            header.released_as = released_as;
            Decision::Hold { header, why }
        }
        decision => decision,
    }
}

fn decide_by_event(context: Context<'_>, mut header: Header, event: &Event) -> Decision {
    let now = context.now;
    let attempt = header.attempt;
    let earlier_attempts = attempt.saturating_sub(1);
    match event {
        Event::Ran(Ok(Outcome(Progress::Done(outputs)))) => Decision::Done(outputs.clone()),
        Event::Ran(Ok(Outcome(Progress::Snoozed { delay, checkpoint }))) => {
            header.checkpoint = checkpoint.clone().or(header.checkpoint);
            header.runs_alone = false;
            context.requeue(header, MIN_DELAY.max(*delay), Requeued::Snooze)
        }
        Event::Ran(Err(failure)) => context.after_failure(header, failure),
        Event::ProbeFailed(failure, _) => {
            context.record(&mut header, failure);
            header.probes = header.probes.saturating_add(1);
            context.hold_after(header, failure, Held::FailedProbe, Requeued::FailedProbe)
        }
        Event::Throttled(failure, _, blame) => {
            context.record(&mut header, failure);
            header.throttles = (header.throttles).saturating_add((*blame != Blame::Api).into());
            // At the front of the backlog, it would take turn after turn from the others.
            let can_hold = context.can_hold && *blame != Blame::Message;
            let context = Context {
                can_hold,
                ..context
            };
            context.hold_after(header, failure, Held::Throttled, Requeued::Throttled)
        }
        Event::Rejected(stop) if context.can_hold && stop.why.is_app_wide() => {
            let why = Held::Rejected(stop.why);
            Decision::Hold { header, why }
        }
        Event::Rejected(stop) => {
            context.send_back(header, Duration::ZERO, Requeued::Return(stop.why))
        }
        Event::Early(due) => context.requeue(header, due.since(now), Requeued::Hop),
        Event::LastDelivery => Decision::Requeue {
            header,
            delay: Duration::ZERO,
            why: Requeued::LastDelivery,
        },
        Event::AttemptsExhausted { redelivered } => {
            if *redelivered {
                let message = "the delivery was interrupted by a crash, a kill or a Storage error";
                let failure = PastFailure::new(earlier_attempts, now, INTERRUPTED, message);
                header.history.push(failure);
            }
            context.park(header, Reason::Exhausted, None, earlier_attempts)
        }
        Event::Cancelled => {
            let kind = header.waiting_kind().to_owned();
            let reason = stop_waiting(&mut header, Reason::Cancelled, &kind, context.queue, now);
            Decision::Park { header, reason }
        }
        Event::Unreadable => context.park(header, Reason::Unreadable, None, 0),
        Event::BlobFault(fault) => {
            let failure = PastFailure::new(attempt, now, fault.kind(), fault.message());
            header.history.push(failure);
            context.park(header, Reason::Unreadable, None, earlier_attempts)
        }
        // Only the first delivery can have run the step, so the others use no further attempts.
        Event::Redelivered => {
            let message = "Service Bus delivered the message again, after a crash, a kill, a lost \
                           lock or a Storage error";
            context.retry_or_park(header, &Failure::retry(INTERRUPTED, message))
        }
        Event::UnknownDeliveryCount => Decision::Requeue {
            header,
            delay: Duration::ZERO,
            why: Requeued::UnknownDeliveryCount,
        },
        Event::Refused(reason, cause) => {
            context.record(&mut header, cause);
            context.park(header, *reason, None, earlier_attempts)
        }
        Event::Duplicate => Decision::Duplicate,
        Event::Deferred(why, longest) => {
            // Waiting for as long as it has already waited doubles the delay each time.
            let waited = now.since(header.first_attempt_at.unwrap_or(now));
            header.returns = header.returns.saturating_add(1);
            let delay = waited.min(*longest).max(MIN_DELAY);
            context.requeue(header, delay, Requeued::Return(*why))
        }
        Event::Interrupted => {
            count_interruption(&mut header, now);
            if attempt >= context.retry.max_attempts {
                return context.park(header, Reason::Exhausted, None, attempt);
            }
            Decision::Requeue {
                header,
                delay: Duration::ZERO,
                why: Requeued::Retry,
            }
        }
        Event::Expired(why) => {
            context.park(header, Reason::Deadline, Some(why.kind()), earlier_attempts)
        }
    }
}

/// Moves on to the attempt after one that a wake-up has started and not finished.
pub(super) fn count_interruption(header: &mut Header, now: Time) {
    let cause = "the run was interrupted by a crash, a kill or a Storage error";
    (header.history).push(PastFailure::new(header.attempt, now, INTERRUPTED, cause));
    header.attempt = header.attempt.saturating_add(1);
    header.in_doubt = true;
    header.released_as = None;
}

/// Marks a message that is waiting for its next attempt as parked, and returns the reason that it
/// was given.
pub(super) fn stop_waiting(
    header: &mut Header,
    reason: Reason,
    kind: &str,
    queue: &QueueName,
    now: Time,
) -> Reason {
    header.released_as = None;
    header.due_at = None;
    header.cancelled = false;
    // A row that could not be read is already marked.
    if header.wraps_original() {
        return Reason::Unreadable;
    }
    header.parked = Some(Parked {
        kind: Some(kind.to_owned()),
        attempts: Some(header.attempt.saturating_sub(1)),
        ..Parked::new(reason, now, queue)
    });
    reason
}

impl Context<'_> {
    fn record(self, header: &mut Header, failure: &Failure) {
        let (kind, message) = (failure.kind(), failure.message());
        (header.history).push(PastFailure::new(header.attempt, self.now, kind, message));
        header.in_doubt |= failure.cause().leaves_doubt();
        if failure.cause() != Cause::NotStarted {
            header.runs_alone = matches!(failure.cause(), Cause::Crashed { .. });
        }
    }

    fn after_failure(self, mut header: Header, failure: &Failure) -> Decision {
        if !failure.cause().is_inconclusive() {
            return self.retry_or_park(header, failure);
        }
        self.record(&mut header, failure);
        match failure.cause() {
            // This cannot loop, because the next run is alone, and not beside a step that timed out.
            Cause::Crashed { .. } => self.requeue(header, MIN_DELAY, Requeued::Interrupted),
            _ => self.send_back(header, failure.min_delay(self.now), Requeued::NotStarted),
        }
    }

    fn retry_or_park(self, mut header: Header, failure: &Failure) -> Decision {
        let attempt = header.attempt;
        self.record(&mut header, failure);
        if failure.is_permanent() {
            return self.park(header, Reason::Permanent, None, attempt);
        }
        if attempt >= self.retry.max_attempts {
            return self.park(header, Reason::Exhausted, None, attempt);
        }
        // The step or the API can lengthen the policy's delay, but cannot shorten it.
        let policy_delay = self.retry.delay(attempt, self.random);
        let delay = policy_delay.max(failure.min_delay(self.now));
        self.requeue(header, delay, Requeued::Retry)
    }

    /// Lets a message wait after a failure that uses no attempt.
    fn hold_after(
        self,
        mut header: Header,
        failure: &Failure,
        held: Held,
        why: Requeued,
    ) -> Decision {
        let mut delay = failure.min_delay(self.now);
        if !self.can_hold {
            delay = delay.max(self.count_return(&mut header));
        } else if delay.is_zero() {
            return Decision::Hold { header, why: held };
        }
        if self.adaptive_rate && failure.is_throttled() {
            // Throttling parks no message before its deadline, however long a delay it asks for.
            let age = header
                .first_attempt_at
                .map_or(Duration::ZERO, |it| self.age(it));
            let time_left =
                Duration::from_secs(self.retry.give_up_after.saturating_sub(age).as_secs());
            delay = (delay.min(self.retry.longest_delay()).min(time_left)).max(MIN_DELAY);
        }
        // A held message can be released at any time, so this one first waits on the queue.
        self.requeue(header, delay, why)
    }

    /// Requeues the message without using an attempt.
    fn send_back(self, mut header: Header, min_delay: Duration, why: Requeued) -> Decision {
        let delay = self.count_return(&mut header).max(min_delay);
        self.requeue(header, delay, why)
    }

    /// Returns the delay of one more return, which grows with each.
    fn count_return(self, header: &mut Header) -> Duration {
        header.returns = header.returns.saturating_add(1);
        self.retry.delay(header.returns, self.random).max(MIN_DELAY)
    }

    /// Returns the time that counts toward `giveUpAfter`.
    fn age(self, first_attempt_at: Time) -> Duration {
        (self.now.since(first_attempt_at)).saturating_sub(self.paused_for)
    }

    /// Requeues the message, or parks it if the delay would end after `giveUpAfter`.
    fn requeue(self, mut header: Header, delay: Duration, why: Requeued) -> Decision {
        // A hop ends at a fixed time, which rounding must not push past the deadline.
        let delay = match why {
            Requeued::Hop => delay,
            _ => ceil_seconds(delay),
        };
        if let Some(first_attempt_at) = header.first_attempt_at
            && why != Requeued::Return(Rejection::Paused)
            && self.age(first_attempt_at).saturating_add(delay) > self.retry.give_up_after
        {
            let attempt = header.attempt;
            let (kind, attempts) = match why {
                Requeued::Retry => (None, attempt),
                Requeued::Snooze => (Some(SNOOZED), attempt),
                Requeued::Return(rejection) => (Some(rejection.kind()), attempt.saturating_sub(1)),
                Requeued::FailedProbe
                | Requeued::Throttled
                | Requeued::NotStarted
                | Requeued::Interrupted
                | Requeued::Hop
                | Requeued::LastDelivery
                | Requeued::UnknownDeliveryCount => (None, attempt.saturating_sub(1)),
            };
            return self.park(header, Reason::Deadline, kind, attempts);
        }
        if why == Requeued::Retry {
            header.attempt = header.attempt.saturating_add(1);
        }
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
            kind: kind.map(str::to_owned),
            attempts: (attempts != header.attempt).then_some(attempts),
            ..Parked::new(reason, self.now, self.queue)
        });
        Decision::Park { header, reason }
    }
}
