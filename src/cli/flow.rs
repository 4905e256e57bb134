//! The `requeue pause` and `requeue resume` commands.

use std::time::Duration;

use anyhow::Result;

use super::output::{self, format_time, say};
use super::status;
use crate::config::Config;
use crate::envelope::Key;
use crate::flow::{ScopeState, parse_pause};
use crate::operations::FunctionMessages;
use crate::startup::Factory;

#[derive(clap::Args)]
pub(super) struct FunctionArgs {
    /// The queue function, if the app has several
    #[arg(long, short)]
    function: Option<String>,
    /// Print the same JSON as the HTTP route
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(clap::Args)]
pub(super) struct Args {
    /// Only this key, as `requeue keys` shows it [default: the function]
    #[arg(long, allow_negative_numbers = true)]
    key: Option<Key>,
    #[command(flatten)]
    target: FunctionArgs,
}

#[derive(clap::Args)]
pub(super) struct PauseArgs {
    /// Resume by itself after this time [default: stay paused until `resume`]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_pause)]
    duration: Option<Duration>,
    #[command(flatten)]
    common: Args,
}

impl FunctionArgs {
    pub(super) fn choose(&self, config: &Config) -> Result<FunctionMessages> {
        let function = config.choose(self.function.as_deref())?;
        Ok(Factory::with_long_timeouts(config).messages(function)?)
    }
}

impl Args {
    pub(super) async fn resume(self, config: &Config) -> Result<()> {
        let function = self.target.choose(config)?;
        let state = function.resume(self.key.as_ref()).await?;
        self.print_change(&function, &state)
    }

    fn print_change(&self, function: &FunctionMessages, state: &ScopeState) -> Result<()> {
        if self.target.json {
            return Ok(output::json(state)?);
        }
        let name = match &self.key {
            Some(key) => format!("The key {key} of {}", function.function),
            None => function.function.clone(),
        };
        let state = match state {
            ScopeState::Paused { until: None, .. } => "paused until it is resumed".to_owned(),
            ScopeState::Paused {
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
        let Args { key, target } = &self.common;
        let function = target.choose(config)?;
        let state = function.pause(key.as_ref(), self.duration).await?;
        self.common.print_change(&function, &state)
    }
}
