//! What an operator can do: see a function's state, pause it and resume it.

use std::time::Duration;

use serde::Serialize;

use super::state::{PastOpenings, Pause, SharedState, State};
use crate::messages::{MessageStore, StateTable};
use crate::policy::{Policy, Rate};
use crate::storage::Result;
use crate::system::System;
use crate::time::{Time, parse_duration};

/// More than the difference between two estimates of Storage's clock.
const CLOCK_MARGIN: Duration = Duration::from_secs(3);

/// The flow control of one function that has a state table.
pub(crate) struct Control {
    table: StateTable,
    state: SharedState,
}

/// What a function is doing. It is serialized as the field `state`, beside the variant's fields.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(
    tag = "state",
    rename_all = "camelCase",
    rename_all_fields = "camelCase"
)]
pub(crate) enum FunctionState {
    #[default]
    Running,
    Paused {
        since: Time,
        #[serde(skip_serializing_if = "Option::is_none")]
        until: Option<Time>,
    },
    BreakerOpen {
        since: Time,
        /// The kind of the latest failure.
        kind: String,
        next_probe_at: Time,
    },
    /// The API throttles every call, or has asked for a delay.
    Throttled {
        since: Time,
        kind: String,
        next_probe_at: Time,
    },
    RampingUp {
        since: Time,
    },
}

/// Parses the length of a pause.
pub(crate) fn parse_pause(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text).filter(|it| it.as_secs() > 0);
    duration.ok_or_else(|| "write a duration of at least 1s, such as 90s, 1h30m or 2d".to_owned())
}

impl Control {
    /// Returns `None` if the function has no state table.
    pub(crate) fn new(function: &str, store: &MessageStore, system: &System) -> Option<Self> {
        let table = store.state_table()?;
        let state = SharedState::new(function.into(), table.state_row(), system);
        Some(Self { table, state })
    }

    pub(crate) async fn state(&self) -> Result<FunctionState> {
        let state = self.state.read_strictly().await?;
        Ok(FunctionState::new(&state, self.state.now()))
    }

    /// Returns the learned rate in the state that was last read.
    pub(crate) fn learned_rate(&self, policy: &Policy) -> Option<Rate> {
        self.state.cached().learned_rate(policy, self.state.now())
    }

    /// Returns how long the function has been paused for since `time`.
    pub(crate) async fn paused_since(&self, time: Time) -> Result<Duration> {
        let state = self.state.read_strictly().await?;
        Ok(state.paused_since(time, self.state.now()))
    }

    /// Returns whether a wake-up should be on the queue, going by the state that was last read.
    pub(crate) fn expects_wake_up(&self, is_anything_held: bool) -> bool {
        let state = self.state.cached();
        state.live_wake_up(self.state.now()).is_some()
            || (is_anything_held && !state.is_paused_until_resumed())
    }

    /// Pauses the function for `duration`, or until it is resumed. This replaces any earlier pause.
    pub(crate) async fn pause(&self, duration: Option<Duration>) -> Result<FunctionState> {
        self.state.repair().await?;
        let pause = |state: &mut State, now: Time| {
            if state.pause_at(now).is_none() {
                state.end_pause(now);
            }
            state.pause = Some(Pause {
                since: state.pause.map_or(now, |pause| pause.since),
                until: duration.map(|duration| now.plus(duration)),
            });
            state.wake_up = None;
            FunctionState::new(state, now)
        };
        let state = self.state.update_strictly(pause).await?;
        // The pause that this one replaced may have had no end, and so no wake-up.
        self.wake_up_if_held().await?;
        Ok(state)
    }

    /// Ends a pause, closes the breaker, and forgets its earlier openings and the learned rate.
    pub(crate) async fn resume(&self) -> Result<FunctionState> {
        self.state.repair().await?;
        let is_anything_held = self.table.oldest().await?.is_some();
        let resume = |state: &mut State, now: Time| {
            let was_limited = std::mem::take(&mut state.learning)
                .rate(None, now)
                .is_some();
            state.past_openings = PastOpenings::default();
            if state.end_pause(now) || state.breaker.is_some() || was_limited {
                state.close_breaker();
                state.wake_up = None;
                state.ramp = None;
                state.failed_ramps = 0;
                if is_anything_held {
                    state.start_ramp(now);
                }
            }
            FunctionState::new(state, now)
        };
        let state = self.state.update_strictly(resume).await?;
        self.wake_up_if_held().await?;
        Ok(state)
    }

    /// Sends a wake-up if anything is held, unless the function is paused until `resume`.
    ///
    /// If the state row names an active wake-up, this one arrives when that one is presumed lost.
    /// It then takes over if the queue has been cleared, and is surplus otherwise.
    pub(crate) async fn wake_up_if_held(&self) -> Result<()> {
        if self.table.oldest().await?.is_none() {
            return Ok(());
        }
        let state = self.state.read_strictly().await?;
        if state.is_paused_until_resumed() {
            return Ok(());
        }
        let now = self.state.now();
        let due = state
            .wake_up
            .map_or(now, |it| it.presumed_lost_at().plus(CLOCK_MARGIN));
        self.table.send_wake_up(due.since(now)).await
    }
}

impl FunctionState {
    fn new(state: &State, now: Time) -> Self {
        if let Some(Pause { since, until }) = state.pause_at(now) {
            Self::Paused { since, until }
        } else if let Some(open) = &state.breaker {
            let (since, kind, next_probe_at) = (open.since, open.kind.clone(), open.next_probe_at);
            if open.throttled {
                Self::Throttled {
                    since,
                    kind,
                    next_probe_at,
                }
            } else {
                Self::BreakerOpen {
                    since,
                    kind,
                    next_probe_at,
                }
            }
        } else if let Some(ramp) = state.ramp {
            Self::RampingUp { since: ramp.since }
        } else {
            Self::Running
        }
    }
}
