//! `requeue poison` and `requeue waiting`, which share their selectors, views and prompts.

mod change;
mod export;
pub(super) mod poison;
mod prompt;
mod selection;
pub(super) mod view;
pub(super) mod waiting;

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use tokio_util::sync::CancellationToken;

use self::selection::ShowArgs;
use super::{output, signals};
use crate::operations::{Coverage, FunctionMessages, ScanContext, Selector, View};
use crate::text::counted;

/// The state of one command, which operates on the parked or the waiting messages of one function.
struct Session {
    messages: FunctionMessages,
    view: View,
    json: bool,
    stop: CancellationToken,
}

impl Session {
    fn new(messages: FunctionMessages, view: View, json: bool) -> Result<Self> {
        Ok(Self {
            messages,
            view,
            json,
            stop: signals::stop()?,
        })
    }

    fn command(&self) -> &'static str {
        match self.view {
            View::Parked => "poison",
            View::Waiting => "waiting",
        }
    }

    /// Returns a context with no time limit. Its progress bar is cleared when it is dropped.
    async fn scan_context(&self) -> Result<ScanContext> {
        let total = if std::io::stderr().is_terminal() {
            self.messages.count(self.view).await?
        } else {
            0
        };
        let bar = output::progress(total);
        Ok(ScanContext::until(self.stop.clone())
            .with_progress(move |messages| bar.inc(messages as u64)))
    }

    async fn list(&self, selector: &Selector) -> Result<()> {
        let listing = self
            .messages
            .list(self.view, selector, self.json, &self.scan_context().await?)
            .await?;
        self.print_result(&listing, &listing.coverage, || {
            view::list(self.view, &listing)
        })
    }

    async fn groups(&self, selector: &Selector) -> Result<()> {
        let groups = self
            .messages
            .groups(self.view, selector, false, &self.scan_context().await?)
            .await?;
        self.print_result(&groups, &groups.coverage, || {
            view::groups(self.view, &groups)
        })
    }

    async fn show(&self, args: ShowArgs) -> Result<()> {
        let ShowArgs {
            id,
            id_flag,
            reference,
            hex,
        } = args;
        let id = id.or(id_flag);
        let sought = match &reference {
            Some(reference) => format!("ref {reference}"),
            None => format!("id {:?}", id.as_deref().unwrap_or_default()),
        };
        let selector = Selector {
            ids: id.map(|id| [id].into()),
            refs: reference.map(|reference| [reference].into()),
            ..Selector::default()
        };
        let listing = self
            .messages
            .list(self.view, &selector, true, &self.scan_context().await?)
            .await?;
        self.print_result(&listing, &listing.coverage, || {
            (listing.messages.iter()).try_for_each(|message| view::message(message, hex))
        })?;
        ensure!(
            !listing.messages.is_empty(),
            "no {} message has the {sought}; `requeue {} list` shows their ids",
            self.view,
            self.command()
        );
        Ok(())
    }

    /// Prints an operation's result: as the route's JSON with `--json`, or else with `print_text`.
    fn print_result(
        &self,
        result: &impl serde::Serialize,
        coverage: &Coverage,
        print_text: impl FnOnce() -> std::io::Result<()>,
    ) -> Result<()> {
        if self.json {
            output::json(result)?;
        } else {
            print_text()?;
        }
        self.report_coverage(coverage)
    }

    /// Reports which messages the operation may have missed, and fails if it was interrupted.
    fn report_coverage(&self, coverage: &Coverage) -> Result<()> {
        ensure!(
            coverage.complete || !self.stop.is_cancelled(),
            "interrupted; no messages were lost, so run the same command again for the rest"
        );
        for (queue, count) in &coverage.other_queues {
            output::note(&format!(
                "skipped {} parked from another queue, {queue}; if this function's queue had \
                 that name, add --former-queue {queue}",
                counted(*count, "message")
            ));
        }
        if coverage.unseen > 0 {
            output::note(&format!(
                "Storage's approximate count is {} higher than the number of messages read; the \
                 count is often out of date, and it includes invisible messages",
                coverage.unseen
            ));
        }
        if self.json {
            return Ok(());
        }
        if let Some(cursor) = &coverage.next_cursor {
            output::note(&format!(
                "the result is incomplete: a limit was reached; continue with --cursor={cursor}"
            ));
        } else if coverage.stopped_early {
            output::note("the result is incomplete: a limit was reached (see --limit)");
        } else if !coverage.complete {
            output::note(
                "the result may be incomplete; run the command again when no one else is reading \
                 the poison queue",
            );
        }
        Ok(())
    }
}
