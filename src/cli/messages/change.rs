//! The commands that change messages. They ask for confirmation when they are run interactively.

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};

use super::selection::{ChangeArgs, StandingFlag};
use super::{Session, prompt};
use crate::cli::output::{self, say};
use crate::poison::{Changed, ScanContext, Selector, View};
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
        let selector = Selector::from(change.selection);
        ensure!(
            selector.require_filter_or_all(self.view).is_ok(),
            "no selector: pass --ids, --{}, --kind, --contains, --since or --until, or pass --all \
             to select every message",
            self.view.standing_key()
        );
        // Only standard input matters. A user can be present while the output goes to `| tee log`.
        let result = if !change.yes && !dry_run && io::stdin().is_terminal() {
            self.ask_and_run(selector, summary.question, operation)
                .await?
        } else {
            operation(&selector, dry_run, &self.scan_context().await?).await?
        };
        self.print_result(&result, &result.coverage, || {
            self.print_change(&result, summary, dry_run)
        })
    }

    async fn ask_and_run(
        &self,
        mut selector: Selector,
        question: &str,
        operation: impl AsyncFn(&Selector, bool, &ScanContext) -> Result<Changed>,
    ) -> Result<Changed> {
        let is_waiting = self.view == View::Waiting;
        // A message that arrives while the prompt is open is not in the count that is confirmed. But
        // one that was named is still meant if it fails again and begins another wait.
        if !(is_waiting && selector.ids.is_some()) {
            let now = now();
            selector.until = Some(selector.until.map_or(now, |until| until.min(now)));
        }
        let preview = operation(&selector, true, &self.scan_context().await?).await?;
        if preview.count() == 0 {
            return Ok(preview);
        }
        self.confirm(question, preview.count()).await?;
        let selected = preview.count() + preview.skipped;
        selector.limit = Some(selected);
        let mut result = operation(&selector, false, &self.scan_context().await?).await?;
        if is_waiting && result.coverage.complete {
            // The missing messages were delivered while the prompt was open.
            result.skipped = result.skipped.max(selected.saturating_sub(result.count()));
        }
        Ok(result)
    }

    /// Fails if the user declines.
    async fn confirm(&self, question: &str, count: usize) -> Result<()> {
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
                "At this rate, the {verb} ends by {end}. To keep the rate in the next {verb}, \
                 pass that time as --start-at."
            )?;
        }
        Ok(())
    }
}
