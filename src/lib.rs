//! An Azure Functions custom handler that retries Storage Queue and Service Bus messages with
//! backoff, and parks the messages that still fail.
//!
//! The work that a queue function does for one message is called its *step*. When a step fails,
//! requeue puts a copy of the message back on its queue with a growing visibility timeout. Nothing
//! waits inside an invocation, and all retry state travels in the message. To *park* a message is
//! to dead-letter it, with the reason, where an operator can inspect and replay it.
//!
//! ```no_run
//! use requeue::{App, Failure, Job, check_response, with_state};
//! use reqwest::{Client, redirect};
//!
//! #[tokio::main]
//! async fn main() -> anyhow::Result<()> {
//!     let client = Client::builder().redirect(redirect::Policy::none()).build()?;
//!     App::new().step("ProcessQueue", with_state(client, notify)).run().await
//! }
//!
//! async fn notify(client: Client, job: Job) -> Result<(), Failure> {
//!     let request = client.post("https://example.com/notify").body(job.bytes().to_vec());
//!     let response = request.send().await.map_err(Failure::network)?;
//!     check_response(&job, response.status(), response.headers())
//! }
//! ```
//!
//! - [`App`] runs the steps. The retry policy is configured in host.json.
//! - A step receives a [`Job`], and returns an [`Outcome`] or a [`Failure`].
//! - [`with_state`] shares a client between messages, and [`check_response`] classifies an HTTP
//!   response.
//! - A message from a Service Bus trigger keeps its [`Properties`] through every retry.
//! - A [`Producer`] sends messages to a function's queue.
//! - The [`testing`] module runs a step through hours of retries in milliseconds.

// The modules are grouped from the top layer down, and each imports only from lower layers.
// `docs/contributing.md` explains the layers, and `tests/it/source.rs` enforces them.

// The public entry points.
mod app;
mod producer;
pub mod testing;

// The command line, and the two ways in which a message arrives.
mod cli;
mod host;
mod worker;

// Configuration, its checks, and the code that builds everything below from it.
mod check;
mod config;
mod startup;

// What operators do with the messages that wait or are parked, and the routes for that.
mod console;
mod operations;

// The engine takes a message in, runs its step if flow control allows, and decides what comes next.
mod engine;
mod flow;
mod step;
mod telemetry;

// Messages, their storage, and the tokens that Storage and the HTTP step need.
mod auth;
mod envelope;
mod messages;
mod storage;

// What knows nothing of messages.
mod budget;
mod logging;
mod net;
mod policy;
mod redact;
mod system;
mod text;
mod time;

#[cfg(test)]
mod simulation;

pub use self::app::App;
pub use self::envelope::{PastFailure, Properties, PropertyValue, Reason};
pub use self::producer::{Message, Producer, SendError};
pub use self::step::{Failure, Job, Outcome, check_response, with_state};
#[cfg(feature = "opentelemetry")]
pub use self::telemetry::telemetry_layer;

/// The Rust samples in the README and the manual, which are compiled and run as tests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/guides/rust.md")]
#[doc = include_str!("../docs/guides/service-bus.md")]
struct Manual;
