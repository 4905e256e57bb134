//! `requeue status`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, bail};

use super::output::{self, format_time, say, time_until};
use super::signals;
use crate::config::Config;
use crate::flow::ScopeState;
use crate::operations::{FunctionMessages, FunctionStatus, Statuses};
use crate::startup::Factory;
use crate::time::{HumanDuration, Time, now};

const WATCH_INTERVAL: Duration = Duration::from_secs(2);

/// How long an instance can take to notice a pause.
const FOLLOW_TIME: Duration = Duration::from_secs(5);

/// Moves the cursor to the top of the terminal, and erases everything below it.
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
pub(super) struct Args {
    /// Show only this queue function
    #[arg(long, short)]
    function: Option<String>,
    /// Print the same JSON as the HTTP route
    #[arg(long)]
    json: bool,
    /// Refresh every 2 s, until Ctrl-C
    #[arg(long, short)]
    watch: bool,
}

impl Args {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        let mut factory = Factory::new(config);
        let functions = match &self.function {
            Some(name) => vec![factory.messages(config.choose(Some(name))?)?],
            None => factory.all_messages()?,
        };
        if !self.watch {
            return self.print(&Statuses::read(&functions).await?);
        }
        let stop = signals::stop()?;
        let watched = stop.run_until_cancelled(self.watch(&functions)).await;
        watched.unwrap_or(Ok(()))
    }

    /// Carries on after a Storage error, because an outage is when someone is watching.
    async fn watch(&self, functions: &[FunctionMessages]) -> Result<()> {
        loop {
            let statuses = Statuses::read(functions).await;
            if !self.json {
                let is_terminal = io::stdout().is_terminal();
                let start = if is_terminal { CLEAR_SCREEN } else { "" };
                say!("{start}{}", format_time(now()))?;
            }
            match statuses.map_err(Into::into).and_then(|it| self.print(&it)) {
                Err(error) if error.is::<io::Error>() => return Err(error),
                Err(error) => writeln!(io::stderr(), "error: {error:#}")?,
                Ok(()) => {}
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }

    fn print(&self, statuses: &Statuses) -> Result<()> {
        let functions = &statuses.functions;
        if self.json {
            output::json(statuses)?;
        } else {
            let headings = [
                "FUNCTION",
                ">QUEUED",
                ">RETRYING",
                ">HELD",
                ">PARKED",
                "STATE",
            ];
            output::table(headings, functions.iter().map(to_row))?;
            if functions.iter().any(|it| !it.lower_bounds.is_empty()) {
                output::note("a count with a + is a lower bound, because counting ran out of time");
            }
        }
        for function in functions {
            if let Some(error) = &function.state_error {
                bail!("the state of {} is unknown: {error}", function.name);
            }
        }
        Ok(())
    }
}

fn to_row(status: &FunctionStatus) -> [String; 6] {
    let [retrying, held] = match status.waiting {
        _ if status.state_table.is_none() => ["-", "-"].map(Into::into),
        Some(counts) => [counts.retrying, counts.held].map(|it| it.to_string()),
        None => ["?", "?"].map(Into::into),
    };
    let state = match &status.state {
        _ if status.state_table.is_none() => "running, no state table".to_owned(),
        Some(state) => describe(state),
        None => "unknown".to_owned(),
    };
    [
        status.name.clone(),
        status.queued.to_string(),
        retrying,
        held,
        status.parked.to_string(),
        with_learned_rate(state, status.learned_rate),
    ]
}

pub(super) fn with_learned_rate(state: String, rate: Option<f64>) -> String {
    match rate {
        Some(rate) => format!("{state}; learned rate {rate}/s"),
        None => state,
    }
}

pub(super) fn describe(state: &ScopeState) -> String {
    let since = |&time: &Time| {
        let age = Duration::from_secs(now().since(time).as_secs());
        format!("since {} ({})", format_time(time), HumanDuration(age))
    };
    let probing = |name, at, kind, &next_probe_at: &Time| {
        let next = time_until(next_probe_at);
        format!("{name} {}: {kind}, next probe {next}", since(at))
    };
    match state {
        ScopeState::Running => "running".to_owned(),
        ScopeState::Paused { since: at, until } => {
            let end = until.map_or("until `requeue resume`".to_owned(), |until| {
                format!("resumes {}", time_until(until))
            });
            let is_new = now().since(*at) < FOLLOW_TIME;
            let caveat = if is_new {
                "; calls can still start"
            } else {
                ""
            };
            format!("paused {}, {end}{caveat}", since(at))
        }
        ScopeState::BreakerOpen {
            since: at,
            kind,
            next_probe_at,
        } => probing("breaker open", at, kind, next_probe_at),
        ScopeState::Throttled {
            since: at,
            kind,
            next_probe_at,
        } => probing("throttled", at, kind, next_probe_at),
        ScopeState::RampingUp { since: at } => format!("ramping up {}", since(at)),
    }
}
