//! Tests a step through a message's whole life, with the real engine, in-memory storage and
//! virtual time.
//!
//! ```
//! use std::time::Duration;
//! use requeue::testing::{End, Harness};
//! use requeue::{Failure, Job, Reason};
//!
//! async fn always_down(_: Job) -> Result<(), Failure> {
//!     Err(Failure::retry("http_503", "the API is down"))
//! }
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! let policy = r#"{"retry": {"schedule": ["5m", "4h", "16h"], "jitter": 0}}"#;
//! let life = Harness::with_options(always_down, policy)?.deliver("order 17").await?;
//!
//! assert_eq!(life.end(), End::Parked(Reason::Exhausted));
//! assert_eq!(life.attempts(), 4);
//! assert_eq!(life.delays().last(), Some(&Duration::from_secs(16 * 3600)));
//! # Ok(()) }
//! ```
//!
//! Delays are skipped, so the example finishes immediately. The step itself runs on Tokio's clock,
//! and can call a real server. To also skip its sleeps and its timeout, use
//! `#[tokio::test(start_paused = true)]`.

use std::collections::VecDeque;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::check;
use crate::config::{Config, Files, QueueFunction, Settings};
use crate::engine::{Delivery, Disposition, Engine, EngineOptions, Report, Requeued, Source};
use crate::envelope::{Properties, Reason};
use crate::startup::{self, engine_options, store_on};
use crate::step::{Failure, Job, Outcome, Outputs, Step};
use crate::storage::memory::Memory;
use crate::system::System;
use crate::time::{self, Time};

const FUNCTION: &str = "ProcessQueue";

/// One queue function and its step. The jitter has a fixed seed, so tests are repeatable.
///
/// ```
/// use requeue::Job;
/// use requeue::testing::{End, Harness};
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let mut harness = Harness::with_options(async |_: Job| Ok(()), "{}")?;
/// assert_eq!(harness.deliver("order 17").await?.end(), End::Done);
/// # Ok(()) }
/// ```
pub struct Harness {
    engine: Engine,
    memory: Arc<Memory>,
    system: System,
    /// How far the virtual clock is ahead of Tokio's.
    skipped: Arc<Mutex<Duration>>,
}

/// What happened to one message, from [`Harness::deliver`].
///
/// ```
/// # use requeue::testing::{End, Life};
/// fn assert_succeeded_first_time(life: &Life) {
///     assert_eq!((life.end(), life.attempts()), (End::Done, 1));
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Life {
    id: String,
    end: End,
    attempts: u32,
    delays: Vec<Duration>,
    failures: Vec<String>,
    elapsed: Duration,
    outputs: Outputs,
}

/// Whether a message was done or parked.
///
/// ```
/// # use requeue::testing::{End, Life};
/// fn was_parked(life: &Life) -> bool {
///     matches!(life.end(), End::Parked(_))
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    /// The step succeeded.
    Done,
    /// The message is in the poison store.
    Parked(Reason),
}

impl Harness {
    /// Creates a harness for a function named `ProcessQueue`. `options` has the function's keys as
    /// they are written in host.json, or is `"{}"` for the defaults. Any named output is accepted.
    ///
    /// ```
    /// # use requeue::{Job, testing::Harness};
    /// let harness = Harness::with_options(async |_: Job| Ok(()), r#"{"timeout": "5s"}"#)?;
    /// # anyhow::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the options are invalid.
    pub fn with_options<F, Fut, T>(step: F, options: &str) -> anyhow::Result<Self>
    where
        F: Fn(Job) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, Failure>> + Send + 'static,
        T: Into<Outcome>,
    {
        let files = Files::single(FUNCTION, "orders", "functionTimeout: '-1',", options);
        let config = check::load(&files, Settings::default())?;
        let function = config.choose(Some(FUNCTION))?;
        let options = EngineOptions {
            output_bindings: None,
            ..engine_options(&config, function)
        };
        Ok(Self::new(Step::new(step), options, &config, function))
    }

    /// Creates a harness with the retry policy and the output bindings that `function` has in the
    /// function app in the folder `root`.
    ///
    /// ```
    /// # use requeue::{Job, testing::Harness};
    /// let harness = Harness::from_app(async |_: Job| Ok(()), ".", "ProcessQueue")?;
    /// # anyhow::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the app's configuration is invalid, or if it has no such queue function.
    pub fn from_app<F, Fut, T>(
        step: F,
        root: impl AsRef<Path>,
        function: &str,
    ) -> anyhow::Result<Self>
    where
        F: Fn(Job) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, Failure>> + Send + 'static,
        T: Into<Outcome>,
    {
        let config = startup::load_config(root.as_ref())?;
        let function = config.choose(Some(function))?;
        let options = engine_options(&config, function);
        Ok(Self::new(Step::new(step), options, &config, function))
    }

