//! `requeue poison`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::Session;
use super::change::Summary;
use super::export::{ExportFile, Format};
use super::selection::{ByReason, ChangeArgs, PaceArgs, Selection, ShowArgs};
use crate::check::require_poison_queue;
use crate::cli::output::say;
use crate::cli::signals;
use crate::config::Config;
use crate::console::Console;
use crate::console::routes::PoisonApi;
use crate::operations::{Discard, FunctionMessages, Listed, Replay, View};
use crate::startup::Factory;
use crate::storage::QueueName;
use crate::text::counted;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The queue function, if the app has several
    #[arg(long, short, global = true)]
    function: Option<String>,
    /// Print the same JSON as the HTTP route
    #[arg(long, global = true)]
    json: bool,
    /// A previous name of the function's queue, whose parked messages and blobs are included
    #[arg(long, global = true, value_name = "QUEUE", value_parser = parse_queue_name)]
    former_queue: Option<QueueName>,
    #[command(subcommand)]
    command: Command,
}

fn parse_queue_name(text: &str) -> Result<QueueName, String> {
    text.parse().map_err(|expected| format!("write {expected}"))
}

#[derive(clap::Subcommand)]
enum Command {
    /// List parked messages (at most 1,000, unless --limit is set)
    #[command(after_help = "Example:\n  requeue poison list --since 2h --reason exhausted")]
    List(Selection<ByReason>),
    /// Count parked messages by cause
    #[command(after_help = "Example:\n  requeue poison groups")]
    Groups(Selection<ByReason>),
    /// Show one message's payload and attempts
    #[command(after_help = "Example:\n  requeue poison show 2a45cd53-c632-44d6-bd61-516955d0864f")]
    Show(ShowArgs),
    /// Put parked messages back on their queue, starting again at attempt 1
    #[command(
        after_help = "Examples:\n  requeue poison replay --kind http_503 --rate 20\n  \
                      requeue poison replay --id 2a45cd53-c632-44d6-bd61-516955d0864f"
    )]
    Replay(ReplayArgs),
    /// Permanently delete parked messages
    #[command(
        after_help = "Example:\n  requeue poison discard --reason permanent --export refused.jsonl"
    )]
    Discard {
        /// Append each message to this file, in the format of `export`, before deleting it
        #[arg(long, value_name = "FILE")]
        export: Option<PathBuf>,
        #[command(flatten)]
        change: ChangeArgs<ByReason>,
    },
    /// Write parked messages and their full payloads to standard output
    #[command(after_help = "Example:\n  requeue poison export --format csv > parked.csv")]
    Export {
        #[command(flatten)]
        selection: Selection<ByReason>,
        #[arg(long, value_enum, default_value = "jsonl")]
        format: Format,
    },
    /// Keep the messages that the Functions host moved to the poison queue from expiring
    #[command(after_help = "Example:\n  requeue poison sweep --json")]
    Sweep,
    /// Serve the web console on localhost
    #[command(after_help = "Example:\n  requeue poison console --port 7072")]
    Console {
        /// The port to listen on at 127.0.0.1 [default: any free port]
        #[arg(long, default_value_t = 0, hide_default_value = true)]
        port: u16,
    },
}

#[derive(clap::Args)]
struct ReplayArgs {
    #[command(flatten)]
    pace: PaceArgs,
    /// Replace the payload of one message, selected with --ref, or with an --id that no other has
    #[arg(long, value_name = "TEXT", conflicts_with = "payload_file")]
    payload: Option<String>,
    /// Like --payload, but read the payload from this file
    #[arg(long, value_name = "FILE")]
    payload_file: Option<PathBuf>,
    #[command(flatten)]
    change: ChangeArgs<ByReason>,
}

impl ReplayArgs {
    fn options(&self) -> Result<Replay> {
        let payload = match &self.payload_file {
            Some(file) => {
                let bytes = std::fs::read(file)
                    .with_context(|| format!("could not read {}", file.display()))?;
                Some(bytes)
            }
            None => self.payload.clone().map(String::into_bytes),
        };
        Ok(Replay {
            dry_run: self.change.dry_run,
            pace: (&self.pace).into(),
            payload: payload.map(Into::into),
        })
    }
}

impl Args {
    pub(in crate::cli) async fn run(self, config: &Config) -> Result<()> {
        crate::logging::init(std::io::stderr, None);
        let mut factory = Factory::with_long_timeouts(config);
        let mut parked_messages = || -> Result<FunctionMessages> {
            let function = config.choose(self.function.as_deref())?;
            require_poison_queue(function)?;
            let mut function = function.clone();
            function.queues.former = validate_former_queue(config, self.former_queue.as_ref())?;
            Ok(factory.messages(&function)?)
        };
        let mut session = || Session::new(parked_messages()?, View::Parked, self.json);
        match self.command {
            Command::List(selection) => session()?.list(&selection.into()).await,
            Command::Groups(selection) => session()?.groups(&selection.into()).await,
            Command::Show(show) => session()?.show(show).await,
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
                    factory.all_messages()?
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
    async fn replay(&self, change: ChangeArgs<ByReason>, options: Replay) -> Result<()> {
        let summary = Summary {
            question: "Replay",
            verb: "replay",
            past_tense: "Replayed",
            why_skipped: "whose payload is gone, cannot be read, or does not fit the queue.",
        };
        self.change(change, summary, async |selector, dry_run, context| {
            let options = Replay {
                dry_run,
                ..options.clone()
            };
            Ok(self.messages.replay(selector, &options, context).await?)
        })
        .await
    }

    async fn discard(&self, change: ChangeArgs<ByReason>, export: Option<&Path>) -> Result<()> {
        let summary = Summary {
            question: "Permanently discard",
            verb: "discard",
            past_tense: "Discarded",
            why_skipped: "whose blob still exists or could not be read. Check the blob endpoint, \
                          and then replay.",
        };
        self.change(change, summary, async |selector, dry_run, context| {
            let file = export.filter(|_| !dry_run).map(ExportFile::open);
            let file = file.transpose()?;
            // A dry run exports nothing, but it skips the messages that could not be exported.
            let append = |message: &Listed| file.as_ref().map_or(Ok(()), |it| it.append(message));
            let options = Discard {
                dry_run,
                record: export.map(|_| &append as _),
            };
            Ok(self.messages.discard(selector, options, context).await?)
        })
        .await
    }

    async fn sweep(&self) -> Result<()> {
        let swept = self.messages.sweep(&self.scan_context().await?).await?;
        self.print_result(&swept, &swept.coverage, || {
            say!("Swept {}.", counted(swept.count(), "message"))
        })
    }
}
