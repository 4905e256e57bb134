//! Counts parked messages by cause and by time.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::{Coverage, Error, Listed, ParkedMessages, ScanContext, Selector};
use crate::envelope::Reason;
use crate::util::time::Time;

#[derive(Debug, Serialize)]
pub(crate) struct Groups {
    /// Sorted by count, largest first.
    pub(crate) groups: Vec<Group>,
    /// The number of messages parked in each minute. Minutes with none are omitted.
    #[serde(skip_serializing_if = "Option::is_none")]
    timeline: Option<Vec<Minute>>,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
}

#[derive(Debug, Serialize)]
pub(crate) struct Group {
    pub(crate) reason: Reason,
    pub(crate) kind: String,
    pub(crate) count: usize,
}

#[derive(Debug, Serialize)]
struct Minute {
    at: Time,
    count: usize,
}

impl ParkedMessages {
    pub(crate) async fn groups(
        &self,
        selector: &Selector,
        with_timeline: bool,
        context: &ScanContext,
    ) -> Result<Groups, Error> {
        let mut causes = BTreeMap::new();
        let mut minutes = BTreeMap::new();
        let count = |Listed { entry, .. }| {
            let cause = (entry.reason, entry.kind().to_owned());
            let minute = entry.parked_at.floor(Duration::from_secs(60));
            *causes.entry(cause).or_default() += 1;
            *minutes.entry(minute).or_default() += 1;
            Ok(true)
        };
        let coverage = self.inspect(selector, false, context, count).await?;
        let mut groups: Vec<Group> = causes
            .into_iter()
            .map(|((reason, kind), count)| Group {
                reason,
                kind,
                count,
            })
            .collect();
        groups.sort_by_key(|group| Reverse(group.count));
        let timeline = with_timeline.then(|| {
            minutes
                .into_iter()
                .map(|(at, count)| Minute { at, count })
                .collect()
        });
        Ok(Groups {
            groups,
            timeline,
            coverage,
        })
    }
}
