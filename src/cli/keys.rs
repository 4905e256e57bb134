//! `requeue keys`.

use anyhow::Result;

use super::flow::FunctionArgs;
use super::output::{self, say};
use super::status::{describe, with_learned_rate};
use crate::config::Config;

pub(super) async fn run(args: &FunctionArgs, config: &Config) -> Result<()> {
    let function = args.choose(config)?;
    let list = function.keys().await?;
    if args.json {
        return Ok(output::json(&list)?);
    }
    if !list.keys.is_empty() {
        let rows = list.keys.iter().map(|it| {
            let state = with_learned_rate(describe(&it.state), it.learned_rate);
            [it.key.to_string(), it.held.to_string(), state]
        });
        output::table(["KEY", ">HELD", "STATE"], rows)?;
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
