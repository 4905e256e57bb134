//! The state that all instances share for one scope: a function, or one of its keys.
//! Version 1 is a stored format.
//!
//! Every time in it is on Storage's clock. [`SharedState`] reads, caches and updates it.

mod breaker;
mod clock;
mod health;
mod key;
mod latency;
mod link;
mod marks;
mod pauses;
mod shared;
mod streak;

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub(super) use self::breaker::{CLOCK_TOLERANCE, OpenBreaker, PastOpenings, ProbeLease};
pub(super) use self::health::Access;
pub(super) use self::link::TABLE_TIMEOUT;
use self::marks::Marks;
pub(super) use self::marks::Survivors;
use self::pauses::PastPauses;
pub(super) use self::pauses::Pause;
pub(super) use self::shared::SharedState;
pub(super) use self::streak::{Run, Streak, Trip};
use super::learned_rate::{Learning, Observation, Verdict};
use super::order::ParkedFirst;
use crate::envelope::{KeyHash, UnknownFields, WithUnknown, is_default};
use crate::policy::{Policy, Rate};
use crate::time::Time;

/// How late a wake-up can be before it is presumed lost. It covers polling, and the work of the
/// wake-up before it.
pub(super) const WAKE_UP_GRACE: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct State {
    v: FormatVersion,
    /// Lets a writer recognize its own write after the response was lost.
    write_id: Uuid,
    /// Set when the row is created, so that an instance notices if it has been replaced.
    #[serde(skip_serializing_if = "Option::is_none")]
    row_id: Option<Uuid>,
    /// It stays after a timed pause has run out, until [`Self::end_pause`] is called.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) pause: Option<Pause>,
    /// Set if the pause is that of an ordered key whose first message is parked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) parked: Option<ParkedFirst>,
    #[serde(skip_serializing_if = "PastPauses::is_empty")]
    past_pauses: PastPauses,
    /// `None` while the breaker is closed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) breaker: Option<OpenBreaker>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) past_openings: PastOpenings,
    /// How often the breaker has closed again. It identifies calls that began before an outage.
    pub(super) generation: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ramp: Option<Ramp>,
    /// When the last ramp released its last message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ramp_ended_at: Option<Time>,
    /// How many recent ramps have failed from their start, and reopened the breaker.
    pub(super) failed_ramps: u32,
    /// When the latest released message is due on the queue.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) last_release_at: Option<Time>,
    pub(super) turns: Turns,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) learning: Learning,
    /// `None` unless messages are held, or were when the last wake-up looked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) wake_up: Option<ActiveWakeUp>,
    /// Only in a key's row. Each process counts a function's failures for itself.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) streak: Streak,
    /// These two are only in a function's row. The first is the key that has had the latest turn.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) last_served: Option<KeyHash>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) keys: Marks,
    #[serde(flatten, skip_deserializing)]
    unknown: UnknownFields,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct FormatVersion(u64);

impl Default for FormatVersion {
    fn default() -> Self {
        Self(1)
    }
}

/// Why a state row cannot be read.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("its version, {0}, needs a newer requeue")]
    LaterVersion(u64),
    #[error(
        "it is malformed ({0}); to replace it, run `requeue resume` or `requeue pause`, which \
         keep the held messages"
    )]
    Malformed(serde_json::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Ramp {
    pub(super) since: Time,
    /// The point on the ramp. It advances with each release, so a stall does not speed the ramp up.
    pub(super) elapsed_micros: u64,
    /// The number of messages that the ramp has released, or had room for.
    pub(super) released: u64,
}

/// The turns that have been reserved under the rate limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Turns {
    pub(super) last_at: Time,
    /// The end of the share that new messages have used while others were held.
    pub(super) new_until: Time,
    /// The number of turns that new messages have taken since the active wake-up started.
    pub(super) new_count: u32,
}

/// The latest wake-up that has taken responsibility for the held messages.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ActiveWakeUp {
    pub(super) id: Uuid,
    pub(super) started_at: Time,
    /// When its successor is due.
    pub(super) next_at: Time,
}

impl ActiveWakeUp {
    pub(super) fn presumed_lost_at(&self) -> Time {
        self.next_at.plus(WAKE_UP_GRACE)
    }
}

/// Parses a state of version 1.
pub(super) fn parse_versioned<T: DeserializeOwned>(
    text: &str,
) -> Result<WithUnknown<T>, Unreadable> {
    #[derive(Deserialize)]
    struct AnyVersion {
        v: u64,
    }

    if let Ok(AnyVersion { v: later @ 2.. }) = serde_json::from_str(text) {
        return Err(Unreadable::LaterVersion(later));
    }
    serde_json::from_str(text).map_err(Unreadable::Malformed)
}

impl State {
    /// Returns the state of a row that is being created.
    fn new(row_id: Uuid) -> Self {
        Self {
            row_id: Some(row_id),
            ..Self::default()
        }
    }

    fn parse(text: &str) -> Result<Self, Unreadable> {
        let WithUnknown { known, unknown } = parse_versioned(text)?;
        Ok(Self { unknown, ..known })
    }

    /// Removes the pause, and remembers how long it lasted. Returns whether there was one.
    pub(super) fn end_pause(&mut self, now: Time) -> bool {
        self.parked = None;
        let Some(pause) = self.pause.take() else {
            return false;
        };
        self.past_pauses.push(pause.up_to(now));
        true
    }

    /// Returns how long the scope has been paused for since `time`.
    pub(super) fn paused_since(&self, time: Time, now: Time) -> Duration {
        let current = self.pause.map(|it| it.up_to(now).paused_since(time));
        (self.past_pauses.paused_since(time)).saturating_add(current.unwrap_or_default())
    }

