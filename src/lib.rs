//! x
#![allow(dead_code, unused_imports)]
mod config;
mod depot;
mod engine;
mod envelope;
mod logging;
mod step;
mod storage;
mod support;

pub use envelope::{PastFailure, Reason};
pub use step::{Failure, Job, Outcome};
