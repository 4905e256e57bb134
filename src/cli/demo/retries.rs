//! The demo's first part: five orders that succeed, back off or get parked.

use std::time::Instant;

use anyhow::Result;

use super::Stage;
use super::api::ORDERS;
use crate::cli::output::{self, say};
use crate::engine::{Disposition, Report};
use crate::envelope::Reason;
use crate::operations::{ScanContext, Selector, View};
use crate::time::HumanDuration;

pub(super) async fn play(stage: &mut Stage) -> Result<()> {
    say!(
        "Sending {} orders. Each gets 4 attempts, with a delay that starts at 1s and doubles.\n",
        ORDERS.len()
    )?;
    stage.send(ORDERS).await?;
    follow(stage, ORDERS.len()).await?;
    print_summary(stage).await
}

/// Prints each delivery, until `remaining` messages have succeeded or been parked.
pub(super) async fn follow(stage: &mut Stage, mut remaining: usize) -> Result<()> {
    let start = Instant::now();
    while remaining > 0 {
        let Report {
            id,
            attempt,
            kind,
            disposition,
            ..
        } = stage.next_report().await?;
        let kind = kind.unwrap_or_default();
        let disposition = disposition?;
        let outcome = match disposition {
            Disposition::Held(_) | Disposition::WakeUp(_) => continue,
            Disposition::Done | Disposition::Duplicate | Disposition::Restored => {
                "succeeded".to_owned()
            }
            Disposition::Requeued { delay, .. } if kind == "http_429" => {
                format!(
                    "{kind}  retry in {}, as Retry-After asks",
                    HumanDuration(delay)
                )
            }
            Disposition::Requeued { delay, .. } => {
                format!("{kind}  retry in {}", HumanDuration(delay))
            }
            Disposition::Parked(Reason::Permanent) => {
                format!("{kind}  parked: permanent failure")
            }
            Disposition::Parked(Reason::Cancelled) => "parked: cancelled".to_owned(),
            Disposition::Parked(_) => format!("{kind}  parked: out of attempts"),
        };
        say!(
            "{:5.1}s  {}  attempt {attempt}  {outcome}",
            start.elapsed().as_secs_f32(),
            stage.api.name(&id)
        )?;
        if matches!(disposition, Disposition::Done | Disposition::Parked(_)) {
            remaining -= 1;
        }
    }
    Ok(())
}

/// Reads the parked messages back from Storage and prints them.
async fn print_summary(Stage { api, messages, .. }: &Stage) -> Result<()> {
    let parked = messages
        .list(
            View::Parked,
            &Selector::default(),
            false,
            &ScanContext::default(),
        )
        .await?
        .messages;
    say!(
        "\n{} succeeded, and {} are parked on the queue orders-poison, with the reason:\n",
        ORDERS.len() - parked.len(),
        parked.len()
    )?;
    let entries = parked.iter().map(|message| &message.entry);
    let rows = entries.map(|entry| {
        [
            api.name(entry.id()),
            entry.standing.to_string(),
            entry.attempts().to_string(),
            entry.error().to_owned(),
        ]
    });
    output::table(["MESSAGE", "REASON", ">ATTEMPTS", "LAST ERROR"], rows)?;
    Ok(())
}
