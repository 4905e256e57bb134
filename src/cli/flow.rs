//! The `requeue status`, `requeue pause` and `requeue resume` commands.

use std::time::Duration;

use anyhow::{Result, bail};

use super::output::{self, say};
use crate::config::Config;
use crate::flow::{FunctionState, parse_pause};
use crate::poison::{FunctionStatus, ParkedMessages, Statuses};
use crate::startup::StoreFactory;
use crate::util::time::HumanDuration;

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
    pub(super) async fn status(self, config: &Config) -> Result<()> {
        let functions = match self.function {
            Some(_) => vec![self.choose(config)?],
            None => StoreFactory::with_long_timeouts(config).all_parked()?,
        };
        let statuses = Statuses::read(&functions).await?;
        if self.json {
            output::json(&statuses)?;
        } else {
            let headings = ["FUNCTION", ">QUEUED", ">HELD", ">PARKED", "STATE"];
            output::table(headings, statuses.functions.iter().map(to_row))?;
        }
        for FunctionStatus {
            name, state_error, ..
        } in statuses.functions
        {
            if let Some(error) = state_error {
                bail!("the state of {name} is unknown: {error}");
            }
        }
        Ok(())
    }

    pub(super) async fn resume(self, config: &Config) -> Result<()> {
        let function = self.choose(config)?;
        let state = function.control()?.resume().await?;
        self.print_change(&function, &state)
    }

    fn choose(&self, config: &Config) -> Result<ParkedMessages> {
        let function = config.choose(self.function.as_deref())?;
        let store = StoreFactory::with_long_timeouts(config).store(function)?;
        Ok(ParkedMessages::new(&function.name, store))
    }

    fn print_change(&self, function: &ParkedMessages, state: &FunctionState) -> Result<()> {
        if self.json {
            return Ok(output::json(state)?);
        }
        let name = &function.function;
        Ok(say!(
            "{name} is {state}. Every instance follows within 5 s."
        )?)
    }
}

impl PauseArgs {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        let function = self.common.choose(config)?;
        let state = function.control()?.pause(self.duration).await?;
        self.common.print_change(&function, &state)?;
        let policy = &config.choose(Some(&function.function))?.policy;
        let give_up_after = policy.retry.give_up_after;
        if self
            .duration
            .is_none_or(|duration| duration > give_up_after)
        {
            output::note(&format!(
                "when the pause ends, messages that are older than {} (retry.giveUpAfter) are \
                 parked instead of run",
                HumanDuration(give_up_after)
            ));
        }
        Ok(())
    }
}

fn to_row(status: &FunctionStatus) -> [String; 5] {
    let (held, state) = match &status.flow {
        Some(flow) => (flow.held.to_string(), flow.state.to_string()),
        None => ("?".to_owned(), "unknown".to_owned()),
    };
    [
        status.name.clone(),
        status.queued.to_string(),
        held,
        status.parked.to_string(),
        state,
    ]
}
