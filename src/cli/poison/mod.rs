//! `requeue poison`.

mod args;
mod change;
mod export;
mod prompt;
mod view;

use std::io::IsTerminal;

use anyhow::{Context, Result, bail, ensure};
use tokio_util::sync::CancellationToken;

pub(super) use self::args::Args;
use self::args::Command;
use super::output::{self, say};
use super::signals;
use crate::config::Config;
use crate::poison::console::local::Console;
use crate::poison::routes::PoisonApi;
use crate::poison::{Coverage, ParkedMessages, ScanContext, Selector};
use crate::startup::{StoreFactory, require_poison_queue};
use crate::storage::QueueName;
use crate::util::text::counted;

/// The state of one command, which operates on the parked messages of one function.
struct Session {
    poison: ParkedMessages,
    json: bool,
    stop: CancellationToken,
}

impl Args {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        crate::logging::init(std::io::stderr);
        let mut stores = StoreFactory::with_long_timeouts(config);
        let mut parked_messages = || -> Result<ParkedMessages> {
            let function = config.choose(self.function.as_deref())?;
            require_poison_queue(function)?;
            let store = stores
                .store(function)?
                .with_former_queue(validate_former_queue(config, self.former_queue.as_ref())?);
            Ok(ParkedMessages::new(&function.name, store))
        };
        let mut session = || -> Result<Session> {
            Ok(Session {
                poison: parked_messages()?,
                json: self.json,
                stop: signals::stop()?,
            })
        };
        match self.command {
            Command::List(selection) => session()?.list(&selection.into()).await,
            Command::Groups(selection) => session()?.groups(&selection.into()).await,
            Command::Show { id } => session()?.show(id).await,
            Command::Replay(replay) => {
                let options = replay.options()?;
                session()?.replay(replay.change, options).await
            }
            Command::Discard { export, change } => {
                session()?.discard(change, export.as_deref()).await
            }
            Command::Export { selection, format } => {
                session()?.export(&selection.into(), format).await
            }
            Command::Sweep => session()?.sweep().await,
            Command::Console { port } => {
                let functions = if self.former_queue.is_some() {
                    vec![parked_messages()?]
                } else {
                    stores.all_parked()?
                };
                let routes = PoisonApi::new(functions, std::time::Duration::MAX);
                let console = Console::bind(routes, port)
                    .await
                    .with_context(|| format!("could not listen on port {port}"))?;
                let stop = signals::stop()?;
                say!("The console is at {}\nPress Ctrl-C to stop.", console.url())?;
                Ok(console.serve(stop).await?)
            }
        }
    }
}

/// Rejects a former queue name that a function still uses, because that queue's messages would be
/// replayed to the wrong step.
fn validate_former_queue(config: &Config, name: Option<&QueueName>) -> Result<Option<QueueName>> {
    if let Some(reader) = config
        .enabled()
        .find(|function| Some(&function.queues.source) == name)
    {
        bail!(
            "--former-queue names the queue that {} still reads; remove the flag",
            reader.name
        );
    }
    Ok(name.cloned())
}

impl Session {
    /// Returns a context with no time limit. Its progress bar is cleared when it is dropped.
    async fn scan_context(&self) -> Result<ScanContext> {
        let total = if std::io::stderr().is_terminal() {
            self.poison.count().await?
        } else {
            0
        };
        let bar = output::progress(total);
        Ok(ScanContext::until(self.stop.clone())
            .with_progress(move |messages| bar.inc(messages as u64)))
    }

    async fn list(&self, selector: &Selector) -> Result<()> {
        let listing = self
            .poison
            .list(selector, self.json, &self.scan_context().await?)
            .await?;
        self.print_result(&listing, &listing.coverage, || view::list(&listing))
    }

    async fn groups(&self, selector: &Selector) -> Result<()> {
        let groups = self
            .poison
            .groups(selector, false, &self.scan_context().await?)
            .await?;
        self.print_result(&groups, &groups.coverage, || view::groups(&groups))
    }

    async fn show(&self, id: String) -> Result<()> {
        let selector = Selector {
            ids: Some([id.clone()].into()),
            ..Selector::default()
        };
        let listing = self
            .poison
            .list(&selector, true, &self.scan_context().await?)
            .await?;
        self.print_result(&listing, &listing.coverage, || {
            listing.messages.iter().try_for_each(view::message)
        })?;
        ensure!(
            !listing.messages.is_empty(),
            "no parked message has the id {id:?}; `requeue poison list` shows their ids"
        );
        Ok(())
    }

    async fn sweep(&self) -> Result<()> {
        let swept = self.poison.sweep(&self.scan_context().await?).await?;
        self.print_result(&swept, &swept.coverage, || {
            say!("Swept {}.", counted(swept.swept, "message"))
        })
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
