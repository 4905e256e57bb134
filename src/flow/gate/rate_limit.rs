//! The rate limit. Turns are evenly spaced points in time, and the state row has the latest one
//! that was reserved.
//!
//! A process reserves turns for all of its waiting invocations in one write, and none in advance.
//! No turn is wasted, and batches grow by themselves when instances compete for the row.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::Rejection;
use crate::envelope::ReleasedAs;
use crate::flow::Backlog;
use crate::flow::state::{SharedState, State};
use crate::policy::{Policy, Rate};
use crate::util::time::Time;

/// The longest that an invocation waits for its turn.
const MAX_WAIT: Duration = Duration::from_secs(5);

/// The part of the rate that is kept for held messages. It is above a half, so that they still get
/// half if their release is uneven.
pub(in crate::flow) const BACKLOG_SHARE: f64 = 0.55;

/// How far new messages can run ahead of their share. The host delivers them in bursts.
const MAX_BURST: Duration = Duration::from_secs(2);

pub(super) struct RateLimiter {
    limit: Rate,
    waiting: Mutex<Vec<Waiter>>,
    /// Held by the invocation that is reserving turns for the others.
    reserving: tokio::sync::Mutex<()>,
}

struct Waiter {
    is_new: bool,
    deadline: Instant,
    /// Dropped without a value if there is no turn.
    turn: oneshot::Sender<Instant>,
}

impl RateLimiter {
    pub(super) fn new(limit: Rate) -> Self {
        Self {
            limit,
            waiting: Mutex::default(),
            reserving: tokio::sync::Mutex::default(),
        }
    }

    pub(super) async fn wait_for_turn(
        &self,
        backlog: &Backlog,
        released_as: Option<ReleasedAs>,
    ) -> Result<(), Rejection> {
        let (sender, mut receiver) = oneshot::channel();
        self.waiting.lock().push(Waiter {
            is_new: released_as.is_none(),
            deadline: Instant::now() + MAX_WAIT,
            turn: sender,
        });
        let turn = tokio::select! {
            biased;
            turn = &mut receiver => turn.ok(),
            _reserving = self.reserving.lock() => {
                self.reserve_batch(backlog.state(), backlog.policy()).await;
                receiver.try_recv().ok()
            }
        };
        sleep_until(turn.ok_or(Rejection::OverRate)?).await;
        Ok(())
    }

    /// Answers every invocation that is waiting. If this future is dropped, they keep waiting, and
    /// the next one of them takes over.
    async fn reserve_batch(&self, shared: &SharedState, policy: &Policy) {
        let reserve = |state: &mut State, now: Time| {
            let start = Instant::now();
            let mut waiting = self.waiting.lock();
            waiting.retain(|waiter| !waiter.turn.is_closed());
            let new_share = self.new_share(state, policy, now);
            let take = |waiter: &Waiter| {
                let max_wait = waiter.deadline.saturating_duration_since(start);
                let share = new_share.filter(|_| waiter.is_new);
                take_turn(state, self.limit, share, max_wait, now).map(|wait| start + wait)
            };
            waiting.iter().map(take).collect::<Vec<_>>()
        };
        let Some(turns) = shared.update(reserve).await else {
            self.waiting.lock().clear();
            return;
        };
        // If the write was slow, the batch starts late, but keeps its spacing.
        let first = turns.iter().flatten().next();
        let lateness = first.map_or(Duration::ZERO, Instant::elapsed);
        for (waiter, turn) in self.waiting.lock().drain(..turns.len()).zip(turns) {
            if let Some(turn) = turn {
                let _ = waiter.turn.send(turn + lateness);
            }
        }
    }

    /// Returns the rate that is left for new messages, or `None` if nothing is held.
    fn new_share(&self, state: &State, policy: &Policy, now: Time) -> Option<Rate> {
        state.live_wake_up(now)?;
        let mut reserved = self.limit.times(BACKLOG_SHARE);
        if let Some(ramp) = state.ramp {
            reserved = reserved.min(policy.ramp_up.rate(ramp.elapsed()));
        }
        let left = self.limit.per_second() - reserved.per_second();
        Some(Rate::of_second(left))
    }
}

/// Reserves the next turn if it is within `max_wait`, and returns the time until it. `share` is
/// the rate that is left for this message and others like it, if that is less than the `limit`.
fn take_turn(
    state: &mut State,
    limit: Rate,
    share: Option<Rate>,
    max_wait: Duration,
    now: Time,
) -> Option<Duration> {
    let turns = &mut state.turns;
    let turn = now.max(turns.last_at.plus_exactly(limit.interval()));
    let wait = turn.since(now);
    if wait > max_wait {
        return None;
    }
    if let Some(share) = share {
        if turns.new_until.since(now) > MAX_BURST {
            return None;
        }
        turns.new_until = now.max(turns.new_until).plus_exactly(share.interval());
        turns.new_count = turns.new_count.saturating_add(1);
    }
    turns.last_at = turn;
    Some(wait)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the waits of all the turns that can be taken at one time.
    fn take_all(state: &mut State, limit: f64, share: Option<f64>) -> Vec<Duration> {
        let now = Time::from_millis(1_000_000);
        let (limit, share) = (Rate::of_second(limit), share.map(Rate::of_second));
        std::iter::from_fn(|| take_turn(state, limit, share, MAX_WAIT, now)).collect()
    }

    #[test]
    fn turns_are_evenly_spaced_up_to_the_longest_wait() {
        let waits = take_all(&mut State::default(), 0.5, None);
        assert_eq!(waits, [0, 2, 4].map(Duration::from_secs));
    }

    #[test]
    fn intervals_below_a_millisecond_add_up() {
        let turns = take_all(&mut State::default(), 3000.0, None).len();
        assert!((15_000..15_010).contains(&turns), "{turns}");
    }

    #[test]
    fn new_messages_leave_turns_for_held_ones() {
        let state = &mut State::default();
        assert_eq!(take_all(state, 10.0, Some(4.0)).len(), 9);
        assert_eq!(take_all(state, 10.0, None).len(), 42);
    }
}
