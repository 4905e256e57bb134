//! Rescues what the host has poisoned, before it expires.

use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Serialize;

use super::scan::{Action, ScanSummary, Scanned, Verdict};
use super::{Coverage, Entry, Error, ParkedMessages, ScanContext, Selector};
use crate::logging::{LogLine, LogValue};
use crate::storage::{Result, StorageError};
use crate::store::MessageStore;
use crate::util::text::counted;

/// After this many, the fault is Storage's and no one message's.
const MAX_FAILURES: usize = 100;

const OUT_OF_TIME: &str = "it ran out of time, and what it did not reach can expire; run `requeue poison sweep`, which has no time limit, \
                           and set poison.table or empty the poison queue";

#[derive(Debug, Serialize)]
pub(crate) struct Swept {
    pub(crate) swept: usize,
    #[serde(flatten)]
    pub(crate) coverage: Coverage,
}

impl ParkedMessages {
    /// Rewrites the host's messages as parked envelopes in the store, under the id and reason
    /// that they are listed with. Into a table, it moves the whole poison queue.
    ///
    /// A sweep that runs out of time leaves the next one a head start: a queue gives messages in the
    /// order that they became visible, so those which this sweep hid and passed are then at the back.
    pub(crate) async fn sweep(&self, context: &ScanContext) -> Result<Swept, Error> {
        let sweep = Sweep {
            store: &self.store,
            failures: Mutex::default(),
        };
        let ScanSummary { done, coverage, .. } = self
            .scan_queues(&Selector::default(), &sweep, context)
            .await?;
        match sweep.failures.into_inner().pop() {
            Some(cause) => Err(Error::Partway {
                done: counted(done, "message"),
                cause,
            }),
            None => Ok(Swept {
                swept: done,
                coverage,
            }),
        }
    }

    /// A sweep that nobody is watching. It gives an alert if the sweep has to be run again.
    pub(crate) async fn sweep_unattended(&self, context: &ScanContext) -> LogLine {
        let function = LogValue(&self.function);
        match self.sweep(context).await {
            Ok(Swept { swept, coverage })
                if coverage.stopped_early && context.time_left().is_some() =>
            {
                LogLine::Alert(format!(
                    "sweep failed function={function} messages={swept} error={}",
                    LogValue(OUT_OF_TIME)
                ))
            }
            Ok(Swept {
                swept,
                coverage: Coverage { complete, .. },
            }) => {
                let line =
                    format!("swept function={function} messages={swept} complete={complete}");
                if complete {
                    LogLine::Info(line)
                } else {
                    LogLine::Warning(line)
                }
            }
            Err(error) => LogLine::Alert(format!(
                "sweep failed function={function} error={}",
                LogValue(&error.to_string())
            )),
        }
    }
}

struct Sweep<'a> {
    store: &'a MessageStore,
    failures: Mutex<Vec<StorageError>>,
}

impl Sweep<'_> {
    /// Stores the message so that it never expires.
    async fn rewrite(&self, Scanned { entry, key, queued }: &Scanned<'_>) -> Result<()> {
        match queued
            .as_ref()
            .filter(|_| entry.other_queue(self.store.queues()).is_some())
        {
            // Its own app may have another encoding or store, so its text and its queue stay the same.
            Some((queue, text)) => queue.send(text, Duration::ZERO).await,
            None => self.store.park(&entry.envelope, entry.parked_at, key).await,
        }
    }
}

#[async_trait]
impl Action for Sweep<'_> {
    fn may_remove(&self, entry: &Entry) -> bool {
        let queues = self.store.queues();
        if entry.other_queue(queues).is_some() {
            return entry.expires_at.is_some();
        }
        !entry.is_settled || queues.poison_table.is_some()
    }

    fn ignores(&self, entry: &Entry) -> bool {
        !self.may_remove(entry)
    }

    /// No other app may be there to rescue it, as after a queue has been renamed.
    fn takes_from_other_queue(&self, entry: &Entry) -> bool {
        self.may_remove(entry)
    }

    async fn apply(&self, found: &Scanned<'_>) -> Result<Verdict, Error> {
        let Err(cause) = self.rewrite(found).await else {
            return Ok(Verdict::Moved);
        };
        // One message that cannot be stored must not leave those behind it to expire.
        let mut failures = self.failures.lock();
        failures.push(cause);
        Ok(if failures.len() < MAX_FAILURES {
            Verdict::Skip
        } else {
            Verdict::Stop
        })
    }
}
