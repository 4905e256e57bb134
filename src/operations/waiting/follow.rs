//! Finds what has become of a waiting message whose copy is gone.
//!
//! A message that has failed again must still be cancelled, and an operator needs to know whether
//! one that no longer waits can run.

use std::collections::BTreeSet;

use crate::envelope::{Fingerprint, Reason};
use crate::operations::{
    Error, FunctionMessages, Listed, Reference, ScanContext, Selector, Standing, View,
};

impl FunctionMessages {
    /// Replaces each reference whose copy is gone by that of the message's next copy, if it has one.
    ///
    /// Identical messages share a fingerprint. If one is cancelled and another waits, a reference
    /// could mean either. It then stays as it is, and its fingerprint is returned.
    pub(super) async fn follow(
        &self,
        refs: &mut BTreeSet<Reference>,
        context: &ScanContext,
    ) -> Result<Vec<Fingerprint>, Error> {
        let context = &context.with_half_the_time();
        let mut gone = refs.clone();
        let found = |Listed { entry, .. }| {
            gone.remove(&entry.reference);
            Ok(true)
        };
        let selector = Selector::of_refs(refs.iter().cloned());
        let coverage = (self.inspect(View::Waiting, &selector, false, context, found)).await?;
        if gone.is_empty() || !coverage.complete {
            return Ok(Vec::new());
        }
        let (mut gone, mut moves) = (Vec::from_iter(gone), Vec::new());
        let pair = |Listed { entry, .. }| {
            let next = entry.reference;
            if !refs.contains(&next)
                && let Some(earlier) = take(&mut gone, |it| it.fingerprint == next.fingerprint)
            {
                moves.push((earlier, next));
            }
            Ok(!gone.is_empty())
        };
        (self.inspect(View::Waiting, &Selector::default(), false, context, pair)).await?;
        let fingerprints = moves.iter().filter_map(|(_, it)| it.fingerprint).collect();
        let in_doubt = self.cancelled(fingerprints, BTreeSet::new(), context).await;
        for (earlier, next) in moves {
            if next.fingerprint.is_some_and(|it| !in_doubt.contains(&it)) {
                refs.remove(&earlier);
                refs.insert(next);
            }
        }
        Ok(in_doubt)
    }

    /// Returns the fingerprints of those of these messages that are parked as cancelled, as far as
    /// that can be found out.
    pub(super) async fn cancelled(
        &self,
        mut fingerprints: Vec<Fingerprint>,
        mut ids: BTreeSet<String>,
        context: &ScanContext,
    ) -> Vec<Fingerprint> {
        let mut found = Vec::new();
        if fingerprints.is_empty() && ids.is_empty() {
            return found;
        }
        let tick_off = |Listed { entry, .. }| {
            let fingerprint = entry.envelope.fingerprint();
            if take(&mut fingerprints, |it| *it == fingerprint).is_some() || ids.remove(entry.id())
            {
                found.push(fingerprint);
            }
            Ok(!(fingerprints.is_empty() && ids.is_empty()))
        };
        let cancelled = Selector {
            standing: Some(Standing::Parked(Reason::Cancelled)),
            ..Selector::default()
        };
        let context = &context.with_half_the_time();
        if let Err(error) = (self.inspect(View::Parked, &cancelled, false, context, tick_off)).await
        {
            tracing::warn!("could not tell which messages are already cancelled: {error}");
        }
        found
    }
}

/// Removes the first item that matches.
fn take<T>(items: &mut Vec<T>, matches: impl Fn(&T) -> bool) -> Option<T> {
    let index = items.iter().position(matches)?;
    Some(items.swap_remove(index))
}
