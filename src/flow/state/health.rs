//! Whether the state table works, as one process sees it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::flow::timer::Timer;
use crate::logging::{self, LogValue};
use crate::storage::StorageError;
use crate::system::System;

/// How long the table is left alone after a failure.
const BACKOFF: Duration = Duration::from_secs(5);

/// How long after a failed write the table is presumed to work again, if it can be read.
const WRITE_FAILURE_MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq)]
pub(in crate::flow) enum Access {
    Read,
    Write,
}

pub(super) struct Health {
    function: Arc<str>,
    system: System,
    outage: Mutex<Option<Outage>>,
}

/// The latest failure, until the table works again.
#[derive(Clone, Copy)]
struct Outage {
    backoff: Timer,
    /// Runs while a successful read does not end the outage, because it was a write that failed.
    failed_write: Option<Timer>,
}

impl Health {
    pub(super) fn new(function: Arc<str>, system: System) -> Self {
        Self {
            function,
            system,
            outage: Mutex::default(),
        }
    }

    /// Returns whether the table has failed, and has not worked since.
    pub(super) fn is_failing(&self) -> bool {
        self.outage.lock().is_some()
    }

    /// Returns whether the table has failed so recently that it should not be called. A failed
    /// write does not stop reads, which have to notice a pause.
    pub(super) fn is_backing_off(&self, access: Access) -> bool {
        self.outage.lock().is_some_and(|outage| {
            let applies = access == Access::Write || outage.failed_write.is_none();
            applies && outage.backoff.is_running(&self.system)
        })
    }

    /// Records a failure, and alerts unless the table was already failing.
    pub(super) fn record_failure(&self, access: Access, error: &StorageError) {
        let outage = Outage {
            backoff: Timer::start(&self.system, BACKOFF),
            failed_write: (access == Access::Write)
                .then(|| Timer::start(&self.system, WRITE_FAILURE_MEMORY)),
        };
        if self.outage.lock().replace(outage).is_none() {
            logging::alert(&format!(
                "state table failed function={} error={}",
                LogValue(&self.function),
                LogValue(&error.to_string())
            ));
        }
    }

    pub(super) fn record_success(&self, access: Access) {
        let has_ended = |outage: &mut Outage| {
            let is_recent = |timer: Timer| timer.is_running(&self.system);
            access == Access::Write || !outage.failed_write.is_some_and(is_recent)
        };
        if self.outage.lock().take_if(has_ended).is_some() {
            let function = LogValue(&self.function);
            tracing::info!("state table works again function={function}");
        }
    }
}
