//! `requeue plan`.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::output::{self, say};
use crate::config::{Config, QueueFunction};
use crate::envelope::Reason;
use crate::util::time::HumanDuration;

/// The most attempts that are listed, in JSON and in a table.
const MAX_LISTED: u32 = 1000;
const MAX_SHOWN: usize = 50;

const BAR_WIDTH: u64 = 24;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Only this function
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
    /// The ends of a message that always fails, with the shortest delays and with the longest.
    gives_up: Range<End>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Attempt {
    #[serde(rename = "attempt")]
    number: u32,
    /// The wait before it.
    delay_seconds: Range<u64>,
    /// The time from the first attempt.
    elapsed_seconds: Range<u64>,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Range<T> {
    shortest: T,
    longest: T,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
struct End {
    attempt: u32,
    elapsed_seconds: u64,
    reason: Reason,
}

impl Args {
    pub(super) fn run(self, config: &Config) -> Result<()> {
        let functions = match &self.function {
            Some(name) => vec![Plan::of(config.choose(Some(name))?)],
            None => config.queue_functions.iter().map(Plan::of).collect(),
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

impl<'a> Plan<'a> {
    fn of(function: &'a QueueFunction) -> Self {
        let retry = &function.policy.retry;
        let end = |random| {
            let (attempt, elapsed) = retry.last_attempt(random);
            let reason = if attempt < retry.max_attempts {
                Reason::Deadline
            } else {
                Reason::Exhausted
            };
            End {
                attempt,
                elapsed_seconds: elapsed.as_secs(),
                reason,
            }
        };
        let gives_up = Range {
            shortest: end(1.0),
            longest: end(0.0),
        };
        let mut elapsed = Range::default();
        let attempts = (1..=gives_up.shortest.attempt.min(MAX_LISTED)).map(|number| {
            let delay = |random| {
                if number == 1 {
                    0
                } else {
                    retry.delay(number - 1, random).as_secs()
                }
            };
            let delay = Range {
                shortest: delay(1.0),
                longest: delay(0.0),
            };
            elapsed = Range {
                shortest: elapsed.shortest + delay.shortest,
                longest: elapsed.longest + delay.longest,
            };
            Attempt {
                number,
                delay_seconds: delay,
                elapsed_seconds: elapsed,
            }
        });
        Self {
            name: &function.name,
            max_attempts: retry.max_attempts,
            timeout_seconds: function.policy.timeout.as_secs_f64(),
            give_up_after_seconds: retry.give_up_after.as_secs_f64(),
            attempts: attempts.collect(),
            gives_up,
        }
    }

    fn print(&self) -> Result<()> {
        let shown = &self.attempts[..self.attempts.len().min(MAX_SHOWN)];
        let longest = shown
            .iter()
            .map(|attempt| attempt.delay_seconds.longest)
            .max()
            .unwrap_or(0)
            .max(1);
        say!("{}\n", self.name)?;
        output::table(
            [
                ">ATTEMPT",
                ">SHORTEST DELAY",
                ">LONGEST DELAY",
                ">TIME SO FAR",
                "",
            ],
            shown.iter().map(
                |Attempt {
                     number,
                     delay_seconds: delay,
                     elapsed_seconds: elapsed,
                 }| {
                    let bar = (0..(delay.longest * BAR_WIDTH).div_ceil(longest))
                        .map(|_| '█')
                        .collect();
                    [
                        number.to_string(),
                        brief(delay.shortest),
                        brief(delay.longest),
                        between(*elapsed),
                        bar,
                    ]
                },
            ),
        )?;
        let Range { shortest, longest } = self.gives_up;
        if shortest.attempt as usize > shown.len() {
            say!("… and so on.")?;
        }
        let attempt = if shortest.attempt == longest.attempt {
            longest.attempt.to_string()
        } else {
            format!("{} to {}", longest.attempt, shortest.attempt)
        };
        let (a, b) = (shortest.elapsed_seconds, longest.elapsed_seconds);
        let time = between(Range {
            shortest: a.min(b),
            longest: a.max(b),
        });
        let why = match longest.reason {
            Reason::Deadline => format!(
                "giveUpAfter ends it before maxAttempts, {}",
                self.max_attempts
            ),
            _ => "maxAttempts".to_owned(),
        };
        Ok(say!(
            "\nIt gives up and parks the message after attempt {attempt} ({why}), {time} after the first.\n"
        )?)
    }
}

fn brief(seconds: u64) -> String {
    HumanDuration(Duration::from_secs(seconds)).to_string()
}

fn between(Range { shortest, longest }: Range<u64>) -> String {
    if shortest == longest {
        brief(longest)
    } else {
        format!("{} to {}", brief(shortest), brief(longest))
    }
}
