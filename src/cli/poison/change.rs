//! Replay and discard, which ask first when a person is there to answer.

use std::io::{self, IsTerminal, Write};

use anyhow::{Result, ensure};

use super::Session;
use super::args::Change;
use crate::cli::output::say;
use crate::poison::{Replay, Selector};
use crate::support::text::counted;
use crate::support::time::now;

impl Session {
    /// Whether to ask first, and the selection. What is parked during the question was never
    /// counted, so a selection that is asked about ends now.
    fn prepare(&self, change: Change) -> (bool, Selector) {
        let is_script = !io::stdin().is_terminal()
            || !io::stderr().is_terminal()
            || (self.json && !io::stdout().is_terminal());
        let (asks, mut selector) =
            (!change.yes && !change.dry_run && !is_script, Selector::from(change.selection));
        if asks && selector.require_deliberate().is_ok() {
            selector.until = Some(selector.until.map_or(now(), |until| until.min(now())));
        }
        (asks, selector)
    }

    pub(super) async fn replay(&self, change: Change, options: Replay) -> Result<()> {
        let (asks, mut selector) = self.prepare(change);
        if asks {
            let trial = Replay { dry_run: true, ..options.clone() };
            let trial = self.poison.replay(&selector, &trial, &self.run().await?).await?;
            self.confirm("Replay", trial.replayed).await?;
            selector.limit = Some(trial.replayed + trial.skipped);
        }
        let answer = self.poison.replay(&selector, &options, &self.run().await?).await?;
        self.conclude(&answer, answer.complete, || {
            say!(
                "{} {}.",
                if options.dry_run { "Would replay" } else { "Replayed" },
                counted(answer.replayed, "message")
            )?;
            if answer.skipped > 0 {
                say!(
                    "Left {} whose payload is gone, or does not fit the queue.",
                    counted(answer.skipped, "message")
                )?;
            }
            answer.next_at.map_or(Ok(()), |end| {
                say!("At this rate they take until {end}; --start-at with that time keeps it.")
            })
        })
    }

    pub(super) async fn discard(&self, change: Change) -> Result<()> {
        let dry_run = change.dry_run;
        let (asks, mut selector) = self.prepare(change);
        if asks {
            let trial = self.poison.discard(&selector, true, &self.run().await?).await?;
            self.confirm("Discard, for good,", trial.discarded).await?;

            selector.limit = Some(trial.discarded);
        }
        let answer = self.poison.discard(&selector, dry_run, &self.run().await?).await?;
        self.conclude(&answer, answer.complete, || {
            say!(
                "{} {}.",
                if dry_run { "Would discard" } else { "Discarded" },
                counted(answer.discarded, "message")
            )
        })
    }

    async fn confirm(&self, verb: &str, count: usize) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        write!(io::stderr(), "{verb} {} of {}? [y/N] ", counted(count, "message"), self.poison.function)?;
        // On a thread that nothing waits for, so that Ctrl-C works while it reads.
        let (sender, line) = tokio::sync::oneshot::channel();
        std::thread::spawn(|| sender.send(io::stdin().lines().next()));
        let answer = self.stop.run_until_cancelled(line).await.and_then(Result::ok).flatten().transpose()?;
        ensure!(
            matches!(answer.unwrap_or_default().trim().to_lowercase().as_str(), "y" | "yes"),
            "nothing was changed"
        );
        Ok(())
    }
}
