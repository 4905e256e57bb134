//! `requeue keys`.

use anyhow::Result;

use super::flow::FunctionArgs;
use super::output::{self, say, time_until};
use super::status::{describe, with_learned_rate};
use crate::config::Config;
use crate::flow::WaitsFor;

pub(super) async fn run(args: &FunctionArgs, config: &Config) -> Result<()> {
    let function = args.choose(config)?;
    let list = function.keys().await?;
    if args.json {
        return Ok(output::json(&list)?);
    }
    if !list.keys.is_empty() {
        let rows = list.keys.iter().map(|it| {
            let state = with_learned_rate(describe(&it.state), it.learned_rate);
            let waits_for = it.waits_for.as_ref().map(explain).unwrap_or_default();
            [it.key.to_string(), it.held.to_string(), state, waits_for]
        });
        let any_waits = list.keys.iter().any(|it| it.waits_for.is_some());
        let heading = if any_waits { "WAITS FOR" } else { "" };
        output::table(["KEY", ">HELD", "STATE", heading], rows)?;
    } else if function.has_keys() {
        say!("No key is stopped or holds messages.")?;
    } else {
        return Err(function.needs_keys().into());
    }
    if !list.complete {
        output::note("there are more keys or held messages than could be listed and counted");
    }
    Ok(())
}

fn explain(waits_for: &WaitsFor) -> String {
    match waits_for {
        WaitsFor::Retry { id, until } => format!("the retry of {id}, {}", time_until(*until)),
        WaitsFor::Number { number, until } => {
            format!("number {number}, or goes on {}", time_until(*until))
        }
        WaitsFor::Parked { id } => format!("{id}, which is parked"),
    }
}
