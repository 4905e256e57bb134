//! Gives a new message its row.

use std::sync::Arc;

use super::{Visit, Visitor};
use crate::envelope::{Envelope, Position};
use crate::flow::state::Access;
use crate::messages::HeldKey;
use crate::storage::Result;

impl Visit {
    /// Adds a message's row, and returns its key. The position is found unless there is a `number`.
    ///
    /// `None` means that Storage has failed, which has raised an alert.
    pub(crate) async fn add(
        &mut self,
        mut envelope: Envelope,
        number: Option<Position>,
    ) -> Option<HeldKey> {
        let (function, header) = (Arc::clone(&self.function), &mut envelope.header);
        let find_position = async {
            if let Some(row) = self.row_of_this_delivery().await? {
                return Ok(Err(row));
            }
            if header.replays > 0 && self.key.awaits(header).await? {
                return Ok(Ok(Position::Front));
            }
            let position = match (number, header.position) {
                (Some(position), _) => position,
                // Any other message that has a position got it in a former table.
                (None, Some(position @ Position::Arrival(_))) if header.replays > 0 => position,
                _ => self.rows.count_arrival().await?,
            };
            Ok(Ok(*header.position.insert(position)))
        };
        let link = function.state().link();
        let position = match link.call(Access::Write, find_position).await? {
            Ok(position) => position,
            Err(row) => return Some(row),
        };
        let row = self.rows.new_row(&envelope, position).await;
        let row = row.inspect_err(|it| self.key.report_failure(it)).ok()?;
        link.call(Access::Write, function.table().hold(&row))
            .await?;
        // The state has to be read after the row is written.
        self.stored = None;
        Some(HeldKey(row.key))
    }

    /// Returns the row that an interrupted delivery of the same message has added and started.
    async fn row_of_this_delivery(&mut self) -> Result<Option<HeldKey>> {
        let Visitor::Delivery(own @ Some(_)) = self.visitor else {
            return Ok(None);
        };
        if !self.has_doubts {
            return Ok(None);
        }
        self.read().await?;
        match self.state.current.as_ref().filter(|it| it.delivery == own) {
            Some(current) => Ok(self
                .function
                .table()
                .read(&current.row)
                .await?
                .map(|it| it.key)),
            None => Ok(None),
        }
    }
}
