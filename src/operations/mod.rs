//! What operators do with a function's messages: see its [`status`], list, replay and discard the
//! [`parked`] ones, list, retry and cancel those that are [`waiting`], and [`find`] any of them.
//!
//! The command line and the console are thin entry points to the operations on
//! [`FunctionMessages`]. Each operation applies an action to the messages that a [`scan`] finds.

mod attempts;
mod changed;
mod entry;
mod find;
mod groups;
mod list;
mod listed;
mod pace;
mod parked;
mod reference;
mod scan;
mod search;
mod selector;
mod status;
mod waiting;

use std::io;

pub(crate) use self::attempts::Attempt;
pub(crate) use self::changed::Changed;
use self::changed::{Done, Ended};
pub(crate) use self::entry::{Entry, Standing, Waiting};
pub(crate) use self::find::{Found, NotSearched};
pub(crate) use self::groups::Groups;
pub(crate) use self::list::{Listing, MAX_RESPONSE_BYTES};
pub(crate) use self::listed::{Listed, MessageBody, MessageProperties};
pub(crate) use self::pace::Pace;
pub(crate) use self::parked::{Discard, Replay};
pub(crate) use self::reference::Reference;
use self::scan::{Action, Run, Summary};
pub(crate) use self::scan::{Counts, Coverage, Position, ScanContext};
pub(crate) use self::selector::{Selector, View, parse_reason, parse_state, parse_time};
pub(crate) use self::status::{FunctionStatus, Statuses};
use crate::engine::{EngineOptions, Intake};
use crate::flow::Control;
use crate::messages::MessageStore;
use crate::policy::Policy;
use crate::storage::StorageError;
use crate::system::System;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The request is invalid, and nothing was changed.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// Some messages were changed, or may have been, before this error.
    #[error("{}: {cause}", changed.advice())]
    Partial {
        changed: Box<Changed>,
        cause: Box<Error>,
    },
    #[error(transparent)]
    Output(#[from] io::Error),
}

/// One function's parked and waiting messages.
pub(crate) struct FunctionMessages {
    pub(crate) function: String,
    store: MessageStore,
    intake: Intake,
    policy: Policy,
    system: System,
    /// `None` if the function has no state table.
    control: Option<Control>,
    /// Scans of a queue hide messages from each other, so a process runs only one at a time.
    scan_lock: tokio::sync::Mutex<()>,
}

impl FunctionMessages {
    pub(crate) fn new(options: &EngineOptions, store: MessageStore, system: System) -> Self {
        Self {
            function: options.function.to_string(),
            intake: options.intake.clone(),
            policy: options.policy.clone(),
            control: Control::new(&options.function, &options.policy, &store, &system),
            store,
            system,
            scan_lock: tokio::sync::Mutex::default(),
        }
    }

    /// Applies `action` to the selected messages, and accounts for each one that was named but is
    /// not there.
    async fn apply(
        &self,
        view: View,
        selector: &Selector,
        action: &dyn Action,
        context: &ScanContext,
    ) -> Ended {
        let run = Run {
            store: &self.store,
            intake: &self.intake,
            selector,
            action,
            context,
        };
        let mut summary = Summary::default();
        summary.position.clone_from(&selector.cursor);
        let result = match (selector.require_refs_of(view), view) {
            (Err(error), _) => Err(error),
            (Ok(()), View::Parked) => self.scan_parked(run, &mut summary).await,
            (Ok(()), View::Waiting) => self.scan_waiting(run, &mut summary).await,
        };
        if result.is_err() {
            summary.coverage.stop_early();
        }
        let missing = summary.missing_refs(selector).len();
        match view {
            View::Parked => summary.counts.unavailable += missing,
            // Such a message may be running, or have too short a delay to be in the index.
            View::Waiting => {
                summary.counts.skipped += missing + summary.missing_ids(selector).len();
            }
        }
        Ended { summary, result }
    }
}
