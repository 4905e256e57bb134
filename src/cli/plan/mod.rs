//! The `requeue plan` command, which prints each function's retry schedule and flow control.

mod flow_control;
mod keys;
mod order;
mod service_bus;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use self::flow_control::FlowControl;
use super::output::{self, say};
use crate::config::{Config, QueueFunction};
use crate::envelope::Reason;
use crate::policy::Retry;
use crate::time::HumanDuration;

/// The maximum number of attempts in the JSON output.
const MAX_JSON_ATTEMPTS: u32 = 1000;

/// The maximum number of attempts in the table.
const MAX_TABLE_ROWS: usize = 50;

const BAR_WIDTH: u64 = 24;

/// The values of `random` for which [`Retry::delay`] returns its shortest and longest delays.
const SHORTEST: f64 = 1.0;
const LONGEST: f64 = 0.0;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Show only this function
    #[arg(long, short)]
    function: Option<String>,
    /// Print JSON, with times in seconds
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Plans<'a> {
    functions: Vec<Plan<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Plan<'a> {
    name: &'a str,
    max_attempts: u32,
    timeout_seconds: f64,
    give_up_after_seconds: f64,
    attempts: Vec<Attempt>,
    /// The last attempt of a message that always fails, with the shortest and the longest delays.
    gives_up: Range<LastAttempt>,
    #[serde(flatten)]
    flow_control: FlowControl<'a>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    service_bus: Vec<service_bus::Trigger<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Attempt {
    #[serde(rename = "attempt")]
    number: u32,
    /// The delay before this attempt.
    delay_seconds: Range<u64>,
    /// The time since the first attempt.
    elapsed_seconds: Range<u64>,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Range<T> {
    shortest: T,
    longest: T,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
struct LastAttempt {
    attempt: u32,
    elapsed_seconds: u64,
    reason: Reason,
}

impl Args {
    pub(super) fn run(self, config: &Config) -> Result<()> {
        let plan = |function| Plan::new(config, function);
        let functions = match &self.function {
            Some(name) => vec![plan(config.choose(config.target_of(name).or(Some(name)))?)],
            None => config.queue_functions.iter().map(plan).collect(),
        };
        if self.json {
            return Ok(output::json(&Plans { functions })?);
        }
        if functions.is_empty() {
            say!("The app has no queue function.")?;
        }
        functions.iter().try_for_each(Plan::print)
    }
}

impl LastAttempt {
    fn new(retry: &Retry, random: f64) -> Self {
        let (attempt, elapsed) = retry.last_attempt(random);
        let reason = if attempt < retry.max_attempts {
            Reason::Deadline
        } else {
            Reason::Exhausted
        };
        Self {
            attempt,
            elapsed_seconds: elapsed.as_secs(),
            reason,
        }
    }
}

impl Attempt {
    /// Returns the attempt's table row. Its bar is scaled so that `longest_delay` fills the width.
    fn to_row(&self, longest_delay: u64) -> [String; 5] {
        let delay = self.delay_seconds;
        let bar_width = (delay.longest * BAR_WIDTH).div_ceil(longest_delay.max(1));
        [
            self.number.to_string(),
            format_seconds(delay.shortest),
            format_seconds(delay.longest),
            format_range(self.elapsed_seconds),
            (0..bar_width).map(|_| '█').collect(),
        ]
    }
}

impl<'a> Plan<'a> {
    fn new(config: &'a Config, function: &'a QueueFunction) -> Self {
        let retry = &function.policy.retry;
        let gives_up = Range {
            shortest: LastAttempt::new(retry, SHORTEST),
            longest: LastAttempt::new(retry, LONGEST),
        };
        let mut attempts = Vec::new();
        let mut elapsed = Range::<u64>::default();
        for number in 1..=gives_up.shortest.attempt.min(MAX_JSON_ATTEMPTS) {
            let delay = if number == 1 {
                Range::default()
            } else {
                Range {
                    shortest: retry.delay(number - 1, SHORTEST).as_secs(),
                    longest: retry.delay(number - 1, LONGEST).as_secs(),
                }
            };
            elapsed.shortest += delay.shortest;
            elapsed.longest += delay.longest;
            attempts.push(Attempt {
                number,
                delay_seconds: delay,
                elapsed_seconds: elapsed,
            });
        }
        Self {
            name: &function.name,
            max_attempts: retry.max_attempts,
            timeout_seconds: function.policy.timeout.as_secs_f64(),
            give_up_after_seconds: retry.give_up_after.as_secs_f64(),
            attempts,
            gives_up,
            flow_control: FlowControl::new(function),
            service_bus: service_bus::triggers(config, function),
        }
    }

    fn print(&self) -> Result<()> {
        let shown = &self.attempts[..self.attempts.len().min(MAX_TABLE_ROWS)];
        let delays = shown.iter().map(|attempt| attempt.delay_seconds.longest);
        let longest_delay = delays.max().unwrap_or(0);
        say!("{}\n", self.name)?;
        output::table(
            [
                ">ATTEMPT",
                ">SHORTEST DELAY",
                ">LONGEST DELAY",
                ">TIME SO FAR",
                "",
            ],
            shown.iter().map(|attempt| attempt.to_row(longest_delay)),
        )?;
        if self.gives_up.shortest.attempt as usize > shown.len() {
            say!("… and so on.")?;
        }
        say!("\n{}\n", self.summary())?;
        for sentence in &self.flow_control.explanation {
            say!("{sentence}")?;
        }
        if !self.flow_control.explanation.is_empty() {
            say!()?;
        }
        for trigger in &self.service_bus {
            say!("{}\n", trigger.explanation)?;
        }
        Ok(())
    }

    /// Returns the sentence that says when and why a failing message is parked.
    fn summary(&self) -> String {
        let Range { shortest, longest } = self.gives_up;
        let attempt = if shortest.attempt == longest.attempt {
            longest.attempt.to_string()
        } else {
            format!("{} to {}", longest.attempt, shortest.attempt)
        };
        // Shorter delays can fit more attempts before the deadline, and so can end later.
        let elapsed = format_range(Range {
            shortest: shortest.elapsed_seconds.min(longest.elapsed_seconds),
            longest: shortest.elapsed_seconds.max(longest.elapsed_seconds),
        });
        let limit = match longest.reason {
            Reason::Deadline => format!(
                "giveUpAfter is reached before maxAttempts, which is {}",
                self.max_attempts
            ),
            _ => "maxAttempts".to_owned(),
        };
        format!(
            "A message that keeps failing is parked after attempt {attempt} ({limit}), \
             {elapsed} after the first attempt."
        )
    }
}

fn format_seconds(seconds: u64) -> String {
    HumanDuration(Duration::from_secs(seconds)).to_string()
}

fn format_range(Range { shortest, longest }: Range<u64>) -> String {
    if shortest == longest {
        format_seconds(longest)
    } else {
        format!(
            "{} to {}",
            format_seconds(shortest),
            format_seconds(longest)
        )
    }
}
