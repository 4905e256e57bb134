//! The process that runs the functions for `dev`. It is the app's own binary if that has one.
//!
//! `dev` controls it through its standard input, which works on every platform. After a line, it
//! finishes the running steps. At the end of the input, which also comes if `dev` is killed, it exits.

use std::io;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, ChildStdin, Command};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::cli::output::note;
use crate::cli::signals::shield_from_ctrl_c;
use crate::cli::work;
use crate::config::Config;
use crate::step::UserCode;

/// A message whose step was cut short comes back after this time.
const LEASE: Duration = Duration::from_secs(10);

pub(super) struct Worker {
    process: Child,
    input: ChildStdin,
}

impl Worker {
    pub(super) fn spawn(program: &Path, config: &Config) -> Result<Self> {
        let mut command = Command::new(program);
        command.args(["dev", "--worker", "--app"]).arg(&config.root);
        // The Functions host also gives local.settings.json to a Rust step as its environment.
        command.envs(config.settings.iter().cloned());
        let spawned = shield_from_ctrl_c(&mut command)
            .stdin(Stdio::piped())
            .spawn();
        let mut process =
            spawned.with_context(|| format!("could not run {}", program.display()))?;
        let input = process.stdin.take().context("the worker has no input")?;
        Ok(Self { process, input })
    }

    pub(super) async fn exit(&mut self) {
        let _ = self.process.wait().await;
    }

    pub(super) async fn stop(mut self) {
        let _ = self.input.write_all(b"\n").await;
        if timeout(Duration::from_secs(1), self.exit()).await.is_err() {
            note("waiting for the running steps; Ctrl-C twice stops immediately");
            self.exit().await;
        }
    }
}

/// The worker's side.
pub(super) async fn serve(config: &Config, code: &UserCode) -> Result<()> {
    let abort = CancellationToken::new();
    let stop = CancellationToken::new();
    let (on_line, on_end) = (stop.clone(), abort.clone());
    std::thread::spawn(move || {
        (io::stdin().lines().map_while(Result::ok)).for_each(|_| on_line.cancel());
        // On Windows, a step's program ends only when it is dropped, so exiting is the last resort.
        on_end.cancel();
        std::thread::sleep(Duration::from_secs(2));
        std::process::exit(1)
    });
    let result = abort.run_until_cancelled(run(config, code, &stop)).await;
    result.unwrap_or(Ok(()))
}

async fn run(config: &Config, code: &UserCode, stop: &CancellationToken) -> Result<()> {
    let components = work::prepare(config, code)?;
    // A program that cannot start says why once, and the messages stay on their queue meanwhile.
    for engine in &components.engines {
        match stop.run_until_cancelled(engine.start_for_command()).await {
            Some(started) => started?,
            None => return Ok(()),
        }
    }
    work::poll(components, config, LEASE, stop).await
}
