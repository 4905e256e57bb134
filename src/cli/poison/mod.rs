//! `requeue poison`.

mod args;
mod change;
mod export;
mod view;

use std::io::IsTerminal;

use anyhow::{Context, Result, ensure};
use tokio_util::sync::CancellationToken;

pub(super) use self::args::Args;
use self::args::Verb;
use super::output::{self, say};
use super::signals;
use crate::config::Config;
use crate::poison::console::local::Console;
use crate::poison::routes::Routes;
use crate::poison::{Poison, Run, Selector};
use crate::startup::{Depots, require_poison_queue};
use crate::support::text::counted;

/// One command's hold on one function's parked messages.
struct Session {
    poison: Poison,
    json: bool,
    stop: CancellationToken,
}

impl Args {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        crate::logging::init(std::io::stderr);
        let mut depots = Depots::patient(config);
        let mut open = || -> Result<Session> {
            let function = config.choose(self.function.as_deref())?;
            require_poison_queue(function)?;
            Ok(Session {
                poison: Poison::new(&function.name, depots.of(function)?),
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
            Verb::Discard(change) => open()?.discard(change).await,
            Verb::Export { selection, format } => open()?.export(&selection.into(), format).await,
            Verb::Sweep => open()?.sweep().await,
            Verb::Console { port } => {
                let routes = Routes::new(depots.poison()?, std::time::Duration::MAX);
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

impl Session {
    /// A run with no time limit, and a progress bar that goes when the run does.
    async fn run(&self) -> Result<Run> {
        let bar = output::progress(if std::io::stderr().is_terminal() {
            self.poison.counts().await?.parked
        } else {
            0
        });
        Ok(Run::until(self.stop.clone()).reporting(move |messages| bar.inc(messages as u64)))
    }

    async fn list(&self, selector: &Selector) -> Result<()> {
        let listing = self.poison.list(selector, self.json, &self.run().await?).await?;
        self.conclude(&listing, listing.complete, || view::list(&listing))
    }

    async fn groups(&self, selector: &Selector) -> Result<()> {
        let groups = self.poison.groups(selector, false, &self.run().await?).await?;
        self.conclude(&groups, groups.complete, || view::groups(&groups))
    }

    async fn show(&self, id: String) -> Result<()> {
        let selector = Selector { ids: Some([id.clone()].into()), ..Selector::default() };
        let listing = self.poison.list(&selector, true, &self.run().await?).await?;
        self.conclude(&listing, listing.complete, || listing.messages.iter().try_for_each(view::message))?;
        ensure!(
            !listing.messages.is_empty(),
            "no parked message has the id {id:?}; `requeue poison list` shows their ids"
        );
        Ok(())
    }

    async fn sweep(&self) -> Result<()> {
        let swept = self.poison.sweep(&self.run().await?).await?;
        self.conclude(&swept, swept.complete, || say!("Swept {}.", counted(swept.swept, "message")))
    }

    /// Prints an operation's answer as the route gives it, or as `for_people` does.
    fn conclude(
        &self,
        answer: &impl serde::Serialize,
        complete: bool,
        for_people: impl FnOnce() -> std::io::Result<()>,
    ) -> Result<()> {
        if self.json {
            output::json(answer)?;
        } else {
            for_people()?;
        }
        self.end(complete)
    }

    fn end(&self, complete: bool) -> Result<()> {
        ensure!(
            complete || !self.stop.is_cancelled(),
            "interrupted; nothing is lost, and the same command takes up the rest"
        );
        if !complete && !self.json {
            output::note(
                "this is not everything: a limit was reached (see --limit), or another reader has hidden some messages",
            );
        }
        Ok(())
    }
}
