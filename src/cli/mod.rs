//! The command line.

pub(crate) mod azurite;
mod cache;
mod cargo;
mod check;
mod demo;
mod dev;
mod find;
mod flow;
mod init;
mod input;
mod keys;
mod language;
mod messages;
mod output;
mod package;
mod plan;
mod send;
mod signals;
mod status;
mod tool;
mod trial;
mod work;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use futures::future::LocalBoxFuture;

use crate::check::network_errors;
use crate::config::Config;
use crate::startup::{self, load_config};
use crate::step::UserCode;
use crate::time::parse_duration;
use crate::{host, logging, step};

/// Retries Storage Queue and Service Bus messages with backoff, and parks those that still fail.
///
/// With no command, and FUNCTIONS_CUSTOMHANDLER_PORT set, it serves the Azure Functions host.
#[derive(Parser)]
#[command(
    name = "requeue",
    version,
    after_help = "Examples:\n  requeue demo\n  requeue init orders --step python"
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
    /// Watch messages back off, get parked and ride out an outage, on a local Storage emulator
    #[command(after_help = "Example:\n  requeue demo --console")]
    Demo(demo::Args),
    /// Create a function app, whose step is in Python, Node or Rust, or is an HTTP call
    #[command(after_help = "Examples:\n  requeue init orders --step python\n  \
                      requeue init orders --step http --service-bus")]
    Init(init::Args),
    /// Run the app on a local Storage emulator, with the console, and restart it when it changes
    #[command(after_help = "Example:\n  requeue dev --port 7072")]
    Dev(dev::Args),
    /// Check the configuration, the connections and the permissions
    #[command(after_help = "Example:\n  requeue check --offline")]
    Check(check::Args),
    /// Show each function's retry schedule and flow control
    #[command(after_help = "Example:\n  requeue plan --json")]
    Plan(plan::Args),
    /// Show the request that the step makes for a payload, or run the step once
    #[command(after_help = "Examples:\n  requeue try '{\"order\": 17}'\n  \
                      requeue try --send --file order.json")]
    Try(trial::Args),
    /// Poll the queues and run the steps, without the Functions host
    #[command(after_help = "Example:\n  requeue work --app my-app")]
    Work(work::Args),
    /// Send messages to a function's queue
    #[command(after_help = "Examples:\n  requeue send '{\"order\": 17}'\n  \
                      requeue send --lines --file orders.jsonl")]
    Send(send::Args),
    /// Show each function's state, and how many messages are queued, retrying, held and parked
    #[command(after_help = "Example:\n  requeue status --watch")]
    Status(status::Args),
    /// Show the keys that are stopped or hold messages, worst first
    #[command(after_help = "Example:\n  requeue keys --json")]
    Keys(flow::FunctionArgs),
    /// Show what has happened to a message, by its id or its indexed value
    #[command(after_help = "Examples:\n  requeue find evt_1042\n  requeue find order-17 --json")]
    Find(find::Args),
    /// Stop running the step for a function or one key on every instance, and hold its messages
    #[command(after_help = "Examples:\n  requeue pause\n  requeue pause --key acme --for 2h")]
    Pause(flow::PauseArgs),
    /// End a pause, close the circuit breaker, and release the held messages
    #[command(
        after_help = "Examples:\n  requeue resume --function ProcessQueue\n  requeue resume --key acme"
    )]
    Resume(flow::Args),
    /// Inspect, retry and cancel the messages that are waiting for a retry or are held
    #[command(after_help = "Examples:\n  requeue waiting groups\n  \
                      requeue waiting retry --kind http_503 --rate 20")]
    Waiting(Box<messages::waiting::Args>),
    /// Inspect, replay and discard parked (dead-lettered) messages
    #[command(after_help = "Examples:\n  requeue poison groups\n  \
                      requeue poison replay --kind http_503 --rate 20")]
    Poison(Box<messages::poison::Args>),
    /// Build the folder that `func` publishes, and a zip file of it
    #[command(after_help = "Example:\n  requeue package --out dist")]
    Package(package::Args),
    /// Print a shell completion script
    #[command(after_help = "Example:\n  requeue completions bash > \
                      ~/.local/share/bash-completion/completions/requeue")]
    Completions { shell: clap_complete::Shell },
}

/// An `async fn` is compiled in the crate that awaits it. The box keeps all of requeue from being
/// compiled again with each change to a user's program.
#[inline(never)]
pub(crate) fn main(code: UserCode) -> LocalBoxFuture<'static, Result<()>> {
    Box::pin(async {
        match run(parse(), code).await {
            Err(error) if !output::is_closed_pipe(&error) => {
                writeln!(io::stderr(), "error: {error:#}")?;
                std::process::exit(1)
            }
            _ => Ok(()),
        }
    })
}

async fn run(cli: Cli, code: UserCode) -> Result<()> {
    let root = cli.app.unwrap_or_else(startup::app_root);
    let Some(command) = cli.command else {
        if !host::is_present() {
            return Ok(Cli::command().print_help()?);
        }
        step::set_panic_hook();
        let _already_logged = host::serve(root, code).await;
        std::process::exit(1)
    };
    match command {
        Command::Demo(args) => args.run().await,
        Command::Init(args) => args.run(),
        Command::Dev(args) => args.run(&root, &code).await,
        Command::Check(args) => args.run(&root, &code).await,
        Command::Plan(args) => args.run(&load_config(&root)?),
        Command::Try(args) => args.run(&load_config(&root)?, &code.steps).await,
        Command::Work(args) => args.run(&load_config(&root)?, &code).await,
        Command::Send(args) => args.run(&load_for_operator(&root)?).await,
        Command::Status(args) => args.run(&load_for_operator(&root)?).await,
        Command::Keys(args) => keys::run(&args, &load_for_operator(&root)?).await,
        Command::Find(args) => args.run(&load_for_operator(&root)?).await,
        Command::Pause(args) => args.run(&load_for_operator(&root)?).await,
        Command::Resume(args) => args.resume(&load_for_operator(&root)?).await,
        Command::Waiting(args) => args.run(&load_for_operator(&root)?).await,
        Command::Poison(args) => args.run(&load_for_operator(&root)?).await,
        Command::Package(args) => args.run(&root, &code).await,
        Command::Completions { shell } => {
            // clap_complete panics if it cannot write, so it writes to memory.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "requeue", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

/// Loads the app for a command that calls Storage, and warns about unusable network settings.
fn load_for_operator(root: &Path) -> Result<Config> {
    let config = load_config(root)?;
    for error in network_errors(&config) {
        logging::warning(error);
    }
    Ok(config)
}

/// Parses the command line. If it is invalid, this prints clap's error and exits the process.
fn parse() -> Cli {
    Cli::try_parse().unwrap_or_else(|error| {
        if error.use_stderr() && host::is_present() {
            host::alert_not_running(
                "requeue serves the host with no arguments; \
                 remove customHandler.description.arguments from host.json",
            );
        }
        error.exit()
    })
}

/// Parses a flag's duration.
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
