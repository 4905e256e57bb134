//! `requeue dev`. It provides an [`emulator`] and the console, and runs the app's functions in a
//! [`worker`] process, which it replaces whenever the [`watch`] sees a change.

mod emulator;
mod watch;
mod worker;

use std::future::pending;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::sync::watch::Sender;
use tokio_util::sync::CancellationToken;

use self::watch::Watch;
use self::worker::Worker;
use super::language::Language;
use super::output::{note, say};
use super::{cargo, init, signals};
use crate::config::{Config, has_crate};
use crate::console::Console;
use crate::console::routes::PoisonApi;
use crate::startup::{Factory, load_config};
use crate::step::UserCode;
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The console's port at 127.0.0.1 [default: any free port]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
    /// Be the process that runs the functions for another `dev`
    #[arg(long, hide = true)]
    worker: bool,
}

impl Args {
    pub(super) async fn run(self, root: &Path, code: &UserCode) -> Result<()> {
        if init::restore_local_settings(root)? {
            note("wrote local.settings.json, with a connection to the Storage emulator");
        }
        let config = load_config(root)?;
        emulator::require(&config)?;
        if self.worker {
            return worker::serve(&config, code).await;
        }
        let stop = signals::stop()?;
        let (routes, latest_routes) = tokio::sync::watch::channel(routes(&config)?);
        let console = (Console::following(latest_routes, self.port).await).with_context(|| {
            format!(
                "could not listen on port {}; choose another --port",
                self.port
            )
        })?;
        let Some(started) = stop.run_until_cancelled(emulator::start(&config)).await else {
            return Ok(());
        };
        let mut azurite = started?;
        say!(
            "The console is at {}\nSend a message from another terminal with `requeue send`. \
             Press Ctrl-C to stop.\n",
            console.url()
        )?;

        let azurite_exit = async {
            match &mut azurite {
                Some(azurite) => azurite.exit().await,
                None => pending().await,
            }
        };
        let result = tokio::select! {
            result = keep_running(&config, &routes, &stop) => result,
            result = console.serve(CancellationToken::new()) => result.map_err(Into::into),
            () = azurite_exit => Err(anyhow!("Azurite has ended; run `requeue dev` again")),
        };
        if let Some(azurite) = azurite {
            azurite.stop().await;
        }
        result
    }
}

fn routes(config: &Config) -> Result<PoisonApi> {
    let functions = Factory::new(config).all_messages()?;
    Ok(PoisonApi::new(functions, Duration::MAX))
}

/// Runs the functions until `stop`. After a mistake in the app, it waits for the next change.
async fn keep_running(
    first: &Config,
    routes: &Sender<PoisonApi>,
    stop: &CancellationToken,
) -> Result<()> {
    let mut watch = Watch::new(first);
    loop {
        let starting = start(&first.root, &mut watch, routes);
        let Some(mut worker) = stop.run_until_cancelled(starting).await else {
            return Ok(());
        };
        let failure = async {
            match &mut worker {
                Ok(worker) => worker.exit().await,
                Err(error) => drop(writeln!(io::stderr(), "error: {error:#}")),
            }
            let _ = say!(
                "The functions are not running, and messages wait. Change a file to try again."
            );
            pending().await
        };
        let changed = tokio::select! {
            file = watch.change() => Some(file),
            () = stop.cancelled() => None,
            never = failure => never,
        };
        if let Some(file) = &changed {
            let file = file.to_string_lossy();
            say!("\n{} has changed. Restarting.", printable(&file))?;
        }
        if let Ok(worker) = worker {
            worker.stop().await;
        }
        if stop.is_cancelled() {
            return Ok(());
        }
    }
}

/// Reads the app again, installs or builds what it needs, and starts its functions.
async fn start(root: &Path, watch: &mut Watch, routes: &Sender<PoisonApi>) -> Result<Worker> {
    let config = load_config(root)?;
    emulator::require(&config)?;
    watch.add_named(&config);
    routes.send_replace(self::routes(&config)?);

    for language in Language::all_in(&config) {
        language.install_here(root).await?;
    }
    let program = if has_crate(root) {
        let name = config.host_file.executable.as_deref().unwrap_or_default();
        cargo::build(&mut cargo::command(root, "build"), name).await?
    } else {
        std::env::current_exe()?
    };
    Worker::spawn(&program, &config)
}
