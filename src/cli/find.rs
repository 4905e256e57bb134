//! `requeue find`.

use std::io;

use anyhow::Result;

use super::flow::FunctionArgs;
use super::messages::view::attempt_rows;
use super::output::{self, format_time, say, time_until};
use super::signals;
use crate::config::Config;
use crate::messages::RecordedState;
use crate::operations::{Found, NotSearched, ScanContext};
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A message's id, or its value at `historyIndex`
    #[arg(allow_negative_numbers = true)]
    id: String,
    #[command(flatten)]
    target: FunctionArgs,
}

impl Args {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        let function = self.target.choose(config)?;
        let context = ScanContext::until(signals::stop()?);
        let findings = function.find(&self.id, &context).await?;
        if self.target.json {
            return Ok(output::json(&findings)?);
        }
        if findings.found.is_empty() {
            say!("Nothing was found. A message that is still on its queue cannot be seen.")?;
        }
        for (index, found) in findings.found.iter().enumerate() {
            if index > 0 {
                say!()?;
            }
            print(found)?;
        }
        for NotSearched { place, cause } in &findings.not_searched {
            output::note(&format!("not searched ({place}): {cause}"));
        }
        Ok(())
    }
}

fn print(found: &Found) -> io::Result<()> {
    let Found { header, at, .. } = found;
    say!("Id          {}", printable(&header.id))?;
    let reason = found
        .reason()
        .map(|it| format!(", as {it}"))
        .unwrap_or_default();
    let state = match found.state {
        RecordedState::Done => format!("done at {}", format_time(*at)),
        RecordedState::Retrying => format!("retrying since {}", format_time(*at)),
        RecordedState::Held => format!("held since {}", format_time(*at)),
        RecordedState::Parked => format!("parked at {}{reason}", format_time(*at)),
        RecordedState::Discarded => format!("discarded at {}", format_time(*at)),
    };
    say!("State       {state}")?;
    if let Some(key) = &header.key {
        say!("Key         {key}")?;
    }
    if let Some(reference) = &found.reference {
        say!("Ref         {reference}")?;
    }
    if found.duplicates > 0 {
        say!("Duplicates  {} dropped", found.duplicates)?;
    }
    let mut rows = attempt_rows(&found.history());
    let last = |at, what: &str| {
        [
            found.attempt().to_string(),
            at,
            what.to_owned(),
            String::new(),
        ]
    };
    match (found.state, found.due_at) {
        (RecordedState::Done, _) => rows.push(last(format_time(*at), "(done)")),
        (_, Some(due_at)) => rows.push(last(time_until(due_at), "(next)")),
        _ => {}
    }
    if rows.is_empty() {
        return Ok(());
    }
    say!()?;
    output::table([">ATTEMPT", "AT", "KIND", "ERROR"], rows)
}
