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
use super::{Entry, Error, FunctionMessages, Position, Selector, Standing, Waiting};
use crate::envelope::Key;
use crate::messages::{IndexedRetry, Lane, RetryIndex, Row, StateTable};
use crate::storage::Cursor;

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
        let mut ranges = vec![(Place::Retrying, index.rows().clone(), Cursor::FIRST)];
        ranges.extend(held_ranges(selector).map(|range| (Place::Held, table.held(), range)));
        let listed = Cursor::after(&probes.listed_after());
        ranges.push((Place::Probing, probes.rows().clone(), listed));
        for (place, partition, mut range) in ranges {
            let is_selected = (selector.standing).is_none_or(|it| it == Standing::waiting(place))
                || place == Place::Held;
            if !is_selected || start.is_some_and(|(first, _)| place < first) {
                continue;
            }
            if let Some((_, key)) = start.filter(|&(first, _)| first == place) {
                range = range.skipping_to(key);
            }
            let parse = |row| {
                let mut scanned = parse(&table, place, row)?;
                self.intake.add_key(&mut scanned.entry.envelope);
                Some(scanned)
            };
            let scan = TableScan::new(partition, place, range, selector, parse);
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

/// Returns the held rows that can be selected, in order.
fn held_ranges(selector: &Selector) -> impl Iterator<Item = Cursor> {
    let only_retries = selector.standing == Some(Standing::Waiting(Waiting::Retrying));
    let ranges = match (selector.key.as_ref().map(Key::hash), only_retries) {
        (None, false) => vec![Cursor::FIRST],
        (None, true) => vec![Lane::ordered_retries(Lane::all_ordered())],
        (Some(key), true) => vec![Lane::ordered_retries(Lane::Ordered(key).rows())],
        (Some(key), false) => [
            Lane::Unkeyed,
            Lane::Function(key),
            Lane::Key(key),
            Lane::Ordered(key),
        ]
        .map(Lane::rows)
        .into(),
    };
    ranges.into_iter()
}

fn parse<'a>(table: &StateTable, place: Place, row: Row) -> Option<Scanned<'a>> {
    if place == Place::Retrying {
        let retry = IndexedRetry::parse(row)?;
        return Some(Scanned {
            entry: Entry::retrying(&retry),
            source: Source::RetryIndex(retry.into()),
        });
    }
    let held = Some(table.parse(row)).filter(|it| it.wake_up.is_none())?;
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
