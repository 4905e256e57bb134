//! An Azure Functions custom handler that retries Storage Queue messages with backoff, and parks
//! what still fails.
//!
//! When a step fails, requeue puts a copy of the message back on its queue, hidden for a growing
//! delay. Nothing waits inside an invocation, and all retry state travels in the message.
//!
//! ```no_run
//! use requeue::{App, Failure, Job};
//!
//! #[tokio::main]
//! async fn main() -> anyhow::Result<()> {
//!     App::new().step("ProcessQueue", archive).run().await
//! }
//!
//! async fn archive(job: Job) -> Result<(), Failure> {
//!     let line = job.text()?; // can never work: parked at once
//!     std::fs::write("/mnt/share/latest.txt", line)?; // any other error: retried
//!     Ok(())
//! }
//! ```
//!
//! [`App`] runs the steps, a step is given a [`Job`], and it ends with an [`Outcome`] or a
//! [`Failure`]. The [`testing`] module runs a step through hours of retries in milliseconds. The
//! retry policy is configured in host.json.

// A message comes in by one of two doors,
mod host;
mod worker;
// and the engine opens its envelope, runs the step and decides.
mod engine;
mod envelope;
mod step;
// The copy is stored,
mod storage;
mod store;
// and what was parked waits for an operator.
mod poison;

mod app;
mod audit;
mod cli;
mod config;
mod logging;
mod policy;
#[cfg(test)]
mod simulation;
mod startup;
pub mod testing;
mod util;

pub use self::app::App;
pub use self::envelope::{PastFailure, Reason};
pub use self::step::{Failure, Job, Outcome};

/// The Rust samples in the README and the manual, compiled and run as tests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/steps.md")]
struct Manual;
