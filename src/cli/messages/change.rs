//! The commands that change messages. They ask for confirmation when they are run interactively.

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};

use super::selection::{ChangeArgs, StandingFlag};
use super::{Session, prompt};
use crate::cli::output::{self, say};
use crate::operations::{Changed, Counts, ScanContext, Selector};
use crate::text::counted;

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
            "no selector: pass --ids, --{}, --kind, --key, --contains, --search, --since, --until or \
             --refs, or pass --all to select every message",
            self.view.standing_key()
        );
        // Only standard input matters. A user can be present while the output goes to `| tee log`.
        let result = if !change.yes && !dry_run && io::stdin().is_terminal() {
            self.ask_and_run(&selector, summary.question, operation)
                .await?
        } else {
            let result = operation(&selector, dry_run, &self.scan_context().await?).await?;
            print_warning(&result);
            result
        };
        self.print_result(&result, &result.coverage, || {
            self.print_change(&result, summary, dry_run)
        })
    }

    /// Changes exactly the messages that the user has confirmed, whatever arrives in the meantime.
    async fn ask_and_run(
        &self,
        selector: &Selector,
        question: &str,
        operation: impl AsyncFn(&Selector, bool, &ScanContext) -> Result<Changed>,
    ) -> Result<Changed> {
        let mut preview =
            operation(selector, true, &self.scan_context().await?.with_refs(true)).await?;
        let refs = preview.refs.take().unwrap_or_default();
        if refs.is_empty() {
            return Ok(preview);
        }
        print_warning(&preview);
        self.confirm(question, refs.len()).await?;
        let confirmed = Selector::of_refs(refs);
        let result = operation(&confirmed, false, &self.scan_context().await?).await?;
        Ok(result.after(preview))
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
        let Counts {
            skipped,
            probing,
            already_cancelled,
            unavailable,
            unknown: _,
        } = result.counts;
        for (count, why) in [
            (already_cancelled, "that had already been cancelled."),
            (
                probing,
                "out as the breaker's probe. A cancelled probe is parked unless its call has begun \
                 and succeeds.",
            ),
            (
                skipped.saturating_sub(already_cancelled + probing),
                summary.why_skipped,
            ),
            (
                unavailable,
                "that another action has taken or is reading. If any stay parked, try again in a \
                 minute.",
            ),
        ] {
            if count > 0 {
                say!("Skipped {} {why}", counted(count, "message"))?;
            }
        }
        if result.count() + skipped + unavailable == 0 {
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
        if result.due_sooner > 0 {
            let sooner = counted(result.due_sooner, "message");
            say!("The rate does not apply to {sooner} that would have been due sooner anyway.")?;
        }
        Ok(())
    }
}

fn print_warning(result: &Changed) {
    if let Some(warning) = &result.warning {
        output::note(warning);
    }
}
