//! Measures the learned rate against APIs with hidden limits, for the tables in
//! `docs/reference/performance.md`.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use super::limiter::{Algorithm, HiddenLimit};
use super::scenario::{ADAPTIVE, BREAKER, Scenario, period, spread};
use super::world::{Run, run_cleanly};
use super::{env_number, in_parallel};

/// The limit is halved after this many seconds, and doubled again after as many more.
const PHASE: u32 = 600;

const ALGORITHMS: [Algorithm; 5] = [
    Algorithm::TokenBucket(1),
    Algorithm::FixedWindow(1),
    Algorithm::FixedWindow(60),
    Algorithm::SlidingWindow(10),
    Algorithm::CountsRefusals(10),
];

#[derive(Clone, Copy)]
struct Api {
    algorithm: Algorithm,
    sends_retry_after: bool,
    per_second: u32,
}

/// A run with a standing backlog.
struct Trial {
    limit: HiddenLimit,
    run: Run,
}

impl Api {
    /// `REQUEUE_SIM_LIMIT` selects one of the three limits.
    fn all() -> impl Iterator<Item = Self> {
        let only = env_number("REQUEUE_SIM_LIMIT");
        let rates = [2, 50, 200]
            .into_iter()
            .filter(move |&it| only.is_none_or(|only| only == u64::from(it)));
        let with_rate = |per_second| {
            let with = move |algorithm| {
                [false, true].map(|sends_retry_after| Self {
                    algorithm,
                    sends_retry_after,
                    per_second,
                })
            };
            ALGORITHMS.into_iter().flat_map(with)
        };
        rates.flat_map(with_rate)
    }

    /// Runs the first `phases` of the three.
    fn try_with(self, phases: u32, change: impl FnOnce(&mut Scenario)) -> Trial {
        let full = f64::from(self.per_second);
        let limit = HiddenLimit {
            algorithm: self.algorithm,
            sends_retry_after: self.sends_retry_after,
            rates: vec![(0, full), (PHASE, full / 2.0), (2 * PHASE, full)],
        };
        let seconds = phases * PHASE;
        let allowed = seconds - PHASE / 2 * u32::from(phases > 1);
        let mut scenario = Scenario {
            seed: env_number("REQUEUE_SIM_SEED").unwrap_or(1),
            limit: Some(limit.clone()),
            ends_at: Some(Duration::from_secs(seconds.into())),
            ..Scenario::new(ADAPTIVE, spread(self.per_second * (allowed + 100), 0..0))
        };
        change(&mut scenario);
        let run = run_cleanly(scenario);
        Trial { limit, run }
    }

    /// Returns the seconds that it may take to settle, and to follow a doubled limit.
    fn allowances(self) -> (u32, u32) {
        let window = self.algorithm.window();
        (60.max(3 * window), 120.max(5 * window))
    }
}

impl Trial {
    /// Returns the successes as a percentage of the limit, and the refusals as one of the calls.
    fn shares(&self, seconds: Range<u32>) -> (f64, f64) {
        let allowed =
            self.limit.rate_at(seconds.start.into()) * f64::from(seconds.end - seconds.start);
        let [start, end] = [seconds.start, seconds.end].map(|second| {
            let at = Duration::from_secs(second.into());
            self.run.calls.partition_point(|call| call.at < at)
        });
        let calls = &self.run.calls[start..end];
        let count = |succeeded| {
            let count = calls.iter().filter(|it| it.succeeded == succeeded).count();
            f64::from(u32::try_from(count).unwrap())
        };
        let (accepted, refused) = (count(true), count(false));
        (
            100.0 * accepted / allowed,
            100.0 * refused / (accepted + refused).max(1.0),
        )
    }

    /// Returns the shares from the time that a phase is to be settled until its end.
    fn settled(&self, api: Api, phase: u32) -> (f64, f64) {
        self.shares(phase * PHASE + api.allowances().0..(phase + 1) * PHASE)
    }

