//! The command-line arguments of `requeue poison`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::NonEmptyStringValueParser as NonEmpty;

use super::export::Format;
use crate::envelope::Reason;
use crate::poison::{Position, Replay, Selector, parse_rate, parse_reason, parse_time};
use crate::storage::QueueName;
use crate::util::time::Time;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The queue function, if the app has several
    #[arg(long, short, global = true)]
    pub(super) function: Option<String>,
    /// Print the same JSON as the HTTP route
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// A previous name of the function's queue, whose parked messages and blobs are included
    #[arg(long, global = true, value_name = "QUEUE", value_parser = parse_queue_name)]
    pub(super) former_queue: Option<QueueName>,
    #[command(subcommand)]
    pub(super) command: Command,
}

fn parse_queue_name(text: &str) -> Result<QueueName, String> {
    text.parse().map_err(|expected| format!("write {expected}"))
}

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List parked messages (at most 1,000, unless --limit is set)
    #[command(after_help = "Example:\n  requeue poison list --since 2h --reason exhausted")]
    List(Selection),
    /// Count parked messages by cause
    #[command(after_help = "Example:\n  requeue poison groups")]
    Groups(Selection),
    /// Show one message's payload and attempts
    #[command(after_help = "Example:\n  requeue poison show 2a45cd53-c632-44d6-bd61-516955d0864f")]
    Show {
        /// The message's id
        #[arg(value_parser = NonEmpty::new())]
        id: String,
    },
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
        change: ChangeArgs,
    },
    /// Write parked messages and their full payloads to standard output
    #[command(after_help = "Example:\n  requeue poison export --format csv > parked.csv")]
    Export {
        #[command(flatten)]
        selection: Selection,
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
#[command(next_help_heading = "Selectors")]
pub(super) struct Selection {
    /// Select messages with these ids, separated by commas
    #[arg(long, visible_alias = "id", value_delimiter = ',', value_parser = NonEmpty::new())]
    ids: Option<Vec<String>>,
    /// Select by reason: exhausted, permanent, deadline, unreadable, host or encoding
    #[arg(long, value_parser = parse_reason)]
    reason: Option<Reason>,
    /// Select by failure kind, as shown by `groups`
    #[arg(long, value_parser = NonEmpty::new())]
    kind: Option<String>,
    /// Select messages whose payload contains this text
    #[arg(long, value_name = "TEXT", value_parser = NonEmpty::new())]
    contains: Option<String>,
    /// Select messages parked at or after this time: 2026-12-21T03:00:00Z, a date, or a time ago
    /// such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Time>,
    /// Select messages parked at or before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Time>,
    /// Select at most this many messages. In a poison queue, each run may select different ones
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
    /// Continue from the cursor that an earlier command returned (tables only)
    #[arg(long)]
    cursor: Option<Position>,
    /// Select every message. A replay or discard requires this or another selector
    #[arg(long)]
    all: bool,
}

impl From<Selection> for Selector {
    fn from(
        Selection {
            ids,
            reason,
            kind,
            contains,
            since,
            until,
            limit,
            cursor,
            all,
        }: Selection,
    ) -> Self {
        Self {
            ids: ids.map(FromIterator::from_iter),
            reason,
            kind,
            contains,
            since,
            until,
            limit: limit.map(usize::from),
            cursor,
            all,
        }
    }
}

#[derive(clap::Args)]
pub(super) struct ChangeArgs {
    /// Count the messages without changing anything
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Do not ask for confirmation
    #[arg(long, short)]
    pub(super) yes: bool,
    #[command(flatten)]
    pub(super) selection: Selection,
}

#[derive(clap::Args)]
pub(super) struct ReplayArgs {
    /// Make this many messages per second visible on the queue. The command does not wait for them
    #[arg(long, visible_alias = "rate-per-second", value_name = "N", value_parser = parse_rate)]
    rate: Option<f64>,
    /// When the first message becomes visible. Use the end time of an earlier replay with --rate
    #[arg(long, value_name = "TIME")]
    start_at: Option<Time>,
    /// Replace the payload of one message, selected with --ids
    #[arg(long, value_name = "TEXT", conflicts_with = "payload_file")]
    payload: Option<String>,
    /// Like --payload, but read the payload from this file
    #[arg(long, value_name = "FILE")]
    payload_file: Option<PathBuf>,
    #[command(flatten)]
    pub(super) change: ChangeArgs,
}

impl ReplayArgs {
    pub(super) fn options(&self) -> Result<Replay> {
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
            rate_per_second: self.rate,
            start_at: self.start_at,
            payload: payload.map(Into::into),
        })
    }
}
