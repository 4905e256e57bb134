//! Test a step through a message's whole life: the real engine, on in-memory storage and virtual time.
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
//! Delays are skipped, so the example takes no time. The step itself runs on Tokio's clock, and can
//! call a real server. To skip its sleeps and its timeout too, use
//! `#[tokio::test(start_paused = true)]`.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::{Config, Files, Settings};
use crate::engine::{Delivery, Disposition, Engine, Requeued};
use crate::envelope::{Envelope, Reason};
use crate::step::{Failure, Job, Outcome, Progress, Step};
use crate::storage::QueueStorage;
use crate::storage::memory::Memory;
use crate::store::MessageStore;
use crate::util::random::Random;
use crate::util::time::{self, Clock};

const FUNCTION: &str = "ProcessQueue";

/// One function with its step, ready for messages. Its jitter is seeded, so tests repeat.
pub struct Harness {
    engine: Engine,
    memory: Arc<Memory>,
    skipped: Arc<Mutex<Duration>>,
    /// What the step last returned with [`Outcome::done_with`].
    output: Arc<Mutex<Option<Vec<u8>>>>,
}

/// What became of one message.
#[derive(Clone, Debug)]
pub struct Life {
    id: String,
    end: End,
    attempts: u32,
    delays: Vec<Duration>,
    failures: Vec<String>,
    elapsed: Duration,
    output: Option<Vec<u8>>,
}

/// How a message's life ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    /// The step succeeded.
    Done,
    /// The message is in the poison store.
    Parked(Reason),
}

impl Harness {
    /// Runs `step` under `options`: a function's keys as they stand in host.json, or `"{}"` for the
    /// defaults.
    ///
    /// # Errors
    ///
    /// If the options are not valid.
    pub fn with_options<F, Fut, T>(step: F, options: &str) -> anyhow::Result<Self>
    where
        F: Fn(Job) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, Failure>> + Send + 'static,
        T: Into<Outcome>,
    {
        let files = Files::single(FUNCTION, "orders", "functionTimeout: '-1',", options);
        Self::build(
            Step::new(step),
            &Config::load(&files, Settings::default())?,
            FUNCTION,
        )
    }

    /// Runs `step` under the policy that the app in the folder `root` has for `function`.
    ///
    /// # Errors
    ///
    /// If the app's configuration is not valid, or has no such queue function.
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
        Self::build(
            Step::new(step),
            &Config::load(&Files::open(root.as_ref())?, Settings::from_environment())?,
            function,
        )
    }

    fn build(step: Step, config: &Config, function: &str) -> anyhow::Result<Self> {
        let function = config.choose(Some(function))?;
        let (output, skipped) = (
            Arc::<Mutex<_>>::default(),
            Arc::<Mutex<Duration>>::default(),
        );
        let seen = Arc::clone(&output);
        let step = Step::new(move |job| {
            let (running, seen) = (step.call(job), Arc::clone(&seen));
            async move {
                let outcome = running.await?;
                if let Progress::Done { output, .. } = &outcome.0 {
                    Option::clone_from(&mut seen.lock(), output);
                }
                Ok(outcome)
            }
        });
        let (start, epoch, offset) = (Instant::now(), time::now(), Arc::clone(&skipped));
        let clock = Clock::new(move || epoch.plus(start.elapsed()).plus(*offset.lock()));
        let random = Random::seeded(0);
        let memory = Arc::new(Memory::new(clock.clone(), random.clone()));
        let store = MessageStore::new(
            Arc::clone(&memory).into(),
            function.queues.clone(),
            config.host.encoding,
        )
        .with_clock_and_random(clock, random);
        Ok(Self {
            engine: Engine::new(config.engine_options(function), step, store),
            memory,
            skipped,
            output,
        })
    }

    /// Sends a message, and runs it until it is done or parked.
    ///
    /// # Errors
    ///
    /// If the engine could not store or find the message, which is a fault in requeue.
    pub async fn deliver(&mut self, payload: impl Into<Vec<u8>>) -> anyhow::Result<Life> {
        let store = self.engine.store();
        let (queue, start) = (&store.queues().source, store.clock().now());
        store
            .enqueue(
                &Envelope::new(store.random().uuid(), payload.into()),
                Duration::ZERO,
            )
            .await?;
        let (mut delays, mut failures) = (Vec::new(), Vec::new());
        loop {
            let due = self
                .memory
                .next_visible(queue)
                .context("the message is lost")?;
            let wait = due.since(store.clock().now());
            *self.skipped.lock() += wait;
            let (message, lease) = self
                .memory
                .receive(queue, 1, Duration::MAX)
                .await?
                .pop()
                .context("the message is hidden")?;
            let bytes = store
                .encoding()
                .decode(&message.text)
                .context("the message is not base64")?
                .into();
            let report = self
                .engine
                .handle(Delivery {
                    message_id: message.id,
                    dequeue_count: message.dequeue_count,
                    bytes,
                })
                .await;
            self.memory.delete(queue, &lease).await?;

            let end = match report.disposition? {
                Disposition::Done => End::Done,
                Disposition::Parked(reason) => End::Parked(reason),
                Disposition::Requeued {
                    why: Requeued::Hop, ..
                }
                | Disposition::Restored => continue,
                Disposition::Requeued { why, delay } => {
                    failures.extend(report.kind.filter(|_| why == Requeued::Retry));
                    delays.push(delay);
                    continue;
                }
            };
            failures.extend(report.kind);
            let (elapsed, output) = (store.clock().now().since(start), self.output.lock().take());
            return Ok(Life {
                id: report.id,
                end,
                attempts: report.attempt,
                delays,
                failures,
                elapsed,
                output,
            });
        }
    }
}

impl fmt::Debug for Harness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Harness")
            .field("function", &self.engine.function())
            .finish_non_exhaustive()
    }
}

impl Life {
    /// The id that the step saw.
    #[must_use]
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Whether it was done or parked.
    #[must_use]
    pub fn end(&self) -> End {
        self.end
    }

    /// The number of its last attempt. Snoozes use none.
    #[must_use]
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// Each wait on the queue, in order: after a failure, a snooze or a return.
    #[must_use]
    pub fn delays(&self) -> &[Duration] {
        &self.delays
    }

    /// The kind of each failure, in order. If it was parked, the last is what it was parked under.
    #[must_use]
    pub fn failures(&self) -> &[String] {
        &self.failures
    }

    /// The virtual time from its sending to its end.
    #[must_use]
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// What the step gave to [`Outcome::done_with`].
    #[must_use]
    pub fn output(&self) -> Option<&[u8]> {
        self.output.as_deref()
    }
}
