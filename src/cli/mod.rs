//! The command line.

mod check;
pub(crate) mod demo;
mod init;
mod output;
mod package;
mod plan;
mod poison;
mod send;
mod serve;
mod signals;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{Config, Files, Settings};
use crate::startup::UserCode;
use crate::util::time::parse_duration;

/// The setting by which the host tells its handler where to listen.
const PORT: &str = "FUNCTIONS_CUSTOMHANDLER_PORT";

/// Retries Storage Queue messages with backoff, and parks what still fails.
///
/// With no command, and FUNCTIONS_CUSTOMHANDLER_PORT set, it serves the Azure Functions host.
#[derive(Parser)]
#[command(
    name = "requeue",
    version,
    after_help = "Examples:\n  requeue demo\n  requeue init my-app"
)]
#[expect(clippy::doc_markdown, reason = "this is help text")]
struct Cli {
    /// The function app's folder [default: $FUNCTIONS_APP_ROOT_PATH, else the current folder]
    #[arg(long, global = true, value_name = "DIR")]
    app: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Watch messages back off, succeed and get parked, on a local Storage emulator
    #[command(after_help = "Example:\n  requeue demo --console")]
    Demo(demo::Args),
    /// Write a new function app, with a crate for its step
    #[command(after_help = "Example:\n  requeue init my-app")]
    Init(init::Args),
    /// Check the configuration, then connections and permissions
    #[command(after_help = "Example:\n  requeue check --offline")]
    Check(check::Args),
    /// Show each function's schedule of retries
    #[command(after_help = "Example:\n  requeue plan --json")]
    Plan(plan::Args),
    /// Poll the queues and run the steps, where there is no Functions host
    #[command(after_help = "Example:\n  requeue work --app my-app")]
    Work(serve::WorkArgs),
    /// Put messages on a function's queue
    #[command(
        after_help = "Examples:\n  requeue send '{\"order\": 17}'\n  requeue send --lines --file orders.jsonl"
    )]
    Send(send::Args),
    /// See, replay and discard parked messages
    #[command(
        after_help = "Examples:\n  requeue poison groups\n  requeue poison replay --kind http_503 --rate 20"
    )]
    Poison(Box<poison::Args>),
    /// Build the folder that `func` publishes, and a zip of it
    #[command(after_help = "Example:\n  requeue package --out dist")]
    Package(package::Args),
    /// Print a script that completes these commands in a shell
    #[command(
        after_help = "Example:\n  requeue completions bash > ~/.local/share/bash-completion/completions/requeue"
    )]
    Completions { shell: clap_complete::Shell },
}

pub(crate) async fn main(code: UserCode) -> Result<()> {
    let Err(error) = run(parse(), code).await else {
        return Ok(());
    };
    if output::is_closed_pipe(&error) {
        return Ok(());
    }
    writeln!(io::stderr(), "error: {error:#}")?;
    std::process::exit(1)
}

async fn run(cli: Cli, code: UserCode) -> Result<()> {
    let from_host = std::env::var_os("FUNCTIONS_APP_ROOT_PATH").filter(|path| !path.is_empty());
    let root = cli
        .app
        .or(from_host.map(PathBuf::from))
        .unwrap_or_else(|| ".".into());
    let Some(command) = cli.command else {
        return match std::env::var_os(PORT) {
            Some(port) => serve::handler(&load(&root)?, code, &port.to_string_lossy()).await,
            None => Ok(Cli::command().print_help()?),
        };
    };
    match command {
        Command::Demo(args) => args.run().await,
        Command::Init(args) => args.run(),
        Command::Check(args) => args.run(&root, &code).await,
        Command::Plan(args) => args.run(&load(&root)?),
        Command::Work(args) => args.run(&load(&root)?, &code).await,
        Command::Send(args) => args.run(&load_for_operator(&root)?).await,
        Command::Poison(args) => args.run(&load_for_operator(&root)?).await,
        Command::Package(args) => args.run(&root, &load(&root)?, &code),
        Command::Completions { shell } => {
            // clap_complete panics if it cannot write, so it writes to memory.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "requeue", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

fn load(root: &Path) -> Result<Config> {
    Ok(Config::load(
        &Files::open(root)?,
        Settings::from_environment(),
    )?)
}

/// Loads the app for a command that calls Storage, and names the settings that it has to do without.
fn load_for_operator(root: &Path) -> Result<Config> {
    let config = load(root)?;
    config
        .network_errors()
        .into_iter()
        .for_each(crate::logging::warning);
    Ok(config)
}

/// Reads the command line, or ends the process as clap does.
fn parse() -> Cli {
    Cli::try_parse().unwrap_or_else(|error| {
        if error.use_stderr() && std::env::var_os(PORT).is_some() {
            output::note("requeue serves the host with no arguments; remove customHandler.description.arguments from host.json");
        }
        error.exit()
    })
}

/// Reads a flag's duration.
fn duration(text: &str) -> Result<Duration, &'static str> {
    parse_duration(text).ok_or("write a duration such as 90s, 1h30m or 2d")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example_that_parses() {
        fn check(command: &clap::Command) {
            let help = command
                .get_after_help()
                .unwrap_or_else(|| panic!("{command} has no example"))
                .to_string();
            for example in help.lines().skip(1) {
                let words = example.split(" >").next().unwrap().replace("\": ", "\":");
                assert!(
                    Cli::try_parse_from(words.split_whitespace()).is_ok(),
                    "{example}"
                );
            }
            command.get_subcommands().for_each(check);
        }
        check(&Cli::command());
    }
}
