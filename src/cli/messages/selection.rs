//! The flags that select messages, and those that every change has.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use clap::builder::NonEmptyStringValueParser as NonEmpty;

use crate::envelope::Key;
use crate::operations::{
    Pace, Position, Reference, Selector, Standing, parse_reason, parse_state, parse_time,
};
use crate::policy::Rate;
use crate::time::Time;

/// The one selector in which parked and waiting messages differ.
pub(super) trait StandingFlag: clap::Args {
    fn value(self) -> Option<Standing>;
}

#[derive(clap::Args)]
pub(super) struct ByReason {
    /// Select by reason: exhausted, permanent, deadline, cancelled, dead_letter, unreadable, host or
    /// encoding
    #[expect(clippy::doc_markdown, reason = "this is help text")]
    #[arg(long, value_parser = parse_reason)]
    reason: Option<Standing>,
}

impl StandingFlag for ByReason {
    fn value(self) -> Option<Standing> {
        self.reason
    }
}

#[derive(clap::Args)]
pub(super) struct ByState {
    /// Select by state: retrying or held
    #[arg(long, value_parser = parse_state)]
    state: Option<Standing>,
}

impl StandingFlag for ByState {
    fn value(self) -> Option<Standing> {
        self.state
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Selectors")]
pub(super) struct Selection<F: StandingFlag> {
    /// Select messages with these ids, separated by spaces
    #[arg(value_name = "ID", value_parser = NonEmpty::new())]
    id_arguments: Vec<String>,
    /// Select messages with these ids, separated by commas
    #[arg(long, visible_alias = "id", value_delimiter = ',', value_parser = NonEmpty::new())]
    ids: Option<Vec<String>>,
    /// Select exactly the stored messages with these refs, from `list` or `show`
    #[arg(long, visible_alias = "ref", value_delimiter = ',')]
    refs: Option<Vec<Reference>>,
    #[command(flatten)]
    standing: F,
    /// Select by failure kind, as shown by `groups`
    #[arg(long, value_parser = NonEmpty::new())]
    kind: Option<String>,
    /// Select by key, as shown by `list` and `requeue keys`
    #[arg(long, allow_negative_numbers = true)]
    key: Option<Key>,
    /// Select messages whose payload contains exactly this text
    #[arg(long, value_name = "TEXT", value_parser = NonEmpty::new())]
    contains: Option<String>,
    /// Select messages whose id is this text, or whose payload has it in any letter case, escaping or
    /// encoding
    #[arg(long, value_name = "TEXT", value_parser = NonEmpty::new())]
    search: Option<String>,
    /// Select messages that were parked, or began to wait, at or after this time:
    /// 2026-12-21T03:00:00Z, a date, or a time ago such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Time>,
    /// Select messages that were parked, or began to wait, at or before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Time>,
    /// Select at most this many messages. In a poison queue, each run may select different ones
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
    /// Continue from the cursor that an earlier command returned (tables only)
    #[arg(long)]
    cursor: Option<Position>,
    /// Select every message. A command that changes messages requires this or another selector
    #[arg(long)]
    all: bool,
}

impl<F: StandingFlag> From<Selection<F>> for Selector {
    fn from(
        Selection {
            id_arguments,
            ids,
            refs,
            standing,
            kind,
            key,
            contains,
            search,
            since,
            until,
            limit,
            cursor,
            all,
        }: Selection<F>,
    ) -> Self {
        let ids: BTreeSet<_> = ids.into_iter().flatten().chain(id_arguments).collect();
        Self {
            ids: (!ids.is_empty()).then_some(ids),
            refs: refs.map(FromIterator::from_iter),
            standing: standing.value(),
            kind,
            key,
            contains,
            search: search.map(Into::into),
            since,
            until,
            limit: limit.map(usize::from),
            cursor,
            all,
        }
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("message").required(true))]
pub(super) struct ShowArgs {
    /// The message's id. Every message that has it is shown
    #[arg(group = "message", value_parser = NonEmpty::new())]
    pub(super) id: Option<String>,
    /// The same as the argument
    #[arg(long = "id", alias = "ids", value_name = "ID", group = "message", value_parser = NonEmpty::new())]
    pub(super) id_flag: Option<String>,
    /// The ref of one stored message, in place of an id
    #[arg(long = "ref", alias = "refs", value_name = "REF", group = "message")]
    pub(super) reference: Option<Reference>,
    /// Show the payload's bytes in hex
    #[arg(long)]
    pub(super) hex: bool,
}

#[derive(clap::Args)]
pub(super) struct ChangeArgs<F: StandingFlag> {
    /// Count the messages without changing anything
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Do not ask for confirmation
    #[arg(long, short)]
    pub(super) yes: bool,
    #[command(flatten)]
    pub(super) selection: Selection<F>,
}

#[derive(clap::Args)]
pub(super) struct PaceArgs {
    /// Make this many messages per second visible on the queue. The command does not wait for them
    #[arg(long, visible_alias = "rate-per-second", value_name = "N", value_parser = Rate::parse_per_second)]
    rate: Option<Rate>,
    /// When the first message becomes visible. Use the end time of an earlier command with --rate
    #[arg(long, value_name = "TIME")]
    start_at: Option<Time>,
}

impl From<&PaceArgs> for Pace {
    fn from(args: &PaceArgs) -> Self {
        Self {
            rate: args.rate,
            start_at: args.start_at,
        }
    }
}
