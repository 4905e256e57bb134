//! `requeue waiting`.

use anyhow::Result;

use super::Session;
use super::change::Summary;
use super::selection::{ByState, ChangeArgs, PaceArgs, Selection, ShowArgs};
use crate::config::Config;
use crate::operations::{Pace, View};
use crate::startup::Factory;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The queue function, if the app has several
    #[arg(long, short, global = true)]
    function: Option<String>,
    /// Print the same JSON as the HTTP route
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List retrying and held messages (at most 1,000, unless --limit is set)
    #[command(after_help = "Example:\n  requeue waiting list --state retrying --kind http_503")]
    List(Selection<ByState>),
    /// Count waiting messages by state and cause
    #[command(after_help = "Example:\n  requeue waiting groups")]
    Groups(Selection<ByState>),
    /// Show one message's payload, its attempts so far, and when it is due
    #[command(after_help = "Example:\n  requeue waiting show 2a45cd53-c632-44d6-bd61-516955d0864f")]
    Show(ShowArgs),
    /// Make retries due now, with the attempt number that they have
    #[command(after_help = "Example:\n  requeue waiting retry --kind http_503 --rate 20")]
    Retry {
        #[command(flatten)]
        pace: PaceArgs,
        #[command(flatten)]
        change: ChangeArgs<ByState>,
    },
    /// Cancel messages: park them, so that they do not run unless they are replayed
    #[command(
        visible_alias = "cancel",
        after_help = "Example:\n  requeue waiting park --id 2a45cd53-c632-44d6-bd61-516955d0864f"
    )]
    Park(ChangeArgs<ByState>),
}

const RETRY: Summary = Summary {
    question: "Retry",
    verb: "retry",
    past_tense: "Retried",
    why_skipped: "(held, or not waiting). Only `requeue resume` or a probe releases a held message.",
};

const PARK: Summary = Summary {
    question: "Cancel and park",
    verb: "park",
    past_tense: "Parked",
    why_skipped: "that may still run, or may have run. To catch a message that is running or retries \
                  quickly, run `requeue pause` first.",
};

impl Args {
    pub(in crate::cli) async fn run(self, config: &Config) -> Result<()> {
        crate::logging::init(std::io::stderr, None);
        let function = config.choose(self.function.as_deref())?;
        let messages = Factory::with_long_timeouts(config).messages(function)?;
        let session = Session::new(messages, View::Waiting, self.json)?;
        let messages = &session.messages;
        match self.command {
            Command::List(selection) => session.list(&selection.into()).await,
            Command::Groups(selection) => session.groups(&selection.into()).await,
            Command::Show(show) => session.show(show).await,
            Command::Retry { pace, change } => {
                let pace = Pace::from(&pace);
                session
                    .change(change, RETRY, async |selector, dry_run, context| {
                        Ok(messages.retry(selector, pace, dry_run, context).await?)
                    })
                    .await
            }
            Command::Park(change) => {
                session
                    .change(change, PARK, async |selector, dry_run, context| {
                        Ok(messages.cancel(selector, dry_run, context).await?)
                    })
                    .await
            }
        }
    }
}
