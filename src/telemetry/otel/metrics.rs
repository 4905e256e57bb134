//! The metrics of deliveries.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::metrics::{Counter, Gauge, Histogram, Meter};
use parking_lot::Mutex;

use crate::telemetry::Outcome;

/// The most failure kinds that a process reports. A step can put anything in a kind, such as an
/// order number, and each distinct one is a time series that is kept in memory and billed.
const MAX_KINDS: usize = 50;

/// The semantic conventions' value for every further kind.
const OTHER_KIND: &str = "_OTHER";

/// The buckets that the messaging conventions advise, in seconds, and more for long steps.
const PROCESS_BUCKETS: [f64; 17] = [
    0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1.0, 2.5, 5.0, 7.5, 10.0, 30.0, 60.0,
    300.0,
];

/// From a tenth of a second to a week.
const COMPLETION_BUCKETS: [f64; 12] = [
    0.1, 1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3600.0, 14_400.0, 43_200.0, 86_400.0, 604_800.0,
];

pub(super) struct Metrics {
    process_duration: Histogram<f64>,
    completion_duration: Histogram<f64>,
    outcomes: Counter<u64>,
    learned_rate: Gauge<f64>,
    kinds: Mutex<HashSet<Arc<str>>>,
}

impl Metrics {
    pub(super) fn new(meter: &Meter) -> Self {
        let seconds = |name, description, buckets: &[f64]| {
            meter
                .f64_histogram(name)
                .with_unit("s")
                .with_description(description)
                .with_boundaries(buckets.to_vec())
                .build()
        };
        Self {
            process_duration: seconds(
                "messaging.process.duration",
                "The time that one delivery took.",
                &PROCESS_BUCKETS,
            ),
            completion_duration: seconds(
                "requeue.completion.duration",
                "The time from a message's first attempt until it was done.",
                &COMPLETION_BUCKETS,
            ),
            outcomes: meter
                .u64_counter("requeue.outcomes")
                .with_unit("{delivery}")
                .with_description("The number of deliveries, by how they ended.")
                .build(),
            learned_rate: meter
                .f64_gauge("requeue.learned_rate")
                .with_unit("{call}/s")
                .with_description("The rate that was learned from throttled calls, or 0 for none.")
                .build(),
            kinds: Mutex::default(),
        }
    }

    pub(super) fn record_delivery(
        &self,
        function: &[KeyValue],
        outcome: Outcome<'_>,
        duration: Duration,
    ) {
        if let Some(rate) = outcome.learned_rate {
            self.learned_rate.record(rate, function);
        }
        let kind = outcome.kind.map(|kind| self.capped(kind));
        let error_type = kind.clone().filter(|_| outcome.is_error);
        let mut attributes = function.to_vec();
        attributes.extend(error_type.map(|kind| KeyValue::new("error.type", kind)));
        self.process_duration
            .record(duration.as_secs_f64(), &attributes);

        attributes.truncate(function.len());
        attributes.push(KeyValue::new("requeue.outcome", outcome.name));
        attributes.extend(kind.map(|kind| KeyValue::new("requeue.kind", kind)));
        self.outcomes.add(1, &attributes);
    }

    pub(super) fn record_completion(&self, function: &[KeyValue], duration: Duration) {
        self.completion_duration
            .record(duration.as_secs_f64(), function);
    }

    fn capped(&self, kind: &str) -> Arc<str> {
        let mut kinds = self.kinds.lock();
        if kinds.len() < MAX_KINDS && !kinds.contains(kind) {
            kinds.insert(kind.into());
        }
        kinds
            .get(kind)
            .cloned()
            .unwrap_or_else(|| OTHER_KIND.into())
    }
}
