//! What happens in one simulation run.

use std::ops::Range;
use std::time::Duration;

use super::api::LATENCY;
use super::limiter::{Algorithm, HiddenLimit};
use super::world::DAY;

pub(super) const TABLE: &str = "{stateTable: 'requeue'}";
pub(super) const BREAKER: &str = "{stateTable: 'requeue', breaker: {failures: 5, openFor: '30s'}}";
pub(super) const ADAPTIVE: &str = "{stateTable: 'requeue', breaker: {}, adaptiveRate: true}";

/// The keys of the random worlds. The first is `null`.
pub(super) const KEYS: [&str; 6] = ["", "busy", "17", "null", "a'b\"/\\#?%", "é\n\0 "];

/// Every time is measured from the start of the run.
pub(super) struct Scenario {
    pub(super) seed: u64,
    /// When each message is sent, in order.
    pub(super) send_times: Vec<Duration>,
    /// Whether the message with this serial number always fails, even while the API is up.
    pub(super) is_bad: fn(usize) -> bool,
    /// The message's key, which is then at `/key` in a JSON payload.
    pub(super) key_of: Option<fn(usize) -> String>,
    /// The message's id, which is then at `/id`.
    pub(super) id_of: Option<fn(usize) -> String>,
    /// Each message's sequence number, which is then at `/number`.
    pub(super) numbers: Vec<u64>,
    /// The delays with which the producer sends the message again.
    pub(super) copies_of: fn(usize) -> Vec<Duration>,
    /// How long the API takes for a message at some time.
    pub(super) call_time: fn(usize, Duration) -> Duration,
    pub(super) instances: usize,
    /// The longest that an instance runs before a new one replaces it.
    pub(super) max_lifetime: Option<Duration>,
    /// The most by which an instance's clock is fast or slow.
    pub(super) max_skew: Duration,
    /// The function's keys under `requeue`. If `None`, the host calls the API without requeue.
    pub(super) options: Option<String>,
    /// The keys under `extensions.queues`.
    pub(super) queues: String,
    /// The periods when the API is unavailable.
    pub(super) outages: Vec<Range<Duration>>,
    /// If set, the API instead throttles every call in those periods, with this `Retry-After`.
    pub(super) outage_throttles: Option<Duration>,
    /// The part of its calls that the API fails at random.
    pub(super) failure_rate: f64,
    pub(super) limit: Option<HiddenLimit>,
    /// Whether that limit applies to the message with this serial number.
    pub(super) is_limited: fn(usize) -> bool,
    /// Whether the API always throttles the message with this serial number.
    pub(super) is_throttled: fn(usize) -> bool,
    /// The periods when Table Storage alone is unavailable.
    pub(super) table_outages: Vec<Range<Duration>>,
    /// How much longer than other Storage calls a call to a table takes.
    pub(super) table_delay: Duration,
    /// What an operator does, and when.
    pub(super) script: Vec<(Duration, Action)>,
    /// Whether the function has an output binding.
    pub(super) has_outputs: bool,
    /// If `None`, messages are small and plain, and operators do only what the script says.
    pub(super) faults: Option<Faults>,
    /// If set, the run ends at this time, with its messages unfinished and without an audit.
    pub(super) ends_at: Option<Duration>,
}

pub(super) struct Faults {
    /// The probability of each kind of fault, each time that it could happen.
    pub(super) rate: f64,
    pub(super) storage_outages: Vec<Range<Duration>>,
}

