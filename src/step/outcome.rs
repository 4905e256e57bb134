//! How a step succeeds.

use std::time::Duration;

use serde::Serialize;

use super::Failure;
use crate::envelope::MAX_CHECKPOINT;

/// An attempt that did not fail: the message is done, or comes back for more.
///
/// A step that needs neither an output nor a snooze returns `Ok(())`.
#[derive(Clone, Debug)]
pub struct Outcome(pub(crate) Progress);

#[derive(Clone, Debug)]
pub(crate) enum Progress {
    /// `cut` says that the output is only the start of a longer one.
    Done { output: Option<Vec<u8>>, cut: bool },
    Snoozed {
        delay: Duration,
        checkpoint: Option<String>,
    },
}

impl Outcome {
    /// The most bytes of JSON in a checkpoint: 8 KiB.
    pub const MAX_CHECKPOINT: usize = MAX_CHECKPOINT;

    /// The message is done.
    #[must_use]
    pub fn done() -> Self {
        Self(Progress::Done {
            output: None,
            cut: false,
        })
    }

    /// The message is done, and `output` goes to the function's `resultQueue`, if it has one.
    #[must_use]
    pub fn done_with(output: impl Into<Vec<u8>>) -> Self {
        Self(Progress::Done {
            output: Some(output.into()),
            cut: false,
        })
    }

    /// The message comes back after `delay`, at least a second, and uses no attempt. It keeps any
    /// checkpoint that it has. `giveUpAfter` still applies.
    #[must_use]
    pub fn snooze(delay: Duration) -> Self {
        Self(Progress::Snoozed {
            delay,
            checkpoint: None,
        })
    }

    /// Like [`Self::snooze`], and later runs get `checkpoint` from [`Job::checkpoint`](crate::Job::checkpoint).
    ///
    /// # Errors
    ///
    /// A permanent failure, of kind `checkpoint_too_large` if its JSON is over
    /// [`Self::MAX_CHECKPOINT`], or `invalid_checkpoint` if it cannot be written as JSON.
    pub fn snooze_with(delay: Duration, checkpoint: &impl Serialize) -> Result<Self, Failure> {
        let json = serde_json::to_string(checkpoint)
            .map_err(|error| Failure::permanent("invalid_checkpoint", error))?;
        if json.len() > MAX_CHECKPOINT {
            let message = format!(
                "the checkpoint is {} bytes of JSON, and the limit is {MAX_CHECKPOINT}; store the data elsewhere and save its key",
                json.len()
            );
            return Err(Failure::permanent("checkpoint_too_large", message));
        }
        Ok(Self(Progress::Snoozed {
            delay,
            checkpoint: Some(json),
        }))
    }
}

impl From<()> for Outcome {
    fn from((): ()) -> Self {
        Self::done()
    }
}
