//! The messages that wait: retries, as far as the index knows them, and held messages, including
//! one that is out as the breaker's probe.
//!
//! All are rows of the state table, so a scan hides nothing and can be continued from a cursor.

mod cancel;
mod follow;
mod prune;
mod retry;

use super::reference::Place;
use super::scan::{Run, ScanEnd, Scanned, Source, Summary, TableScan};
use super::{Entry, Error, FunctionMessages, Position, Standing};
use crate::messages::{IndexedRetry, RetryIndex, Row, StateTable};

impl FunctionMessages {
    /// Applies the action to the selected retries, and then to the selected held messages.
    pub(super) async fn scan_waiting(
        &self,
        run: Run<'_>,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let Run { selector, .. } = run;
        let (table, index) = self.waiting_stores()?;
        let start = selector.cursor.as_ref().map(split_position).transpose()?;
        let probes = table.probes();
        let probes_after = probes.listed_after();
        for (place, partition, listed_after) in [
            (Place::Retrying, index.rows().clone(), None),
            (Place::Held, table.held(), None),
            (Place::Probing, probes.rows().clone(), Some(&*probes_after)),
        ] {
            let is_selected = (selector.standing).is_none_or(|it| it == Standing::waiting(place));
            if !is_selected || start.is_some_and(|(first, _)| place < first) {
                continue;
            }
            let after = start.and_then(|(first, key)| (first == place).then_some(key));
            let parse = |row| parse(&table, place, row);
            let scan = TableScan::new(partition, place, after.max(listed_after), selector, parse);
            if run.scan(scan, summary).await? == ScanEnd::StoppedEarly {
                summary.coverage.next_cursor = summary.position.take();
                break;
            }
        }
        Ok(())
    }

    pub(super) fn waiting_stores(&self) -> Result<(StateTable, RetryIndex<'_>), Error> {
        let stores = self.store.state_table().zip(self.store.retry_index());
        stores.ok_or_else(|| self.needs_state_table("its waiting messages are not recorded"))
    }
}

fn parse<'a>(table: &StateTable, place: Place, row: Row) -> Option<Scanned<'a>> {
    if place == Place::Retrying {
        let retry = IndexedRetry::parse(row)?;
        return Some(Scanned {
            entry: Entry::retrying(&retry),
            source: Source::RetryIndex(retry.into()),
        });
    }
    let held = table.parse(row);
    Some(Scanned {
        entry: Entry::held(&held, place),
        source: match place {
            Place::Probing => Source::Probe(held.into()),
            _ => Source::Held(held.into()),
        },
    })
}

/// Returns the place and the row key in the position of a waiting message.
fn split_position(Position(position): &Position) -> Result<(Place, &str), Error> {
    let split = |place: Place| {
        let key = position.strip_prefix(place.as_str())?.strip_prefix('/')?;
        Some((place, key))
    };
    Place::WAITING.into_iter().find_map(split).ok_or_else(|| {
        let fix = "the cursor is not from a list of waiting messages; start again without it";
        Error::Invalid(fix.to_owned())
    })
}