    /// Returns the first second of a phase from which a period of `length` passes `test`.
    fn first(&self, phase: u32, length: u32, test: impl Fn((f64, f64)) -> bool) -> u32 {
        let start = phase * PHASE;
        let passes = |&second: &u32| test(self.shares(start + second..start + second + length));
        (0..PHASE - length).find(passes).unwrap_or(PHASE)
    }
}

impl fmt::Display for Api {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let retry_after = if self.sends_retry_after { "Yes" } else { "No" };
        write!(
            f,
            "{}/s | {} | {retry_after}",
            self.per_second, self.algorithm
        )
    }
}

/// Returns the figures for each of the first `phases`, in bold if they miss their target.
fn measure(api: Api, phases: u32) -> Vec<String> {
    let trial = api.try_with(phases, |_| {});
    assert_eq!(trial.run.harm() + trial.run.stats.get("alerts"), 0, "{api}");
    let most_refused = if api.per_second == 2 { 5.0 } else { 1.0 };
    let is_settled = |(used, refused)| used >= 90.0 && refused <= most_refused;
    let ((to_settle, to_follow), window) = (api.allowances(), api.algorithm.window());
    let mut cells = Vec::new();
    for phase in 0..phases.min(2) {
        let (used, refused) = trial.settled(api, phase);
        let seconds = trial.first(phase, 60.max(2 * window), is_settled);
        cells.extend([
            (format!("{}%", used.floor()), used >= 90.0),
            (format!("{refused:.1}%"), refused <= most_refused),
            (format!("{seconds} s"), seconds <= to_settle),
        ]);
    }
    if phases > 2 {
        let length = window.max(10);
        let seconds = trial.first(2, length, |(used, _)| used >= 90.0) + length;
        cells.push((format!("{seconds} s"), seconds <= to_follow));
    }
    let marked = |(text, is_met)| if is_met { text } else { format!("**{text}**") };
    cells.into_iter().map(marked).collect()
}

/// Returns the successes and the refusals of the set-ups that do not learn one rate for the app.
fn compare(api: Api) -> [String; 3] {
    let fixed = format!(
        "{{stateTable: 'requeue', breaker: {{}}, rateLimit: '{}/s'}}",
        api.per_second
    );
    let trials = [
        api.try_with(1, |it| it.options = Some(BREAKER.into())),
        api.try_with(1, |it| it.options = Some(fixed)),
        // Without its table, each instance learns for itself.
        api.try_with(1, |it| {
            it.table_outages = vec![period(0..u64::MAX)];
        }),
    ];
    trials.map(|trial| {
        let (used, refused) = trial.settled(api, 0);
        format!("{}%, {refused:.1}%", used.floor())
    })
}

#[test]
fn the_learned_rate_meets_its_targets() {
    let slow = Api::all().filter(|api| api.per_second == 2);
    let fast = Api {
        algorithm: Algorithm::CountsRefusals(10),
        sends_retry_after: false,
        per_second: 20,
    };
    for api in slow.chain([fast]) {
        let cells = measure(api, 1).join(" ");
        assert!(!cells.contains('*'), "{api}: {cells}");
    }
}

#[test]
fn the_learned_rate_follows_a_limit_that_changes() {
    let api = Api {
        algorithm: Algorithm::SlidingWindow(10),
        sends_retry_after: false,
        per_second: 2,
    };
    let cells = measure(api, 3).join(" ");
    assert!(!cells.contains('*'), "{cells}");
}

#[test]
#[ignore = "prints a table for the docs; run it with --profile quick"]
fn targets() {
    let row = |api| format!("| {api} | {} |", measure(api, 3).join(" | "));
    println!("{}", in_parallel(Api::all(), row).join("\n"));
}

#[test]
#[ignore = "prints a table for the docs; run it with --profile quick"]
fn alternatives() {
    let row = |api| format!("| {api} | {} |", compare(api).join(" | "));
    println!("{}", in_parallel(Api::all(), row).join("\n"));
}
