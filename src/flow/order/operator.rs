//! What operators see of an ordered key, and what their changes to its rows mean for it.

use std::time::Duration;

use super::Visit;
use super::turn::{Turn, WaitsFor};
use crate::messages::{Delay, HeldMessage};
use crate::storage::Result;

impl Visit {
    /// Returns the retry or the sequence number that the key waits for, and changes nothing.
    pub(crate) async fn waits_for(mut self) -> Result<Option<WaitsFor>> {
        self.state = self.fetch().await?.0;
        Ok(match self.real_turn().await? {
            Turn::First(first) => first.delay.map(|delay| WaitsFor::Retry {
                id: first.envelope.header.id,
                until: delay.due_at,
            }),
            Turn::Gap(gap) => self.sequence().map(|sequence| WaitsFor::Number {
                number: gap.number,
                until: gap.counted_at.plus(gap.remaining(sequence)),
            }),
            Turn::Nobody | Turn::Passed(_) => None,
        })
    }

    /// Makes a message's next attempt due after `delay`. Returns `false` if it waits for none, or has
    /// changed since it was read.
    pub(crate) async fn reschedule(
        &mut self,
        message: &HeldMessage,
        delay: Duration,
    ) -> Result<bool> {
        self.read().await?;
        let Some(before) = message.delay.clone().filter(|_| !message.is_claimed()) else {
            return Ok(false);
        };
        let due_at = self.now().plus(delay);
        let delay = Some(Delay { due_at, ..before });
        self.stored = None;
        self.rows.rewrite(message, &message.envelope, delay).await
    }

    /// Follows the claim that cancels a message. If it is the key's first, it has had its turn, and
    /// the key is paused as for any other that is parked.
    pub(crate) async fn cancelled(&mut self, message: &HeldMessage) -> Result<()> {
        loop {
            self.read().await?;
            let header = &message.envelope.header;
            if !matches!(self.real_turn().await?, Turn::First(it) if it.key == message.key)
                || self.key.is_paused_for_another(header).await?
            {
                return Ok(());
            }
            self.key.pause_for(header).await?;
            // This write also makes whoever has the lease read the pause.
            self.state.advance_to(&message.key, None);
            if self.save().await? {
                return Ok(());
            }
        }
    }

    /// Returns whose turn it is once the messages that have none are gone.
    async fn real_turn(&mut self) -> Result<Turn> {
        let mut lowest = self.rows.lowest(None).await?;
        loop {
            match self.turn(lowest).await? {
                Turn::Passed(message) => lowest = self.rows.next_after(&message.key).await?,
                turn => return Ok(turn),
            }
        }
    }

    /// Ends an operator's visit.
    pub(crate) async fn finish(mut self) -> Result<()> {
        self.stored = None;
        self.end().await?;
        self.tidy_up().await
    }
}
