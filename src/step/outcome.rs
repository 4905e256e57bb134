//! The result of a step that did not fail.

use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use super::Failure;
use crate::envelope::MAX_CHECKPOINT;
use crate::logging::LogValue;

/// The name of the output binding that receives a function's return value.
pub(crate) const RETURN: &str = "$return";

/// The kind of the failure for an output that its binding cannot write unchanged.
pub(crate) const INVALID_OUTPUT: &str = "invalid_output";

/// The result of an attempt that did not fail: the message is either done or snoozed.
///
/// A step that has no output and never snoozes can return `Ok(())` instead.
///
/// ```
/// use std::time::Duration;
/// use requeue::{Failure, Job, Outcome};
///
/// async fn wait_for_report(job: Job) -> Result<Outcome, Failure> {
///     if std::fs::exists(format!("/mnt/reports/{}", job.json::<u64>()?))? {
///         Ok(Outcome::done())
///     } else {
///         Ok(Outcome::snooze(Duration::from_secs(60)))
///     }
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Outcome(pub(crate) Progress);

#[derive(Clone, Debug)]
pub(crate) enum Progress {
    Done(Outputs),
    Snoozed {
        delay: Duration,
        checkpoint: Option<String>,
    },
}

/// What a step produced for a message that is done.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Outputs {
    /// The value for the result queue and the `$return` binding.
    pub(crate) returned: Option<Bytes>,
    /// Whether `returned` is only the start of an HTTP response's body.
    pub(crate) is_truncated: bool,
    /// The values for output bindings, each with the binding's name.
    pub(crate) named: Vec<(String, Bytes)>,
}

impl Outputs {
    /// Returns every value that the step set for a binding. Binding names ignore case.
    pub(crate) fn values(&self, binding: &str) -> impl Iterator<Item = &Bytes> {
        let returned = self.returned.as_ref().filter(|_| binding == RETURN);
        let named = self
            .named
            .iter()
            .filter(|(name, _)| name.eq_ignore_ascii_case(binding));
        named.map(|(_, value)| value).chain(returned)
    }
}

impl Outcome {
    /// The most bytes of JSON in a checkpoint: 8 KiB.
    ///
    /// ```
    /// assert_eq!(requeue::Outcome::MAX_CHECKPOINT, 8 * 1024);
    /// ```
    pub const MAX_CHECKPOINT: usize = MAX_CHECKPOINT;

    /// Marks the message as done.
    ///
    /// ```
    /// # use requeue::{Failure, Job, Outcome};
    /// async fn ignore(_: Job) -> Result<Outcome, Failure> {
    ///     Ok(Outcome::done())
    /// }
    /// ```
    #[must_use]
    pub fn done() -> Self {
        Self(Progress::Done(Outputs::default()))
    }

    /// Marks the message as done. `output` goes to the function's `$return` binding and to its
    /// `resultQueue`, if it has them.
    ///
    /// ```
    /// # use requeue::{Failure, Job, Outcome};
    /// async fn shout(job: Job) -> Result<Outcome, Failure> {
    ///     Ok(Outcome::done_with(job.text()?.to_uppercase()))
    /// }
    /// ```
    #[must_use]
    pub fn done_with(output: impl Into<Vec<u8>>) -> Self {
        Self(Progress::Done(Outputs {
            returned: Some(output.into().into()),
            ..Outputs::default()
        }))
    }

    /// Sets the value of the output binding that has the name `binding` in function.json. A queue
    /// or blob binding receives exactly these bytes.
    ///
    /// Outputs are written only when the message is done, so on a snooze this only logs a warning.
    /// The message is parked with the kind `invalid_output` if the function has no such binding, if
    /// a binding is set twice, or if the binding cannot hold the value.
    ///
    /// `requeue work` discards outputs without checking them, so test them with
    /// [`Harness::from_app`](crate::testing::Harness::from_app).
    ///
    /// ```
    /// # use requeue::{Failure, Job, Outcome};
    /// async fn archive(job: Job) -> Result<Outcome, Failure> {
    ///     Ok(Outcome::done()
    ///         .with_output("archiveBlob", job.bytes())
    ///         .with_output("archivedIds", job.id()))
    /// }
    /// ```
    #[must_use]
    pub fn with_output(mut self, binding: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        let binding = binding.into();
        match &mut self.0 {
            Progress::Done(outputs) => outputs.named.push((binding, value.into().into())),
            Progress::Snoozed { .. } => tracing::warn!(
                "the output {} is dropped, because the step snoozed; set it on Outcome::done(), or \
                 send it with a Producer",
                LogValue(&binding)
            ),
        }
        self
    }

    /// Runs the step again after `delay`, or at least one second, without using an attempt. The
    /// message keeps its checkpoint, if it has one. `giveUpAfter` still applies.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let in_an_hour = requeue::Outcome::snooze(Duration::from_secs(3600));
    /// ```
    #[must_use]
    pub fn snooze(delay: Duration) -> Self {
        Self(Progress::Snoozed {
            delay,
            checkpoint: None,
        })
    }

    /// Snoozes the message, and saves a checkpoint that later runs read with
    /// [`Job::checkpoint`](crate::Job::checkpoint).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use requeue::{Failure, Job, Outcome};
    /// async fn import_pages(job: Job) -> Result<Outcome, Failure> {
    ///     let page: u32 = job.checkpoint()?.unwrap_or(1);
    ///     if page == 10 {
    ///         return Ok(Outcome::done());
    ///     }
    ///     Outcome::snooze_with(Duration::from_secs(1), &(page + 1))
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// Returns a permanent failure. Its kind is `checkpoint_too_large` if the JSON is larger than
    /// [`Self::MAX_CHECKPOINT`], or `invalid_checkpoint` if the value cannot be serialized.
    pub fn snooze_with(delay: Duration, checkpoint: &impl Serialize) -> Result<Self, Failure> {
        let json = serde_json::to_string(checkpoint)
            .map_err(|error| Failure::permanent("invalid_checkpoint", error))?;
        Self::snooze_with_json(delay, json)
    }

    pub(super) fn snooze_with_json(delay: Duration, json: String) -> Result<Self, Failure> {
        if json.len() > MAX_CHECKPOINT {
            let message = format!(
                "the checkpoint is {} bytes of JSON, and the limit is {MAX_CHECKPOINT}; \
                 store the data elsewhere and save its key",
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
