//! The messages that wait: retries, as far as the index knows them, and held messages.
//!
//! Both are rows of the state table, so a scan hides nothing and can be continued from a cursor.

mod cancel;
mod prune;
mod retry;

use super::scan::{Action, ScanEnd, ScanSummary, Scanned, Source};
use super::table_scan::TableScan;
use super::{Entry, Error, FunctionMessages, Position, ScanContext, Selector, Standing, Waiting};
use crate::storage::Row;
use crate::store::{IndexedRetry, RetryIndex, StateTable};

impl FunctionMessages {
    /// Applies `action` to the selected retries, and then to the selected held messages.
    pub(super) async fn apply_to_waiting(
        &self,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Result<ScanSummary, Error> {
        let (table, index) = self.waiting_stores()?;
        let start = selector.cursor.as_ref().map(split_position).transpose()?;
        let mut summary = ScanSummary::default();
        summary.position.clone_from(&selector.cursor);
        for state in Waiting::ALL {
            let is_selected = (selector.standing).is_none_or(|it| it == Standing::Waiting(state));
            if !is_selected || start.is_some_and(|(first, _)| state < first) {
                continue;
            }
            let partition = match state {
                Waiting::Retrying => index.rows().clone(),
                Waiting::Held => table.held(),
            };
            let after = start.and_then(|(first, key)| (first == state).then_some(key));
            let scan = TableScan::new(partition, after, |row| parse(&table, state, row));
            let end = summary.scan(scan, &self.store, selector, action, context);
            if end.await? == ScanEnd::StoppedEarly {
                summary.coverage.next_cursor = summary.position.take();
                break;
            }
        }
        Ok(summary)
    }

    /// Does what [`Self::apply_to_waiting`] does, and counts each id that it did not find as
    /// skipped. That message may be running, or have too short a delay to be in the index.
    async fn change_waiting(
        &self,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Result<ScanSummary, Error> {
        let mut summary = self.apply_to_waiting(selector, action, context).await?;
        if let Some(ids) = &selector.ids
            && selector.cursor.is_none()
            && summary.coverage.complete
        {
            summary.skipped += ids.difference(&summary.found_ids).count();
        }
        Ok(summary)
    }

    pub(super) fn waiting_stores(&self) -> Result<(StateTable, RetryIndex<'_>), Error> {
        let stores = self.store.state_table().zip(self.store.retry_index());
        stores.ok_or_else(|| self.needs_state_table("its waiting messages are not recorded"))
    }
}

fn parse<'a>(table: &StateTable, state: Waiting, row: Row) -> Option<Scanned<'a>> {
    let key = format!("{}/{}", state.as_str(), row.key);
    let (entry, source) = match state {
        Waiting::Retrying => {
            let retry = IndexedRetry::parse(row)?;
            (Entry::retrying(&retry), Source::RetryIndex(retry.into()))
        }
        Waiting::Held => {
            let held = table.parse(row);
            (Entry::held(&held), Source::Held(held.into()))
        }
    };
    Some(Scanned { entry, key, source })
}

/// Returns the partition and the row key in a position that [`parse`] has made.
fn split_position(Position(position): &Position) -> Result<(Waiting, &str), Error> {
    let split = |state: Waiting| {
        let key = position.strip_prefix(state.as_str())?.strip_prefix('/')?;
        Some((state, key))
    };
    Waiting::ALL.into_iter().find_map(split).ok_or_else(|| {
        let fix = "the cursor is not from a list of waiting messages; start again without it";
        Error::Invalid(fix.to_owned())
    })
}