    /// Returns the pause that is in effect.
    pub(super) fn pause_at(&self, now: Time) -> Option<Pause> {
        self.pause
            .filter(|pause| pause.until.is_none_or(|until| now < until))
    }

    pub(super) fn is_paused_until_resumed(&self) -> bool {
        self.pause.is_some_and(|pause| pause.until.is_none())
    }

    /// Returns whether the key is paused for a parked message, which its settings no longer ask for.
    pub(super) fn has_former_pause(&self, policy: &Policy) -> bool {
        self.parked.is_some() && !policy.pauses_on_park()
    }

    /// Returns the active wake-up, unless its successor is presumed lost.
    pub(super) fn live_wake_up(&self, now: Time) -> Option<ActiveWakeUp> {
        self.wake_up.filter(|it| now < it.presumed_lost_at())
    }

    /// Returns whether a wake-up should have arrived by now: a successor, or else the first one
    /// after a ramp has started or a pause has ended.
    pub(super) fn is_wake_up_overdue(&self, now: Time) -> bool {
        let due = (self.wake_up.map(|it| it.next_at))
            .or(self.pause.and_then(|pause| pause.until))
            .or(self.ramp.map(|ramp| ramp.since));
        due.is_some_and(|due| now >= due.plus(WAKE_UP_GRACE))
    }

    /// Returns whether a ramp is under way, or its last messages may still be on the queue.
    pub(super) fn is_ramping(&self, now: Time) -> bool {
        match self.ramp {
            Some(_) => !self.is_wake_up_overdue(now),
            None => self
                .ramp_ended_at
                .is_some_and(|end| now < end.plus(WAKE_UP_GRACE)),
        }
    }

    pub(super) fn learned_rate(&self, policy: &Policy, now: Time) -> Option<Rate> {
        let rate = self.learning.rate(policy.limits.rate_limit, now);
        rate.filter(|_| policy.limits.adaptive_rate)
    }

    /// Returns the rate that applies now: the learned one, or else `rateLimit`.
    pub(super) fn rate_limit(&self, policy: &Policy, now: Time) -> Option<Rate> {
        self.learned_rate(policy, now).or(policy.limits.rate_limit)
    }

    pub(super) fn learn(
        &mut self,
        observation: Observation,
        policy: &Policy,
        now: Time,
    ) -> Verdict {
        let verdict;
        (self.learning, verdict) =
            self.learning
                .observe(observation, policy.limits.rate_limit, now);
        if let Verdict::Cut(resume_at) = verdict {
            // The learned rate takes over from the ramp.
            self.ramp = None;
            self.turns.last_at = resume_at;
        }
        verdict
    }

    pub(super) fn start_ramp(&mut self, now: Time) {
        self.start_ramp_at(Duration::ZERO, now);
    }

    /// Starts a ramp at the point `elapsed`.
    pub(super) fn start_ramp_at(&mut self, elapsed: Duration, now: Time) {
        self.ramp = Some(Ramp {
            since: now,
            elapsed_micros: elapsed.as_micros().try_into().unwrap_or(u64::MAX),
            released: 0,
        });
        self.last_release_at = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = include_str!("../../../tests/fixtures/flow-v1/state.json");

    #[test]
    fn a_stored_state_is_written_again_unchanged_with_its_unknown_fields() {
        let state = State::parse(STORED).unwrap();
        assert_eq!(state.breaker.as_ref().unwrap().kind, "http_503");
        assert_eq!(serde_json::to_string(&state).unwrap(), STORED.trim());
    }

    #[test]
    fn a_stored_state_keeps_its_past_pauses() {
        let stored = include_str!("../../../tests/fixtures/flow-v1/state-after-pauses.json");
        let state = State::parse(stored).unwrap();
        assert_eq!(serde_json::to_string(&state).unwrap(), stored.trim());
        let [since, now] = ["09:30", "23:00"].map(|it| format!("2026-12-25T{it}:00Z").parse());
        let paused = state.paused_since(since.unwrap(), now.unwrap());
        assert_eq!(paused, Duration::from_secs(1800 + 600));
    }

    #[test]
    fn a_stored_state_keeps_its_learned_rate_and_past_openings() {
        let stored = include_str!("../../../tests/fixtures/flow-v1/state-throttled.json");
        let state = State::parse(stored).unwrap();
        assert_eq!(serde_json::to_string(&state).unwrap(), stored.trim());
        let now = "2026-12-31T09:00:10Z".parse().unwrap();
        assert_eq!(state.learning.rate(None, now), Some(Rate::of_second(12.5)));
        assert!(state.past_openings.tolerance(now) == 16 && state.breaker.unwrap().throttled);
    }

    #[test]
    fn the_stored_states_of_keys_are_written_again_unchanged() {
        let rows = include_str!("../../../tests/fixtures/flow-v1/key-rows.json");
        let rows: serde_json::Value = serde_json::from_str(rows).unwrap();
        for row in [&rows["state"][0], &rows["keys"][0], &rows["keys"][1]] {
            let stored = row["State"].as_str().unwrap();
            let state = State::parse(stored).unwrap();
            assert_eq!(state.unknown, UnknownFields::default());
            assert_eq!(serde_json::to_string(&state).unwrap(), stored);
        }
    }

    #[test]
    fn a_later_version_or_a_malformed_state_is_an_error_with_a_fix() {
        let error = |text| State::parse(text).unwrap_err().to_string();
        assert!(error(r#"{"v": 2, "pause": 1}"#).contains("newer requeue"));
        for text in ["", "7", r#"{"v": 1, "pause": 1}"#] {
            assert!(error(text).contains("requeue resume"), "{text}");
        }
    }
}
