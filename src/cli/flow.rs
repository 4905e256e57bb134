//! The `requeue pause` and `requeue resume` commands.

use std::time::Duration;

use anyhow::Result;

use super::output::{self, format_time, say};
use super::status;
use crate::config::Config;
use crate::flow::{FunctionState, parse_pause};
use crate::operations::FunctionMessages;
use crate::startup::Factory;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The queue function, if the app has several
    #[arg(long, short)]
    function: Option<String>,
    /// Print the same JSON as the HTTP route
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct PauseArgs {
    /// Resume by itself after this time [default: stay paused until `resume`]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_pause)]
    duration: Option<Duration>,
    #[command(flatten)]
    common: Args,
}

impl Args {
    pub(super) async fn resume(self, config: &Config) -> Result<()> {
        let function = self.choose(config)?;
        let state = function.control()?.resume().await?;
        self.print_change(&function, &state)
    }

    fn choose(&self, config: &Config) -> Result<FunctionMessages> {
        let function = config.choose(self.function.as_deref())?;
        Ok(Factory::with_long_timeouts(config).messages(function)?)
    }

    fn print_change(&self, function: &FunctionMessages, state: &FunctionState) -> Result<()> {
        if self.json {
            return Ok(output::json(state)?);
        }
        let name = &function.function;
        let state = match state {
            FunctionState::Paused { until: None, .. } => "paused until it is resumed".to_owned(),
            FunctionState::Paused {
                until: Some(until), ..
            } => format!("paused until {}", format_time(*until)),
            other => status::describe(other),
        };
        Ok(say!(
            "{name} is {state}. Every instance follows within 5 s."
        )?)
    }
}

impl PauseArgs {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        let function = self.common.choose(config)?;
        let state = function.control()?.pause(self.duration).await?;
        self.common.print_change(&function, &state)
    }
}