    fn new(step: Step, options: EngineOptions, config: &Config, function: &QueueFunction) -> Self {
        let skipped = Arc::<Mutex<Duration>>::default();
        let clock = virtual_clock(Arc::clone(&skipped));
        let system = System::default().with_clock(clock).with_seed(0);
        let memory = Arc::new(Memory::new(system.clone()));
        let store = store_on(Arc::clone(&memory), config, function, system.clone());
        let engine = Engine::new(options, step, store, system.clone());
        engine.start();
        Self {
            engine,
            memory,
            system,
            skipped,
        }
    }

    /// Sends a message, and runs it until it is done or parked.
    ///
    /// ```
    /// # use requeue::{Job, testing::Harness};
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// let mut harness = Harness::with_options(async |job: Job| job.json::<()>(), "{}")?;
    /// let life = harness.deliver("not JSON").await?;
    /// assert_eq!(life.failures(), ["invalid_json"]);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the engine could not store or find the message, which would be a bug in requeue.
    pub async fn deliver(&mut self, payload: impl Into<Vec<u8>>) -> anyhow::Result<Life> {
        let start = self.system.now();
        let envelope =
            (self.engine.intake()).wrap(|| self.system.uuid(), payload.into().into(), None);
        self.engine
            .store()
            .enqueue(&envelope, Duration::ZERO)
            .await?;
        self.run_to_end(start, None).await
    }

    /// Delivers a message as a Service Bus trigger with `retryVia` does, and runs it until it is done
    /// or parked.
    ///
    /// ```
    /// # use requeue::{Job, Outcome, Properties, testing::Harness};
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// let step = async |job: Job| Ok(Outcome::done_with(job.properties().subject().unwrap_or("")));
    /// let properties = Properties::new().with_subject("refund");
    /// let mut harness = Harness::with_options(step, "{}")?;
    /// let life = harness.deliver_with_properties("order 17", properties).await?;
    /// assert_eq!(life.output(), Some("refund".as_bytes()));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the engine could not store or find the message, which would be a bug in requeue.
    pub async fn deliver_with_properties(
        &mut self,
        payload: impl Into<Vec<u8>>,
        properties: Properties,
    ) -> anyhow::Result<Life> {
        let start = self.system.now();
        let delivery = Delivery {
            message_id: self.system.uuid().to_string(),
            bytes: payload.into().into(),
            source: Source::ServiceBus {
                properties: Arc::new(properties),
                delivery_count: Some(1),
                is_in_session: false,
                time_limit: Duration::MAX,
            },
            invocation: None,
        };
        let report = self.engine.handle(delivery).await;
        self.run_to_end(start, Some(report)).await
    }

    /// Follows a message that was sent at `start`. `first` is the report of an attempt that ran
    /// before the message reached the queue.
    async fn run_to_end(&self, start: Time, first: Option<Report>) -> anyhow::Result<Life> {
        let mut delays = Vec::new();
        let mut failures = Vec::new();
        let mut reports = VecDeque::from_iter(first);
        loop {
            let Some(mut report) = reports.pop_front() else {
                reports.push_back(self.process_next().await?);
                continue;
            };
            // A wake-up can have run or parked the message.
            reports.extend(report.held.drain(..));
            let disposition = report.disposition?;
            if disposition.is_failed_probe() {
                failures.extend(report.kind.clone());
            }
            let end = match disposition {
                Disposition::Done | Disposition::Duplicate => End::Done,
                Disposition::Parked(reason) => End::Parked(reason),
                Disposition::Requeued { why, delay } => {
                    if why == Requeued::Retry {
                        failures.extend(report.kind);
                    }
                    // A hop is part of a delay that has already been recorded.
                    if why != Requeued::Hop {
                        delays.push(delay);
                    }
                    continue;
                }
                Disposition::Held(_) | Disposition::WakeUp(_) | Disposition::Restored => continue,
            };
            failures.extend(report.kind);
            return Ok(Life {
                id: report.id,
                end,
                attempts: report.attempt,
                delays,
                failures,
                elapsed: self.system.now().since(start),
                outputs: report.outputs,
            });
        }
    }

