//! The flags of `requeue poison`.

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
    /// Print the JSON that the HTTP route gives
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// An earlier name of the function's queue, whose parked messages and blobs are to be taken as its own
    #[arg(long, global = true, value_name = "QUEUE", value_parser = queue_name)]
    pub(super) former_queue: Option<QueueName>,
    #[command(subcommand)]
    pub(super) verb: Verb,
}

fn queue_name(text: &str) -> Result<QueueName, String> {
    text.parse().map_err(|expected| format!("write {expected}"))
}

#[derive(clap::Subcommand)]
pub(super) enum Verb {
    /// List parked messages: 1,000 of them, unless --limit says otherwise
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
    /// Put parked messages back on their queue, on a fresh schedule
    #[command(after_help = "Example:\n  requeue poison replay --kind http_503 --rate 20")]
    Replay(ReplayArgs),
    /// Delete parked messages for good
    #[command(
        after_help = "Example:\n  requeue poison discard --reason permanent --export refused.jsonl"
    )]
    Discard {
        /// Append each message to this file, as `export` writes it, before deleting it
        #[arg(long, value_name = "FILE")]
        export: Option<PathBuf>,
        #[command(flatten)]
        change: Change,
    },
    /// Write parked messages, with whole payloads, to standard output
    #[command(after_help = "Example:\n  requeue poison export --format csv > parked.csv")]
    Export {
        #[command(flatten)]
        selection: Selection,
        #[arg(long, value_enum, default_value = "jsonl")]
        format: Format,
    },
    /// Rescue what the Functions host has poisoned, before it expires
    #[command(after_help = "Example:\n  requeue poison sweep --json")]
    Sweep,
    /// Serve the console on this machine
    #[command(after_help = "Example:\n  requeue poison console --port 7072")]
    Console {
        /// The port on 127.0.0.1 [default: any free one]
        #[arg(long, default_value_t = 0, hide_default_value = true)]
        port: u16,
    },
}

#[derive(clap::Args)]
#[command(next_help_heading = "Selectors")]
pub(super) struct Selection {
    /// These ids, with commas between them
    #[arg(long, visible_alias = "id", value_delimiter = ',', value_parser = NonEmpty::new())]
    ids: Option<Vec<String>>,
    /// Parked as exhausted, permanent, deadline, unreadable, host or encoding
    #[arg(long, value_parser = parse_reason)]
    reason: Option<Reason>,
    /// With this kind of failure, as `groups` shows it
    #[arg(long, value_parser = NonEmpty::new())]
    kind: Option<String>,
    /// With this text in the payload
    #[arg(long, value_name = "TEXT", value_parser = NonEmpty::new())]
    contains: Option<String>,
    /// Parked at or after this: 2026-12-21T03:00:00Z, a date, or a time ago such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Time>,
    /// Parked at or before this
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Time>,
    /// At most this many. From a poison queue, they may be other ones each time
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
    /// In a table, go on from where an earlier answer stopped
    #[arg(long)]
    cursor: Option<Position>,
    /// Every message. A replay or discard needs this or another selector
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
pub(super) struct Change {
    /// Count the messages, and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Do not ask first
    #[arg(long, short)]
    pub(super) yes: bool,
    #[command(flatten)]
    pub(super) selection: Selection,
}

#[derive(clap::Args)]
pub(super) struct ReplayArgs {
    /// Let this many messages a second appear on the queue. The command does not wait for them
    #[arg(long, visible_alias = "rate-per-second", value_name = "N", value_parser = parse_rate)]
    rate: Option<f64>,
    /// When the first one appears: the time that an earlier replay with --rate ended on
    #[arg(long, value_name = "TIME")]
    start_at: Option<Time>,
    /// Replay one message, named by --ids, with this payload instead of its own
    #[arg(long, value_name = "TEXT", conflicts_with = "payload_file")]
    payload: Option<String>,
    /// Like --payload, with this file's bytes
    #[arg(long, value_name = "FILE")]
    payload_file: Option<PathBuf>,
    #[command(flatten)]
    pub(super) change: Change,
}

impl ReplayArgs {
    pub(super) fn options(&self) -> Result<Replay> {
        let read = |file: &PathBuf| {
            std::fs::read(file).with_context(|| format!("could not read {}", file.display()))
        };
        let payload = self
            .payload_file
            .as_ref()
            .map(read)
            .transpose()?
            .or_else(|| self.payload.clone().map(String::into_bytes));
        Ok(Replay {
            dry_run: self.change.dry_run,
            rate_per_second: self.rate,
            start_at: self.start_at,
            payload: payload.map(Into::into),
        })
    }
}
