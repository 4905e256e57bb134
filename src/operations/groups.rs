//! Counts messages by cause and by time.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::{Coverage, Error, FunctionMessages, Listed, ScanContext, Selector, Standing, View};
use crate::time::Time;

#[derive(Debug, Serialize)]
pub(crate) struct Groups {
    /// Sorted by count, largest first.
    pub(crate) groups: Vec<Group>,
    /// The number of messages that were parked, or began to wait, in each minute that has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    timeline: Option<Vec<Minute>>,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
}

#[derive(Debug, Serialize)]
pub(crate) struct Group {
    #[serde(flatten)]
    pub(crate) standing: Standing,
    pub(crate) kind: String,
    pub(crate) count: usize,
}

#[derive(Debug, Serialize)]
struct Minute {
    at: Time,
    count: usize,
}

impl FunctionMessages {
    pub(crate) async fn groups(
        &self,
        view: View,
        selector: &Selector,
        with_timeline: bool,
        context: &ScanContext,
    ) -> Result<Groups, Error> {
        let mut causes = BTreeMap::new();
        let mut minutes = BTreeMap::new();
        let count = |Listed { entry, .. }| {
            let cause = (entry.standing, entry.kind().to_owned());
            let minute = entry.since.floor(Duration::from_secs(60));
            *causes.entry(cause).or_default() += 1;
            *minutes.entry(minute).or_default() += 1;
            Ok(true)
        };
        let coverage = self.inspect(view, selector, false, context, count).await?;
        let mut groups: Vec<Group> = causes
            .into_iter()
            .map(|((standing, kind), count)| Group {
                standing,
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
