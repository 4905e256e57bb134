//! Gives each row of the poison table to one replay or discard at a time.
//!
//! A claim leaves the message in its row, and expires, so an operation that is killed loses nothing.

use std::sync::Once;
use std::time::Duration;

use uuid::Uuid;

use super::{Claim, MessageStore, PartitionHandle, Row};
use crate::storage::Result;
use crate::time::Time;

/// How long a message is left to the operator's process that has claimed or cancelled it.
pub(crate) const CLAIM_TIME: Duration = Duration::from_secs(60);

/// How often a row is read again after it has changed, before it is left to the other writer.
const MAX_RACES: usize = 3;

/// One operation's claims on the rows of one partition.
pub(crate) struct RowClaims<'a> {
    store: &'a MessageStore,
    rows: PartitionHandle<'a>,
    by: Uuid,
    warning: Once,
}

impl<'a> RowClaims<'a> {
    pub(crate) fn new(store: &'a MessageStore, rows: PartitionHandle<'a>) -> Self {
        Self {
            store,
            rows,
            by: store.system.uuid(),
            warning: Once::new(),
        }
    }

    /// Claims a row. Returns `false` if another operation has it, or has deleted it.
    pub(crate) async fn take(&self, row: &Row) -> Result<bool> {
        let mut row = row.clone();
        for _ in 0..MAX_RACES {
            match row.claim {
                // A write whose response was lost is repeated, and loses the race to itself.
                Some(Claim::Operation { by, .. }) if by == self.by => return Ok(true),
                Some(Claim::Operation { at, .. }) if !self.store.is_abandoned(at) => break,
                _ => {}
            }
            match self.write(&row, self.store.system.now()).await {
                Ok(true) => return Ok(true),
                Ok(false) => {}
                // A SAS that cannot update rows can still replay them, though not exclusively.
                Err(error) if error.is_not_permitted() => {
                    self.warning.call_once(|| {
                        tracing::warn!("another action could take the same messages: {error}");
                    });
                    return Ok(true);
                }
                Err(error) => return Err(error),
            }
            let Some(current) = self.rows.read(&row.key).await? else {
                break;
            };
            row = current;
        }
        Ok(false)
    }

    /// Ends this operation's claim on a row that stays, if it has one. If that fails, the claim
    /// expires by itself.
    pub(crate) async fn give_back(&self, key: &str) {
        if let Ok(Some(row)) = self.rows.read(key).await
            && matches!(row.claim, Some(Claim::Operation { by, .. }) if by == self.by)
        {
            let _ = self.write(&row, Time::from_millis(0)).await;
        }
    }

    async fn write(&self, row: &Row, at: Time) -> Result<bool> {
        let claim = Claim::Operation { by: self.by, at };
        self.rows.claim(&row.key, row.etag.as_ref(), claim).await
    }
}

impl MessageStore {
    /// Returns whether the work for a claim should have ended by now. The clock that it was made by
    /// may be ahead or behind.
    pub(super) fn is_abandoned(&self, claimed_at: Time) -> bool {
        self.system.now().abs_diff(claimed_at) > CLAIM_TIME
    }
}
