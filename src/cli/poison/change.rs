//! `requeue poison replay` and `discard`, which ask for confirmation when run interactively.

use std::io::{self, IsTerminal};
use std::path::Path;

use anyhow::{Result, ensure};

use super::args::ChangeArgs;
use super::export::ExportFile;
use super::{Session, prompt};
use crate::cli::output::{self, say};
use crate::poison::{Discard, Listed, Replay, Selector};
use crate::util::text::counted;
use crate::util::time::now;

const NOTHING_SELECTED: &str =
    "no message was selected; `requeue poison groups` lists the reasons and kinds";

impl Session {
    pub(super) async fn replay(&self, change: ChangeArgs, options: Replay) -> Result<()> {
        let interactive = needs_confirmation(&change);
        let mut selector = build_selector(change, interactive)?;
        if interactive {
            let preview_options = Replay {
                dry_run: true,
                ..options.clone()
            };
            let preview = self
                .poison
                .replay(&selector, &preview_options, &self.scan_context().await?)
                .await?;
            self.confirm("Replay", preview.replayed).await?;
            selector.limit = Some(preview.replayed + preview.skipped);
        }
        let result = self
            .poison
            .replay(&selector, &options, &self.scan_context().await?)
            .await?;
        self.print_result(&result, &result.coverage, || {
            let verb = if options.dry_run {
                "Would replay"
            } else {
                "Replayed"
            };
            say!("{verb} {}.", counted(result.replayed, "message"))?;
            if result.skipped > 0 {
                say!(
                    "Skipped {} whose payload is gone, cannot be read, or does not fit the queue.",
                    counted(result.skipped, "message")
                )?;
            }
            if result.replayed + result.skipped == 0 {
                output::note(NOTHING_SELECTED);
            } else if let Some(end) = result.next_at {
                say!(
                    "At this rate, the replay ends at {end}. To keep the rate in the next replay, \
                     pass that time as --start-at."
                )?;
            }
            Ok(())
        })
    }

    pub(super) async fn discard(&self, change: ChangeArgs, export: Option<&Path>) -> Result<()> {
        let dry_run = change.dry_run;
        let interactive = needs_confirmation(&change);
        let mut selector = build_selector(change, interactive)?;
        // A dry run exports nothing, but it skips the messages that could not be exported.
        let preview_options = Discard {
            dry_run: true,
            record: export.map(|_| &(|_: &Listed| Ok(())) as _),
        };
        if interactive {
            let preview = self
                .poison
                .discard(&selector, preview_options, &self.scan_context().await?)
                .await?;
            self.confirm("Permanently discard", preview.discarded)
                .await?;
            selector.limit = Some(preview.discarded + preview.skipped);
        }
        let file = match export {
            Some(path) if !dry_run => Some(ExportFile::open(path)?),
            _ => None,
        };
        let append = file.map(|file| move |message: &Listed| file.append(message));
        let options = if dry_run {
            preview_options
        } else {
            Discard {
                dry_run,
                record: append.as_ref().map(|append| append as _),
            }
        };
        let result = self
            .poison
            .discard(&selector, options, &self.scan_context().await?)
            .await?;
        self.print_result(&result, &result.coverage, || {
            let verb = if dry_run {
                "Would discard"
            } else {
                "Discarded"
            };
            say!("{verb} {}.", counted(result.discarded, "message"))?;
            if result.skipped > 0 {
                say!(
                    "Skipped {} whose blob still exists or could not be read. Check the blob \
                     endpoint, and then replay.",
                    counted(result.skipped, "message")
                )?;
            } else if result.discarded == 0 {
                output::note(NOTHING_SELECTED);
            }
            Ok(())
        })
    }

    /// Asks for confirmation, unless `count` is zero, and fails if the user declines.
    async fn confirm(&self, verb: &str, count: usize) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        let messages = counted(count, "message");
        let question = format!("{verb} {messages} of {}?", self.poison.function);
        let confirmed = prompt::confirm(&question, &self.stop).await?;
        ensure!(confirmed, "nothing was changed");
        Ok(())
    }
}

fn needs_confirmation(change: &ChangeArgs) -> bool {
    // Only standard input matters. A user can be present while the output goes to `| tee log`.
    !change.yes && !change.dry_run && io::stdin().is_terminal()
}

/// Builds the selector. An interactive selection ends at the current time, because a message that
/// is parked while the prompt is open is not in the count that the user confirms.
fn build_selector(change: ChangeArgs, interactive: bool) -> Result<Selector> {
    let mut selector = Selector::from(change.selection);
    ensure!(
        selector.require_filter_or_all().is_ok(),
        "no selector: pass --ids, --reason, --kind, --contains, --since or --until, or pass --all \
         to select every message"
    );
    if interactive {
        let now = now();
        selector.until = Some(selector.until.map_or(now, |until| until.min(now)));
    }
    Ok(selector)
}
