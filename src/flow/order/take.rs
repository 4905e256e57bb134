//! Takes the message that is due under the key's lease, and stores what has become of it.

use super::state::Lease;
use super::{Due, Visit, Visitor};
use crate::envelope::{Digest, Envelope, Header};
use crate::flow::Term;
use crate::messages::Delay;
use crate::storage::Result;

impl Visit {
    /// Takes the lease, and then the message. Returns `None` if someone else has changed either.
    pub(crate) async fn start(&mut self, due: &mut Due) -> Result<Option<Term>> {
        let term = Term::new(self.function.state(), self.function.policy().timeout);
        let (wake_up, delivery) = match self.visitor {
            Visitor::WakeUp { id, .. } => (Some(id), None),
            Visitor::Delivery(delivery) => (None, delivery),
            _ => (None, None),
        };
        self.state.lease = Some(Lease {
            holder: self.id,
            until: term.until,
            wake_up,
        });
        self.state.next.take_if(|_| wake_up.is_some());
        let missing = self.state.gap.map(|gap| gap.number);
        if !due.is_passed {
            self.state.advance_to(&due.message.key, delivery);
        }
        if !self.save().await? || !self.rows.claim(&mut due.message, self.now()).await? {
            return Ok(None);
        }
        self.lost_races = 0;
        if let Some((missing, next)) = missing.zip(self.state.last).filter(|(it, next)| it < next) {
            tracing::warn!(
                "gap skipped {} missing={missing} next={next}",
                self.key.state()
            );
        }
        Ok(Some(term))
    }

    /// Returns whether the message with this receipt is among the latest that were done.
    pub(crate) fn has_done(&self, receipt: Digest) -> bool {
        self.state.done.contains(&receipt)
    }

    /// Deletes the row of a message that is done.
    pub(crate) async fn complete(&mut self, due: &Due, receipt: Option<Digest>) -> Result<()> {
        self.receipt = receipt;
        self.state.remember_done(receipt);
        self.remove(due).await
    }

    /// Deletes the row of a message that is now in the poison store, after pausing the key for it.
    pub(crate) async fn parked(&mut self, due: &Due, header: &Header) -> Result<()> {
        if !due.is_passed {
            self.key.pause_for(header).await?;
        }
        self.remove(due).await
    }

    /// Stores a message that stays, with the wait for its next attempt if it has one.
    pub(crate) async fn keep(
        &self,
        due: &Due,
        envelope: &Envelope,
        delay: Option<Delay>,
    ) -> Result<()> {
        let mut envelope = envelope.clone();
        envelope.header.released_as = None;
        self.rows
            .rewrite(&due.message, &envelope, delay)
            .await
            .map(drop)
    }

    async fn remove(&mut self, due: &Due) -> Result<()> {
        let Due { message, .. } = due;
        let (is_removed, next) = tokio::join!(
            self.rows.remove(message),
            self.rows.lowest(Some(&message.key))
        );
        if is_removed? {
            self.state.current.take_if(|it| it.row == message.key);
            self.read_ahead = next.ok().flatten();
        }
        Ok(())
    }
}