#[derive(Clone, Copy)]
pub(super) enum Action {
    Pause(Option<Duration>),
    Resume,
    PauseKey(&'static str, Option<Duration>),
    ResumeKey(&'static str),
    Sweep,
    /// Two operators at once each retry or cancel waiting messages.
    RetryAndCancel,
    ClearQueue,
    /// Adds the learned rate to the run's result.
    ReadStatus,
    /// Replaces every instance with one that has these keys.
    Deploy(&'static str),
}

impl Scenario {
    /// Returns a run without faults, in which instances come and go under the shipped host.json.
    pub(super) fn new(options: &str, send_times: Vec<Duration>) -> Self {
        Self {
            seed: 1,
            send_times,
            is_bad: |_| false,
            key_of: None,
            id_of: None,
            numbers: Vec::new(),
            copies_of: |_| Vec::new(),
            call_time: |_, _| LATENCY,
            has_outputs: false,
            instances: 50,
            max_lifetime: Some(Duration::from_secs(600)),
            max_skew: Duration::ZERO,
            options: Some(options.to_owned()),
            queues: "visibilityTimeout: '30s', maxDequeueCount: 10".to_owned(),
            outages: Vec::new(),
            outage_throttles: None,
            failure_rate: 0.0,
            limit: None,
            is_limited: |_| true,
            is_throttled: |_| false,
            table_outages: Vec::new(),
            table_delay: Duration::ZERO,
            script: Vec::new(),
            faults: None,
            ends_at: None,
        }
    }

    /// Generates a scenario with a random configuration, random outages and injected faults.
    pub(super) fn random(seed: u64, messages: u32) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let has_state_table = !seed.is_multiple_of(3);
        let mut pick = |choices: &[&'static str]| rng.choice(choices).copied().unwrap();
        let mut options = [
            pick(&[
                "retry: {},",
                "retry: {maxAttempts: 3, firstDelay: '1s'},",
                "retry: {maxAttempts: 1},",
                "retry: {schedule: ['5m', '4h', '9d'], giveUpAfter: '40d'},",
                "retry: {factor: 1, firstDelay: '10m', giveUpAfter: '2h', jitter: 1},",
            ]),
            pick(&[
                "",
                "breaker: {failures: 5, openFor: '5m'},",
                "breaker: {failures: 2, openFor: '2m'},",
            ]),
            pick(&["", "", "maxConcurrency: 2,"]),
            pick(&["", "resultQueue: 'results',"]),
            pick(&[
                "",
                "poison: {table: 'requeue'},",
                "poison: {queue: 'parked'},",
            ]),
        ]
        .concat();
        if has_state_table {
            options += "stateTable: 'requeue',";
            options += pick(&["", "rateLimit: '1/s',", "rateLimit: '200/h',"]);
            options += pick(&["", "rampUp: {from: '1/m', doubleEvery: '1m'},"]);
            options += pick(&["", "adaptiveRate: true,"]);
            options += pick(&["", "", "concurrencyLimit: 1,", "concurrencyLimit: 3,"]);
        }
        let has_keys = has_state_table && seed.is_multiple_of(2);
        if has_keys {
            let per_key = [
                pick(&["", "concurrencyLimit: 1,", "concurrencyLimit: 2,"]),
                pick(&["", "", "rateLimit: '1/s',", "rateLimit: '100/h',"]),
                pick(&["", "breaker: {failures: 2, openFor: '10m'},"]),
                pick(&["", "adaptiveRate: true,"]),
                pick(&[
                    "",
                    "overrides: {busy: {concurrencyLimit: 3, rateLimit: null}},",
                ]),
            ];
            options = format!(
                "{options} keyFrom: '/key', perKey: {{{}}},",
                per_key.concat()
            );
        }
        let queues = [
            pick(&["messageEncoding: 'base64',", "messageEncoding: 'none',"]),
            pick(&[
                "visibilityTimeout: '30s', maxDequeueCount: 10",
                "maxDequeueCount: 2",
                "maxDequeueCount: 1",
            ]),
        ];
        // Bursts make instances race for the state row.
        let burst = rng.choice([1, 25]).unwrap();
        let send_times = (0..messages).map(|serial| DAY / messages * (serial - serial % burst));
        let instances = rng.choice([3, 20]).unwrap();
        let outage_throttles = rng.choice([None, None, Some(Duration::ZERO), Some(DAY / 100)]);
        let limit = HiddenLimit {
            algorithm: Algorithm::FixedWindow(10),
            sends_retry_after: rng.bool(),
            rates: vec![(0, 0.5)],
        };
        let limit = rng.bool().then_some(limit);
        let mut random_outages = |count, max_length: Duration| {
            let outage = |_| {
                let start = DAY.mul_f64(rng.f64());
                start..start + max_length.mul_f64(rng.f64())
            };
            (0..count).map(outage).collect()
        };
        Self {
            seed,
            key_of: has_keys.then_some(random_key),
            has_outputs: seed.is_multiple_of(5),
            instances,
            max_lifetime: Some(DAY / 4),
            max_skew: Duration::from_secs(600),
            queues: queues.concat(),
            outages: random_outages(2, DAY),
            outage_throttles: outage_throttles.flatten(),
            limit,
            table_outages: random_outages(2, DAY / 24),
            faults: Some(Faults {
                rate: 0.01,
                storage_outages: random_outages(3, DAY / 24),
            }),
            ..Self::new(&format!("{{{options}}}"), send_times.collect())
        }
    }
}

/// Half of the messages have one key.
pub(super) fn random_key(serial: usize) -> String {
    KEYS.get(serial % 11).unwrap_or(&KEYS[1]).to_string()
}

/// Returns `count` times that are evenly spread over a range of seconds.
pub(super) fn spread(count: u32, seconds: Range<u64>) -> Vec<Duration> {
    let Range { start, end } = period(seconds);
    (0..count)
        .map(|n| start + end.saturating_sub(start) * n / count)
        .collect()
}

pub(super) fn period(seconds: Range<u64>) -> Range<Duration> {
    Duration::from_secs(seconds.start)..Duration::from_secs(seconds.end)
}
