//! `requeue poison`.

mod args;
mod change;
mod export;
mod question;
mod view;

use std::io::IsTerminal;

use anyhow::{Context, Result, bail, ensure};
use tokio_util::sync::CancellationToken;

pub(super) use self::args::Args;
use self::args::Verb;
use super::output::{self, say};
use super::signals;
use crate::config::Config;
use crate::poison::console::local::Console;
use crate::poison::routes::PoisonApi;
use crate::poison::{Coverage, ParkedMessages, ScanContext, Selector};
use crate::startup::{StoreFactory, require_poison_queue};
use crate::storage::QueueName;
use crate::util::text::counted;

/// One command's hold on one function's parked messages.
struct Session {
    poison: ParkedMessages,
    json: bool,
    stop: CancellationToken,
}

impl Args {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        crate::logging::init(std::io::stderr);
        let mut stores = StoreFactory::with_long_timeouts(config);
        let mut poison = || -> Result<ParkedMessages> {
            let function = config.choose(self.function.as_deref())?;
            require_poison_queue(function)?;
            let store = stores
                .store(function)?
                .with_former_queue(former_queue(config, self.former_queue.as_ref())?);
            Ok(ParkedMessages::new(&function.name, store))
        };
        let mut open = || -> Result<Session> {
            Ok(Session {
                poison: poison()?,
                json: self.json,
                stop: signals::stop()?,
            })
        };
        match self.verb {
            Verb::List(selection) => open()?.list(&selection.into()).await,
            Verb::Groups(selection) => open()?.groups(&selection.into()).await,
            Verb::Show { id } => open()?.show(id).await,
            Verb::Replay(replay) => {
                let options = replay.options()?;
                open()?.replay(replay.change, options).await
            }
            Verb::Discard { export, change } => open()?.discard(change, export.as_deref()).await,
            Verb::Export { selection, format } => open()?.export(&selection.into(), format).await,
            Verb::Sweep => open()?.sweep().await,
            Verb::Console { port } => {
                let functions = if self.former_queue.is_some() {
                    vec![poison()?]
                } else {
                    stores.all_parked()?
                };
                let routes = PoisonApi::new(functions, std::time::Duration::MAX);
                let console = Console::bind(routes, port)
                    .await
                    .with_context(|| format!("could not listen on port {port}"))?;
                let stop = signals::stop()?;
                say!("The console is at {}\nCtrl-C stops it.", console.url())?;
                Ok(console.serve(stop).await?)
            }
        }
    }
}

/// Refuses a former name that a function still has, since its messages would go to the wrong step.
fn former_queue(config: &Config, name: Option<&QueueName>) -> Result<Option<QueueName>> {
    if let Some(reader) = config
        .enabled()
        .find(|function| Some(&function.queues.source) == name)
    {
        bail!(
            "--former-queue names the queue that {} reads now; leave it out",
            reader.name
        );
    }
    Ok(name.cloned())
}

impl Session {
    /// A run with no time limit, and a progress bar that goes when the run does.
    async fn run(&self) -> Result<ScanContext> {
        let bar = output::progress(if std::io::stderr().is_terminal() {
            self.poison.counts().await?.parked
        } else {
            0
        });
        Ok(ScanContext::until(self.stop.clone())
            .reporting(move |messages| bar.inc(messages as u64)))
    }

    async fn list(&self, selector: &Selector) -> Result<()> {
        let listing = self
            .poison
            .list(selector, self.json, &self.run().await?)
            .await?;
        self.conclude(&listing, &listing.coverage, || view::list(&listing))
    }

    async fn groups(&self, selector: &Selector) -> Result<()> {
        let groups = self
            .poison
            .groups(selector, false, &self.run().await?)
            .await?;
        self.conclude(&groups, &groups.coverage, || view::groups(&groups))
    }

    async fn show(&self, id: String) -> Result<()> {
        let selector = Selector {
            ids: Some([id.clone()].into()),
            ..Selector::default()
        };
        let listing = self
            .poison
            .list(&selector, true, &self.run().await?)
            .await?;
        self.conclude(&listing, &listing.coverage, || {
            listing.messages.iter().try_for_each(view::message)
        })?;
        ensure!(
            !listing.messages.is_empty(),
            "no parked message has the id {id:?}; `requeue poison list` shows their ids"
        );
        Ok(())
    }

    async fn sweep(&self) -> Result<()> {
        let swept = self.poison.sweep(&self.run().await?).await?;
        self.conclude(&swept, &swept.coverage, || {
            say!("Swept {}.", counted(swept.swept, "message"))
        })
    }

    /// Prints an operation's answer as the route gives it, or as `for_people` does.
    fn conclude(
        &self,
        answer: &impl serde::Serialize,
        coverage: &Coverage,
        for_people: impl FnOnce() -> std::io::Result<()>,
    ) -> Result<()> {
        if self.json {
            output::json(answer)?;
        } else {
            for_people()?;
        }
        self.end(coverage)
    }

    /// Says what the operation has not seen.
    fn end(&self, coverage: &Coverage) -> Result<()> {
        ensure!(
            coverage.complete || !self.stop.is_cancelled(),
            "interrupted; nothing is lost, and the same command takes up the rest"
        );
        for (queue, count) in &coverage.other_queues {
            output::note(&format!(
                "skipped {} parked from another queue, {queue}; if this function's queue had that name, add --former-queue {queue}",
                counted(*count, "message")
            ));
        }
        if coverage.unseen > 0 {
            output::note(&format!(
                "Storage's approximate count is {} above what could be read; it often lags, and it includes hidden messages",
                coverage.unseen
            ));
        }
        if self.json {
            return Ok(());
        }
        if let Some(cursor) = &coverage.next_cursor {
            output::note(&format!(
                "this is not everything: a limit was reached; go on with --cursor={cursor}"
            ));
        } else if coverage.stopped_early {
            output::note("this is not everything: a limit was reached (see --limit)");
        } else if !coverage.complete {
            output::note(
                "this may not be everything; run it again when no one else is reading the poison queue",
            );
        }
        Ok(())
    }
}
