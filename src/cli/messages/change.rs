//! The commands that change messages. They ask for confirmation when they are run interactively.

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};

use super::selection::{ChangeArgs, StandingFlag};
use super::{Session, prompt};
use crate::cli::output::{self, say};
use crate::poison::{Changed, ScanContext, Selector};
use crate::util::text::counted;
use crate::util::time::now;

/// The words in which a command asks and reports.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    /// The start of the question.
    pub(super) question: &'static str,
    pub(super) verb: &'static str,
    pub(super) past_tense: &'static str,
    /// Completes "Skipped 2 messages …".
    pub(super) why_skipped: &'static str,
}

impl Session {
    /// Runs `operation`, whose second argument is whether it is a dry run. If a user is present, it
    /// first counts the messages with a dry run, and asks.
    pub(super) async fn change(
        &self,
        change: ChangeArgs<impl StandingFlag>,
        summary: Summary,
        operation: impl AsyncFn(&Selector, bool, &ScanContext) -> Result<Changed>,
    ) -> Result<()> {
        let dry_run = change.dry_run;
        let mut selector = Selector::from(change.selection);
        ensure!(
            selector.require_filter_or_all(self.view).is_ok(),
            "no selector: pass --ids, --{}, --kind, --contains, --since or --until, or pass --all \
             to select every message",
            self.view.standing_key()
        );
        // Only standard input matters. A user can be present while the output goes to `| tee log`.
        if !change.yes && !dry_run && io::stdin().is_terminal() {
            // A message that arrives while the prompt is open is not in the count that is confirmed.
            let now = now();
            selector.until = Some(selector.until.map_or(now, |until| until.min(now)));
            let preview = operation(&selector, true, &self.scan_context().await?).await?;
            self.confirm(summary.question, preview.count()).await?;
            selector.limit = Some(preview.count() + preview.skipped);
        }
        let result = operation(&selector, dry_run, &self.scan_context().await?).await?;
        self.print_result(&result, &result.coverage, || {
            self.print_change(&result, summary, dry_run)
        })
    }

    /// Asks for confirmation, unless `count` is zero, and fails if the user declines.
    async fn confirm(&self, question: &str, count: usize) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        let messages = counted(count, "message");
        let question = format!("{question} {messages} of {}?", self.messages.function);
        let confirmed = prompt::confirm(&question, &self.stop).await?;
        ensure!(confirmed, "nothing was changed");
        Ok(())
    }

    fn print_change(&self, result: &Changed, summary: Summary, dry_run: bool) -> io::Result<()> {
        let Summary { verb, .. } = summary;
        let done = counted(result.count(), "message");
        if dry_run {
            say!("Would {verb} {done}.")?;
        } else {
            say!("{} {done}.", summary.past_tense)?;
        }
        if result.skipped > 0 {
            let skipped = counted(result.skipped, "message");
            say!("Skipped {skipped} {}", summary.why_skipped)?;
        }
        if result.count() + result.skipped == 0 {
            output::note(&format!(
                "no message was selected; `requeue {} groups` lists the {}s and kinds",
                self.command(),
                self.view.standing_key()
            ));
        } else if let Some(end) = result.next_at {
            say!(
                "At this rate, the {verb} ends at {end}. To keep the rate in the next {verb}, \
                 pass that time as --start-at."
            )?;
        }
        Ok(())
    }
}