    /// Advances the clock until the message is visible, and then does what the host would.
    async fn process_next(&self) -> anyhow::Result<Report> {
        let store = self.engine.store();
        let queue = store.source_queue();
        let due = self.memory.next_visible(queue.name());
        let cause = "nothing is left on the queue; an ordered key is paused after its first message \
                     was parked, so use a new harness, or set onPark to continue";
        let wait = due.context(cause)?.since(self.system.now());
        *self.skipped.lock() += wait;

        let received = queue.receive(1, Duration::MAX).await?.pop();
        let (message, receipt) = received.context("the message is not visible")?;
        let bytes = store.encoding().decode(&message.text);
        let delivery = Delivery {
            invocation: None,
            message_id: message.id,
            source: Source::Queue {
                dequeue_count: message.dequeue_count,
            },
            bytes: bytes.context("the message is not base64")?.into(),
        };
        let report = self.engine.handle(delivery).await;
        queue.delete(&receipt).await?;
        Ok(report)
    }
}

/// Returns a clock that runs with Tokio's, and is `skipped` ahead of it.
fn virtual_clock(skipped: Arc<Mutex<Duration>>) -> impl Fn() -> Time {
    let start = Instant::now();
    let start_time = time::now();
    move || start_time.plus(start.elapsed()).plus(*skipped.lock())
}

impl fmt::Debug for Harness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Harness")
            .field("function", &self.engine.function())
            .finish_non_exhaustive()
    }
}

impl Life {
    /// Returns the id that the step saw.
    ///
    /// ```
    /// # fn example(life: requeue::testing::Life, idempotency_key_at_the_api: &str) {
    /// assert_eq!(life.id(), idempotency_key_at_the_api);
    /// # }
    /// ```
    #[must_use]
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Returns whether the message was done or parked.
    ///
    /// ```
    /// # use requeue::{Reason, testing::End};
    /// # fn example(life: requeue::testing::Life) {
    /// assert_eq!(life.end(), End::Parked(Reason::Permanent));
    /// # }
    /// ```
    #[must_use]
    pub fn end(&self) -> End {
        self.end
    }

    /// Returns the number of the last attempt. A snooze does not use an attempt.
    ///
    /// ```
    /// # fn example(life: requeue::testing::Life) {
    /// assert_eq!(life.attempts(), 3);
    /// # }
    /// ```
    #[must_use]
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// Returns each delay on the queue, in order: after a failure, a snooze or an open breaker.
    /// The time that the message was held in a state table is only in [`Self::elapsed`].
    ///
    /// ```
    /// # fn example(life: requeue::testing::Life) {
    /// assert!(life.delays().iter().all(|delay| delay.as_secs() >= 60));
    /// # }
    /// ```
    #[must_use]
    pub fn delays(&self) -> &[Duration] {
        &self.delays
    }

    /// Returns the kind of each failure, in order. For a parked message, the last one is the kind
    /// that it was parked with.
    ///
    /// ```
    /// # fn example(life: requeue::testing::Life) {
    /// assert_eq!(life.failures(), ["http_503", "timeout"]);
    /// # }
    /// ```
    #[must_use]
    pub fn failures(&self) -> &[String] {
        &self.failures
    }

    /// Returns the virtual time from when the message was sent until it was done or parked.
    ///
    /// ```
    /// # fn example(life: requeue::testing::Life) {
    /// assert!(life.elapsed().as_secs() < 24 * 3600);
    /// # }
    /// ```
    #[must_use]
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Returns the value that the step passed to [`Outcome::done_with`].
    ///
    /// ```
    /// # fn example(life: requeue::testing::Life) {
    /// assert_eq!(life.output(), Some("receipt 17".as_bytes()));
    /// # }
    /// ```
    #[must_use]
    pub fn output(&self) -> Option<&[u8]> {
        self.outputs.returned.as_deref()
    }

    /// Returns the value that the step set for an output binding with [`Outcome::with_output`].
    ///
    /// ```
    /// # fn example(life: requeue::testing::Life) {
    /// assert_eq!(life.named_output("receipt"), Some("receipt 17".as_bytes()));
    /// # }
    /// ```
    #[must_use]
    pub fn named_output(&self, binding: &str) -> Option<&[u8]> {
        self.outputs.values(binding).next().map(AsRef::as_ref)
    }
}
