//! The rate limit. Turns are evenly spaced points in time, and the state row has the latest one
//! that was reserved.
//!
//! A process reserves turns for all of its waiting invocations in one write, so batches grow by
//! themselves when instances compete for the row. Turns that would pass while the next write is
//! under way are reserved as spares. On a fast table there are hardly any, and on a slow one they
//! keep the rate in use.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::{Level, Rejection, Scope};
use crate::envelope::Header;
use crate::flow::learned_rate::{Call, Observation};
use crate::flow::state::{SharedState, State};
use crate::policy::{Policy, Rate};
use crate::time::Time;

/// The longest that an invocation waits for its turn, if the table is fast.
const MAX_WAIT: Duration = Duration::from_secs(5);

/// The same for a new message under its key's rate. A longer wait would let one key's burst fill the
/// host's slots, and holding the message takes about as long.
const MAX_WAIT_FOR_KEY: Duration = Duration::from_millis(100);

/// The part of the rate that is kept for held messages. It is above a half, so that they still get
/// half if their release is uneven.
pub(in crate::flow) const BACKLOG_SHARE: f64 = 0.55;

/// How far new messages can run ahead of their share. The host delivers them in bursts.
const MAX_BURST: Duration = Duration::from_secs(2);

/// These three are multiples of the table's latency: how much longer an invocation can wait, how far
/// ahead spares are reserved, and how long before they run out the next are reserved.
const EXTRA_WAIT: u32 = 8;
const SPARES_AHEAD: u32 = 5;
const RENEWAL_LEAD: u32 = 2;

/// The most spares for each message that has asked for a turn since the last reservation, so that an
/// idle process wastes few.
const SPARES_PER_MESSAGE: usize = 4;

#[derive(Default)]
pub(super) struct RateLimiter {
    demand: Mutex<Demand>,
    /// Held by the invocation that is reserving turns for the others.
    reserving: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Demand {
    waiting: Vec<Waiter>,
    spares: VecDeque<Turn>,
    /// For each spare that was used since the last reservation, whether a new message used it.
    served: Vec<bool>,
}

struct Waiter {
    is_new: bool,
    deadline: Instant,
    /// Dropped without a value if there is no turn.
    turn: oneshot::Sender<Turn>,
}

#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub(super) at: Instant,
    /// A later cut of the learned rate makes the turn void.
    pub(super) call: Call,
    /// The time that the state has for it.
    reserved: Time,
    /// Whether it is part of the share of new messages.
    is_for_new: bool,
}

/// What one write has reserved.
struct Batch {
    /// The turn of each waiting invocation, if it has one.
    turns: Vec<Option<Turn>>,
    spares: Vec<Turn>,
}

impl RateLimiter {
    /// Returns the time at which a message may run. If the table is slow, that can be later than
    /// [`MAX_WAIT`], by up to `spare_time`.
    pub(super) async fn turn(
        &self,
        scope: &Scope,
        header: &Header,
        spare_time: Duration,
    ) -> Result<Turn, Rejection> {
        let shared = &scope.state;
        let is_new = !scope.has_released(header);
        let extra_wait = spare_time.min(EXTRA_WAIT * shared.latency());
        let max_wait = match scope.level() {
            Level::Key if is_new => MAX_WAIT_FOR_KEY + shared.latency(),
            _ => MAX_WAIT + extra_wait,
        };
        let (sender, mut receiver) = oneshot::channel();
        {
            let mut demand = self.demand.lock();
            if let Some(spare) = demand.take_spare(is_new, shared.latency()) {
                return Ok(spare);
            }
            demand.waiting.push(Waiter {
                is_new,
                deadline: Instant::now() + max_wait,
                turn: sender,
            });
        }
        let turn = tokio::select! {
            biased;
            turn = &mut receiver => turn.ok(),
            _reserving = self.reserving.lock() => {
                self.reserve_batch(shared, &scope.policy, extra_wait).await;
                receiver.try_recv().ok()
            }
        };
        turn.ok_or(Rejection::OverRate)
    }

    /// Answers every invocation that is waiting. If this future is dropped, they keep waiting, and
    /// the next one of them takes over.
    async fn reserve_batch(&self, shared: &SharedState, policy: &Policy, extra_wait: Duration) {
        let reserve = |state: &mut State, now| self.reserve(state, policy, shared.latency(), now);
        let batch = shared.update_patiently(extra_wait, reserve).await;
        let mut demand = self.demand.lock();
        demand.served.clear();
        let Some(Batch { turns, spares }) = batch else {
            demand.waiting.clear();
            return;
        };
        // If the write was slower than expected, the batch starts late, but keeps its spacing.
        let first = turns.iter().flatten().next();
        let lateness = first.map_or(Duration::ZERO, |turn| turn.at.elapsed());
        let delayed = |turn: Turn| Turn {
            at: turn.at + lateness,
            ..turn
        };
        for (waiter, turn) in demand.waiting.drain(..turns.len()).zip(turns) {
            if let Some(turn) = turn {
                let _ = waiter.turn.send(delayed(turn));
            }
        }
        demand.spares.extend(spares.into_iter().map(delayed));
        // Those that began to wait during the write get the first spares.
        for waiter in std::mem::take(&mut demand.waiting) {
            match demand.take_spare(waiter.is_new, Duration::ZERO) {
                Some(spare) => drop(waiter.turn.send(spare)),
                None => demand.waiting.push(waiter),
            }
        }
    }

