//! A message's history as operators see it, with its replays and its gaps.
//!
//! The history stores neither. They follow from the attempt numbers, the times and the counters.

use serde::Serialize;

use super::Entry;
use crate::envelope::{Header, PastFailure, is_default};
use crate::time::Time;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Attempt<'a> {
    #[serde(flatten)]
    pub(crate) failure: &'a PastFailure,
    /// Whether the message was replayed since the failure before this one.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) after_replay: bool,
    /// How many failures just before this one are known to be missing from the history.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) missing_before: u32,
}

impl Entry {
    pub(crate) fn annotated_history(&self) -> Vec<Attempt<'_>> {
        annotate(&self.envelope.header, self.attempts())
    }
}

/// `used` is the number of attempts that have failed.
pub(super) fn annotate(header: &Header, used: u32) -> Vec<Attempt<'_>> {
    let mut previous = 0;
    let mut attempts = Vec::new();
    for (failure, after_replay) in header.history.as_slice().iter().zip(find_replays(header)) {
        let before = if after_replay { 0 } else { previous };
        previous = failure.attempt();
        attempts.push(Attempt {
            failure,
            after_replay,
            missing_before: previous.saturating_sub(before).saturating_sub(1),
        });
    }
    add_missing_probes(&mut attempts, header, used);
    attempts
}

fn is_before_latest_replay(failure: &PastFailure, header: &Header) -> bool {
    let start = header.first_attempt_at.filter(|_| header.replays > 0);
    start.is_some_and(|start| Time::from(failure.at()) < start)
}

/// Returns, for each failure, whether a replay came between it and the one before.
fn find_replays(header: &Header) -> Vec<bool> {
    let failures = header.history.as_slice();
    let is_old = |failure: &PastFailure| is_before_latest_replay(failure, header);
    let pairs = || failures.iter().zip(failures.iter().skip(1));
    let is_certain = |a: &PastFailure, b: &PastFailure| {
        header.replays > 0 && (b.attempt() < a.attempt() || (is_old(a) && !is_old(b)))
    };
    let found = pairs().filter(|(a, b)| is_certain(a, b)).count()
        + usize::from(failures.last().is_some_and(is_old));
    // A repeated number is a probe, unless there are replays that have not been found yet.
    let mut unplaced = found..header.replays as usize;
    let replays = pairs().map(|(a, b)| {
        let may_be_old = is_old(b) || header.first_attempt_at.is_none();
        is_certain(a, b) || (a.attempt() == b.attempt() && may_be_old && unplaced.next().is_some())
    });
    [false].into_iter().chain(replays).collect()
}

/// A probe uses no attempt, so one that the history has dropped leaves no gap in the numbers.
fn add_missing_probes(attempts: &mut [Attempt<'_>], header: &Header, used: u32) {
    let is_old = |it: &Attempt<'_>| is_before_latest_replay(it.failure, header);
    let start = attempts.iter().take_while(|it| is_old(it)).count();
    let accounted_for = (attempts.iter().skip(start))
        .map(|it| it.missing_before.saturating_add(1))
        .fold(0, u32::saturating_add);
    let missing = (used.saturating_add(header.probes)).saturating_sub(accounted_for);
    // The history always drops its second failure.
    if let Some(after_gap) = attempts.get_mut(start.max(1)) {
        let probes = missing.min(header.probes);
        after_gap.missing_before = after_gap.missing_before.saturating_add(probes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::envelope::Envelope;
    use crate::operations::reference::Place;

    /// Describes the history of a waiting message. The nth failure is at time n.
    fn describe(numbers: &[u32], header: Header) -> String {
        let mut envelope = Envelope {
            header,
            ..Envelope::new("a", "")
        };
        for (at, &number) in (0..).zip(numbers) {
            let failure = PastFailure::new(number, Time::from_millis(at), "kind", "");
            envelope.header.history.push(failure);
        }
        let entry = Entry::waiting(&envelope, Place::Held, "key", Time::default());
        let words = entry.annotated_history().into_iter().map(|it| {
            let replay = if it.after_replay { "replay " } else { "" };
            let gap = (it.missing_before > 0).then(|| format!("({}) ", it.missing_before));
            format!(
                "{replay}{}{}",
                gap.unwrap_or_default(),
                it.failure.attempt()
            )
        });
        words.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn marks_replays_and_counts_missing_failures() {
        for (numbers, attempt, replays, probes, first_attempt_at, expected) in [
            (&[1, 2, 3][..], 4, 0, 0, 0, "1 2 3"),
            (&[1, 8, 9], 10, 0, 0, 0, "1 (6) 8 9"),
            (&[1, 2, 1, 2], 3, 1, 0, 2, "1 2 replay 1 2"),
            (&[1, 1, 1], 2, 2, 0, 2, "1 replay 1 replay 1"),
            (&[1, 1], 1, 2, 0, 9, "1 replay 1"),
            (&[1, 7, 8], 9, 1, 0, 1, "1 replay (6) 7 8"),
            (&[1, 2, 2], 2, 0, 2, 0, "1 2 2"),
            (&[1, 2, 2], 2, 0, 30, 0, "1 (28) 2 2"),
            (&[1, 2, 2, 1, 1], 1, 1, 2, 3, "1 2 2 replay 1 1"),
        ] {
            let header = Header {
                attempt,
                replays,
                probes,
                first_attempt_at: Some(Time::from_millis(first_attempt_at)),
                ..Header::new("a")
            };
            assert_eq!(describe(numbers, header), expected);
        }
    }
}
