//! The rows of an ordered key's messages.
//!
//! Unlike any other held message, the first one keeps its row while it runs and while it waits for
//! a retry. So these rows change, and each change needs the row's `ETag`.

use std::time::Duration;

use super::{Claim, Delay, HeldKey, HeldMessage, Lane, Row, StateTable};
use crate::envelope::{Envelope, Key, Position, WakeUp};
use crate::policy::Number;
use crate::storage::{Encoding, Result, Write};
use crate::time::Time;

pub(crate) struct OrderedRows {
    /// The key's own part of the table.
    table: StateTable,
    key: Key,
}

impl OrderedRows {
    pub(super) fn new(table: StateTable, key: Key) -> Self {
        Self { table, key }
    }

    pub(crate) fn key(&self) -> &Key {
        &self.key
    }

    pub(crate) fn lane(&self) -> Lane {
        Lane::Ordered(self.key.hash())
    }

    pub(crate) fn new_wake_up(&self) -> WakeUp {
        WakeUp {
            ordered: true,
            ..self.table.new_wake_up()
        }
    }

    /// Sends a wake-up that counts as interrupted, so that it relies on no other.
    pub(crate) async fn send_replacement(&self, delay: Duration) -> Result<()> {
        let wake_up = WakeUp {
            failures: 1,
            ..self.new_wake_up()
        };
        self.table.store().send_wake_up(&wake_up, delay).await
    }

    /// Returns a position after those of all messages that have been recorded, without any clock.
    ///
    /// A lost race needs no second try. Its winner has raised the count as far, and messages that
    /// arrive together may go in either order.
    pub(crate) async fn count_arrival(&self) -> Result<Position> {
        let row = self.table.records().arrivals_row(&self.key);
        let (text, version) = row.read().await?.unzip();
        let count: Number = text.and_then(|it| it.parse().ok()).unwrap_or_default();
        let etag = version.and_then(|it| it.etag);
        row.write(&count.next().to_string(), etag.as_ref()).await?;
        Ok(Position::Arrival(count.next()))
    }

    /// Returns a new row with the whole envelope, for [`StateTable::hold`].
    pub(crate) async fn new_row(&self, envelope: &Envelope, position: Position) -> Result<Row> {
        let system = &self.table.store().system;
        let key = HeldKey::ordered(self.key.hash(), position, system.now(), system.uuid());
        self.table.row(key, envelope).await
    }

    /// Returns the message with the lowest position, other than the one in the row `except`.
    pub(crate) async fn lowest(&self, except: Option<&HeldKey>) -> Result<Option<HeldMessage>> {
        let size = 1 + usize::from(except.is_some());
        let (page, _) = self.table.messages(size, self.lane().rows()).await?;
        Ok(page.into_iter().find(|it| Some(&it.key) != except))
    }

    pub(crate) async fn next_after(&self, row: &HeldKey) -> Result<Option<HeldMessage>> {
        let rest = self.lane().rows().skipping_to(row.as_str());
        Ok(self.table.messages(1, rest).await?.0.pop())
    }

    /// Marks a message as started, so that it cannot be cancelled, and so that a kill counts as an
    /// attempt. Returns `false` if its row has changed. The caller has the key's lease.
    pub(crate) async fn claim(&self, message: &mut HeldMessage, now: Time) -> Result<bool> {
        // That claim is what marks the message as cancelled, so it stays.
        if message.envelope.header.cancelled {
            return Ok(true);
        }
        let (held, claim) = (self.table.held(), Claim::Release(now));
        let etag = held.partition.require(message.etag.as_ref())?;
        let write = Write::Merge(&claim.to_entity(message.key.as_str()), etag);
        message.etag = match held.storage.write(&held.partition, write).await? {
            Some(version) => version.etag,
            // A write whose response was lost is repeated, and loses the race to itself.
            None => match self.table.read(&message.key).await? {
                Some(row) if row.claim == Some(claim) => row.etag,
                _ => return Ok(false),
            },
        };
        message.claim = Some(claim);
        Ok(true)
    }

    /// Replaces a message's envelope and its delay, and ends any claim. Returns `false` if its row
    /// has changed.
    pub(crate) async fn rewrite(
        &self,
        message: &HeldMessage,
        envelope: &Envelope,
        delay: Option<Delay>,
    ) -> Result<bool> {
        let held = self.table.held();
        let (_, text) = self.table.store().encode(envelope, Encoding::None).await?;
        let row = Row {
            delay,
            ..Row::new(message.key.0.clone(), text)
        };
        let etag = held.partition.require(message.etag.as_ref())?;
        held.write(Write::Replace(&row.to_entity(), etag)).await
    }

    /// Deletes a message's row, unless the lease has expired and its next holder has claimed it.
    pub(crate) async fn remove(&self, message: &HeldMessage) -> Result<bool> {
        let deletion = Write::Delete(message.key.as_str(), message.etag.as_ref());
        self.table.held().write(deletion).await
    }
}