    /// Takes turns from `state`. None is sooner than the write can end, which is after `latency`.
    fn reserve(&self, state: &mut State, policy: &Policy, latency: Duration, now: Time) -> Batch {
        let start = Instant::now() + latency;
        let call = state.learning.call(now);
        let mut take = |is_for_new: bool, max_wait| {
            let mut wait = Duration::ZERO;
            // The learned rate can have been forgotten since the message asked.
            if let Some(limit) = state.rate_limit(policy, now) {
                let share = is_for_new.then(|| new_share(state, limit, policy, now));
                let share = share.flatten().map(|rate| Share {
                    rate,
                    max_burst: MAX_BURST + SPARES_AHEAD * latency,
                });
                wait = take_turn(state, limit, share, max_wait, now.plus(latency))?;
                if policy.limits.adaptive_rate {
                    state.learn(Observation::Turn(state.turns.last_at), policy, now);
                }
            }
            Some(Turn {
                at: start + wait,
                call,
                reserved: state.turns.last_at,
                is_for_new,
            })
        };
        let mut demand = self.demand.lock();
        demand.waiting.retain(|waiter| !waiter.turn.is_closed());
        let turns = (demand.waiting.iter())
            .map(|it| take(it.is_new, it.deadline.saturating_duration_since(start)))
            .collect();
        let waiting = demand.waiting.iter().map(|waiter| waiter.is_new);
        let recent = waiting.chain(demand.served.iter().copied());
        let spares = std::iter::repeat_n(recent, SPARES_PER_MESSAGE)
            .flatten()
            .filter_map(|is_new| take(is_new, (SPARES_AHEAD - 1) * latency))
            .collect();
        Batch { turns, spares }
    }
}

impl Scope {
    /// Waits until a turn could be taken at once, and does not take it.
    pub(super) async fn wait_until_turn_is_free(&self) -> Result<(), Rejection> {
        let (state, now) = (self.state.latest().await, self.state.now());
        let interval = state.rate_limit(&self.policy, now).map(Rate::interval);
        let wait = (state.turns.last_at.plus(interval.unwrap_or_default())).since(now);
        if wait > MAX_WAIT {
            return Err(Rejection::OverRate);
        }
        sleep(wait).await;
        Ok(())
    }

    /// Makes an unused turn free again, unless a later one has been reserved. On a slow rate, a key
    /// could otherwise lose every turn to its function's limits.
    pub(super) async fn return_turn(&self, turn: Turn) {
        let give_back = |state: &mut State, now| {
            if let Some(limit) = state.rate_limit(&self.policy, now)
                && state.turns.last_at == turn.reserved
            {
                state.turns.last_at = turn.reserved.minus(limit.interval());
            }
        };
        self.state.update(give_back).await;
    }
}

/// Returns the part of `limit` that is left for new messages, or `None` if nothing is held.
fn new_share(state: &State, limit: Rate, policy: &Policy, now: Time) -> Option<Rate> {
    state.live_wake_up(now)?;
    let mut reserved = limit.times(BACKLOG_SHARE);
    if let Some(ramp) = state.ramp {
        reserved = reserved.min(policy.ramp_up.rate(ramp.elapsed()));
    }
    Some(Rate::of_second(limit.per_second() - reserved.per_second()))
}

impl Demand {
    /// Returns `None` if there is no spare, or if the caller is the one to reserve the next ones.
    fn take_spare(&mut self, is_new: bool, latency: Duration) -> Option<Turn> {
        let now = Instant::now();
        let passed = self.spares.partition_point(|turn| turn.at < now);
        self.spares.drain(..passed);
        let is_running_low = self.spares.back()?.at < now + RENEWAL_LEAD * latency;
        if is_running_low && self.waiting.is_empty() {
            return None;
        }
        let index = self.spares.iter().position(|it| it.is_for_new || !is_new)?;
        self.served.push(is_new);
        self.spares.remove(index)
    }
}

/// What is left of the limit for new messages while others are held.
#[derive(Clone, Copy)]
struct Share {
    rate: Rate,
    max_burst: Duration,
}

/// Reserves the next turn if it is within `max_wait`, and returns the time until it.
fn take_turn(
    state: &mut State,
    limit: Rate,
    share: Option<Share>,
    max_wait: Duration,
    now: Time,
) -> Option<Duration> {
    let turns = &mut state.turns;
    let turn = now.max(turns.last_at.plus_exactly(limit.interval()));
    let wait = turn.since(now);
    if wait > max_wait {
        return None;
    }
    if let Some(Share { rate, max_burst }) = share {
        if turns.new_until.since(now) > max_burst {
            return None;
        }
        turns.new_until = now.max(turns.new_until).plus_exactly(rate.interval());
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
        let limit = Rate::of_second(limit);
        let share = share.map(|rate| Share {
            rate: Rate::of_second(rate),
            max_burst: MAX_BURST,
        });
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
