//! Rescues what the host has poisoned, before it expires.

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Serialize;

use super::walk::{Action, Found, Tally, Verdict};
use super::{Entry, Error, Poison, Run, Selector};
use crate::config::PoisonStore;
use crate::depot::Depot;
use crate::logging::{self, Field};
use crate::storage::StorageError;
use crate::support::text::counted;

/// After this many, the fault is Storage's and no one message's.
const MAX_FAILURES: usize = 100;

#[derive(Debug, Serialize)]
pub(crate) struct Swept {
    pub(crate) swept: usize,
    pub(crate) complete: bool,
}

impl Poison {
    /// Rewrites the host's messages as parked envelopes in the store, under the id and reason
    /// that they are listed with. Into a table, it moves the whole poison queue.
    pub(crate) async fn sweep(&self, run: &Run) -> Result<Swept, Error> {
        let sweep = Sweep { depot: &self.depot, failures: Mutex::default() };
        let Tally { done, complete, .. } = self.walk_queues(&Selector::default(), &sweep, run).await?;
        match sweep.failures.into_inner().pop() {
            Some(cause) => Err(Error::Partway { done: counted(done, "message"), cause }),
            None => Ok(Swept { swept: done, complete }),
        }
    }

    /// A sweep that nobody is watching. It logs how it went, and gives that line.
    pub(crate) async fn sweep_unattended(&self, run: &Run) -> Result<String, String> {
        let function = Field(&self.function);
        match self.sweep(run).await {
            Ok(Swept { swept, complete }) => {
                let line = format!("swept function={function} messages={swept} complete={complete}");
                if complete {
                    tracing::info!("{line}");
                } else {
                    logging::warning(&line);
                }
                Ok(line)
            }
            Err(error) => {
                let line = format!("sweep failed function={function} error={}", Field(&error.to_string()));
                logging::alert(&line);
                Err(line)
            }
        }
    }
}

struct Sweep<'a> {
    depot: &'a Depot,
    failures: Mutex<Vec<StorageError>>,
}

#[async_trait]
impl Action for Sweep<'_> {
    fn may_remove(&self, entry: &Entry) -> bool {
        !entry.is_settled || matches!(self.depot.queues.store, PoisonStore::Table(_))
    }

    fn ignores(&self, entry: &Entry) -> bool {
        !self.may_remove(entry)
    }

    async fn apply(&self, Found { entry, key }: &Found) -> Result<Verdict, Error> {
        let Err(cause) = self.depot.park(&entry.envelope, entry.parked_at, key).await else {
            return Ok(Verdict::Moved);
        };
        // One message that cannot be stored must not leave those behind it to expire.
        let mut failures = self.failures.lock();
        failures.push(cause);
        Ok(if failures.len() < MAX_FAILURES { Verdict::Skip } else { Verdict::Stop })
    }
}
