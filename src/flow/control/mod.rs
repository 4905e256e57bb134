//! What an operator can do: see the state of a function or a key, pause it and resume it.

mod keys;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

pub(crate) use self::keys::KeyList;
use super::state::{PastOpenings, Pause, State, Streak};
use super::{Backlog, Visit, Visitor};
use crate::envelope::{Header, Key};
use crate::messages::{History, MessageStore};
use crate::policy::{Policy, Rate};
use crate::storage::Result;
use crate::system::System;
use crate::time::{Time, parse_duration};

/// More than the difference between two estimates of Storage's clock.
const CLOCK_MARGIN: Duration = Duration::from_secs(3);

/// The flow control of one function that has a state table, or of one of its keys.
pub(crate) struct Control {
    backlog: Arc<Backlog>,
}

/// What a function or a key is doing. It is serialized as the field `state`, beside the variant's fields.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(
    tag = "state",
    rename_all = "camelCase",
    rename_all_fields = "camelCase"
)]
pub(crate) enum ScopeState {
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
    pub(crate) fn new(
        function: &str,
        policy: &Policy,
        store: &MessageStore,
        system: &System,
    ) -> Option<Self> {
        let backlog = Backlog::new(
            function.into(),
            store.state_table()?,
            policy.clone(),
            system,
        );
        Some(Self {
            backlog: backlog.into(),
        })
    }

    /// Returns the flow control of one of this function's keys.
    pub(crate) fn of_key(&self, key: &Key) -> Self {
        let backlog = self.backlog.of_key(key).into();
        Self { backlog }
    }

    /// Starts an operator's visit to one of this function's ordered keys.
    pub(crate) fn visit(&self, key: &Key) -> Visit {
        self.visit_as(key, Visitor::Operator)
    }

    /// Ends the pause of a key whose first message this parked one is.
    pub(crate) async fn go_on_without(&self, parked: &Header) -> Result<()> {
        match parked.key.as_ref().filter(|_| parked.position.is_some()) {
            Some(key) => self.backlog.of_key(key).go_on_without(parked).await,
            None => Ok(()),
        }
    }

    /// Returns the time on Storage's clock, as far as it is known.
    pub(crate) fn now(&self) -> Time {
        self.backlog.now()
    }

    pub(crate) fn history(&self) -> Option<History> {
        self.backlog.history()
    }

    fn visit_as(&self, key: &Key, visitor: Visitor) -> Visit {
        let function = Arc::clone(&self.backlog);
        Visit::new(function, self.of_key(key).backlog, key, visitor)
    }

    pub(crate) async fn state(&self) -> Result<ScopeState> {
        let state = self.backlog.state().read_strictly().await?;
        Ok(ScopeState::new(&state, self.backlog.now()))
    }

    /// Returns the learned rate in the state that was last read.
    pub(crate) fn learned_rate(&self) -> Option<Rate> {
        self.backlog
            .state()
            .cached()
            .learned_rate(self.backlog.policy(), self.backlog.now())
    }

    /// Returns how long the function has been paused for since `time`.
    pub(crate) async fn paused_since(&self, time: Time) -> Result<Duration> {
        let state = self.backlog.state().read_strictly().await?;
        Ok(state.paused_since(time, self.backlog.now()))
    }

    /// Returns whether a wake-up should be on the queue, going by the state that was last read.
    pub(crate) fn expects_wake_up(&self, is_anything_held: bool) -> bool {
        let state = self.backlog.state().cached();
        state.live_wake_up(self.backlog.now()).is_some()
            || (is_anything_held && !state.is_paused_until_resumed())
    }

    /// Pauses the scope for `duration`, or until it is resumed. This replaces any earlier pause.
    pub(crate) async fn pause(&self, duration: Option<Duration>) -> Result<ScopeState> {
        self.backlog.state().repair().await?;
        self.backlog.state().mark_in_advance().await?;
        let pause = |state: &mut State, now: Time| {
            if state.pause_at(now).is_none() {
                state.end_pause(now);
            }
            let pause = Some(Pause {
                since: state.pause.map_or(now, |pause| pause.since),
                until: duration.map(|duration| now.plus(duration)),
            });
            match &mut state.parked {
                Some(parked) => parked.then = pause,
                None => state.pause = pause,
            }
            state.wake_up = None;
            ScopeState::new(state, now)
        };
        let state = self.backlog.state().update_strictly(pause).await?;
        // The pause that this one replaced may have had no end, and so no wake-up.
        self.wake_up_scope().await?;
        Ok(state)
    }

    /// Ends a pause, closes the breaker, and forgets its earlier openings and the learned rate.
    pub(crate) async fn resume(&self) -> Result<ScopeState> {
        self.backlog.state().repair().await?;
        let is_anything_held = self.backlog.table().holds_any().await?;
        let resume = |state: &mut State, now: Time| {
            let was_limited = std::mem::take(&mut state.learning)
                .rate(None, now)
                .is_some();
            (state.past_openings, state.streak) = (PastOpenings::default(), Streak::default());
            if state.end_pause(now) || state.breaker.is_some() || was_limited {
                state.close_breaker();
                state.wake_up = None;
                state.ramp = None;
                state.failed_ramps = 0;
                if is_anything_held {
                    state.start_ramp(now);
                }
            }
            ScopeState::new(state, now)
        };
        let state = self.backlog.state().update_strictly(resume).await?;
        self.wake_up_if_held().await?;
        Ok(state)
    }

    /// Makes sure that every held message has a wake-up. For a function, that includes its keys'.
    pub(crate) async fn wake_up_if_held(&self) -> Result<()> {
        self.wake_up_scope().await?;
        match self.backlog.table().key() {
            None => Box::pin(self.wake_up_keys()).await,
            Some(key) => self.replace_ordered_wake_up(key).await,
        }
    }

    async fn replace_ordered_wake_up(&self, key: &Key) -> Result<()> {
        let rows = self.backlog.table().ordered(key);
        if self.backlog.policy().order.is_none() || rows.lowest(None).await?.is_none() {
            return Ok(());
        }
        rows.send_replacement(Duration::ZERO).await
    }

    /// Sends a wake-up if this scope holds anything, unless it is paused until `resume`.
    ///
    /// If the state row names an active wake-up, this one arrives when that one is presumed lost.
    /// It then takes over if the queue has been cleared, and is surplus otherwise.
    async fn wake_up_scope(&self) -> Result<()> {
        if !self.backlog.table().holds_any().await? {
            return Ok(());
        }
        let state = self.backlog.state().read_strictly().await?;
        if state.is_paused_until_resumed() && !state.has_former_pause(self.backlog.policy()) {
            return Ok(());
        }
        let now = self.backlog.now();
        let due = state
            .wake_up
            .map_or(now, |it| it.presumed_lost_at().plus(CLOCK_MARGIN));
        self.backlog.table().send_wake_up(due.since(now)).await
    }
}

impl ScopeState {
    pub(crate) fn is_stopped(&self) -> bool {
        !matches!(self, Self::Running | Self::RampingUp { .. })
    }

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
