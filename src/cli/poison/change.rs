//! Replay and discard, which ask first when a person is there to answer.

use std::io::{self, IsTerminal};
use std::path::Path;

use anyhow::{Result, ensure};

use super::args::Change;
use super::export::ExportFile;
use super::{Session, question};
use crate::cli::output::say;
use crate::poison::{Discard, Listed, Replay, Selector};
use crate::util::text::counted;
use crate::util::time::now;

impl Session {
    /// Whether to ask first, and the selection. What is parked during the question was never
    /// counted, so a selection that is asked about ends now.
    fn prepare(change: Change) -> (bool, Selector) {
        // Where the output goes says nothing of whether a person is there, as `| tee log` shows.
        let asks = !change.yes && !change.dry_run && io::stdin().is_terminal();
        let mut selector = Selector::from(change.selection);
        if asks && selector.require_deliberate().is_ok() {
            selector.until = Some(selector.until.map_or(now(), |until| until.min(now())));
        }
        (asks, selector)
    }

    pub(super) async fn replay(&self, change: Change, options: Replay) -> Result<()> {
        let (asks, mut selector) = Self::prepare(change);
        if asks {
            let trial = Replay {
                dry_run: true,
                ..options.clone()
            };
            let trial = self
                .poison
                .replay(&selector, &trial, &self.run().await?)
                .await?;
            self.confirm("Replay", trial.replayed).await?;
            selector.limit = Some(trial.replayed + trial.skipped);
        }
        let answer = self
            .poison
            .replay(&selector, &options, &self.run().await?)
            .await?;
        self.conclude(&answer, &answer.coverage, || {
            say!(
                "{} {}.",
                if options.dry_run {
                    "Would replay"
                } else {
                    "Replayed"
                },
                counted(answer.replayed, "message")
            )?;
            if answer.skipped > 0 {
                say!(
                    "Left {} whose payload is gone, cannot be read, or does not fit the queue.",
                    counted(answer.skipped, "message")
                )?;
            }
            answer.next_at.map_or(Ok(()), |end| {
                say!("At this rate they take until {end}; --start-at with that time keeps it.")
            })
        })
    }

    pub(super) async fn discard(&self, change: Change, export: Option<&Path>) -> Result<()> {
        let dry_run = change.dry_run;
        let (asks, mut selector) = Self::prepare(change);
        selector.require_deliberate()?;
        // A dry run records nothing, but it skips what could not be recorded.
        let trial = Discard {
            dry_run: true,
            record: export.map(|_| &(|_: &Listed| Ok(())) as _),
        };
        if asks {
            let trial = self
                .poison
                .discard(&selector, trial, &self.run().await?)
                .await?;
            self.confirm("Discard, for good,", trial.discarded).await?;
            selector.limit = Some(trial.discarded + trial.skipped);
        }
        let file = export
            .filter(|_| !dry_run)
            .map(ExportFile::open)
            .transpose()?;
        let append = file.map(|file| move |message: &Listed| file.append(message));
        let options = if dry_run {
            trial
        } else {
            Discard {
                dry_run,
                record: append.as_ref().map(|append| append as _),
            }
        };
        let answer = self
            .poison
            .discard(&selector, options, &self.run().await?)
            .await?;
        self.conclude(&answer, &answer.coverage, || {
            say!("{} {}.", if dry_run { "Would discard" } else { "Discarded" }, counted(answer.discarded, "message"))?;
            if answer.skipped > 0 {
                let left = counted(answer.skipped, "message");
                say!("Left {left} whose blob is not gone after all, or could not be read. Check the blob endpoint, and then replay.")?;
            }
            Ok(())
        })
    }

    async fn confirm(&self, verb: &str, count: usize) -> Result<()> {
        let question = format!(
            "{verb} {} of {}?",
            counted(count, "message"),
            self.poison.function
        );
        ensure!(
            count == 0 || question::confirms(&question, &self.stop).await?,
            "nothing was changed"
        );
        Ok(())
    }
}
