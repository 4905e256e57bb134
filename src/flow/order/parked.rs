//! The pause of a key whose first message is parked. It is an ordinary pause, which also ends when
//! that message is replayed or discarded.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::envelope::{Header, Position, Reason};
use crate::flow::Backlog;
use crate::flow::state::{Pause, State};
use crate::logging::{self, LogValue};
use crate::storage::Result;
use crate::time::Time;

/// The message that a key is paused for. This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::flow) struct ParkedFirst {
    pub(in crate::flow) id: String,
    position: Option<Position>,
    replays: u32,
    /// An operator's own pause, which goes on when this one ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::flow) then: Option<Pause>,
}

impl ParkedFirst {
    pub(super) fn is_replayed_as(&self, header: &Header) -> bool {
        self.is_about(header) && header.replays > self.replays
    }

    /// A copy that was parked for coming too late does not stand for the message.
    fn is_parked_as(&self, header: &Header) -> bool {
        let reason = header.parked.as_ref().map(|it| it.reason);
        self.is_about(header)
            && header.replays == self.replays
            && reason != Some(Reason::OutOfOrder)
    }

    fn is_about(&self, header: &Header) -> bool {
        header.id == self.id && header.position == self.position
    }
}

impl State {
    /// Ends the pause for a parked message, and goes back to any that an operator has asked for.
    pub(in crate::flow) fn go_on_without_parked(&mut self, now: Time) {
        let Some(ParkedFirst { then, .. }) = self.parked.take() else {
            return;
        };
        self.end_pause(now);
        self.pause = then.map(|pause| Pause {
            since: now,
            ..pause
        });
        self.pause = self.pause_at(now);
        self.wake_up = None;
    }
}

impl Backlog {
    /// Pauses this key for its first message, unless `onPark` is `continue`.
    pub(super) async fn pause_for(&self, first: &Header) -> Result<()> {
        if !self.policy().pauses_on_park() {
            return Ok(());
        }
        let pause = |state: &mut State, now| {
            if state.parked.is_some() {
                return false;
            }
            let then = state.pause_at(now);
            state.end_pause(now);
            state.pause = Some(Pause {
                since: now,
                until: None,
            });
            state.parked = Some(ParkedFirst {
                id: first.id.clone(),
                position: first.position,
                replays: first.replays,
                then,
            });
            state.wake_up = None;
            true
        };
        if self.state().update_strictly(pause).await? {
            let (scope, id) = (self.state(), LogValue(&first.id));
            logging::alert(&format!(
                "key paused {scope} id={id} error={}",
                LogValue(
                    "the key's first message is parked; replay it, or discard it or resume the key \
                     to go on without it"
                )
            ));
        }
        Ok(())
    }

    /// Returns whether this key is paused for the message that `header` replays.
    pub(crate) async fn awaits(&self, header: &Header) -> Result<bool> {
        let state = self.state().read_strictly().await?;
        Ok((state.parked.as_ref()).is_some_and(|it| it.is_replayed_as(header)))
    }

    /// Returns whether this key's first message is parked, and is not the one with this header.
    pub(super) async fn is_paused_for_another(&self, header: &Header) -> Result<bool> {
        let state = self.state().read_strictly().await?;
        Ok((state.parked.as_ref()).is_some_and(|it| !it.is_about(header)))
    }

    /// Ends this key's pause if it is for the parked message with this header.
    pub(crate) async fn go_on_without(&self, parked: &Header) -> Result<()> {
        self.end_pause_if(|it| it.is_parked_as(parked)).await
    }

    pub(super) async fn end_pause_if(&self, is_over: impl Fn(&ParkedFirst) -> bool) -> Result<()> {
        let end = |state: &mut State, now| {
            let ends = state.parked.as_ref().is_some_and(&is_over);
            if ends {
                state.go_on_without_parked(now);
            }
            (ends, state.is_paused_until_resumed())
        };
        let (has_ended, is_paused) = self.state().update_strictly(end).await?;
        if has_ended {
            tracing::info!("key resumed {}", self.state());
        }
        // This does not depend on `has_ended`, so that an interrupted command can be repeated.
        if !is_paused && self.table().holds_any().await? {
            self.table().send_wake_up(Duration::ZERO).await?;
        }
        Ok(())
    }
}
