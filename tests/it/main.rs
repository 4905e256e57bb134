//! The real binary, under a test host, on Azurite, calling a real HTTP server.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "these are tests"
)]

mod access;
mod accounts;
mod apps;
mod blobs;
mod captures;
mod check;
mod cli;
mod common;
mod conflicts;
mod console;
#[cfg(target_os = "linux")]
mod customers;
mod dev;
mod docs;
mod flow;
mod flow_faults;
mod flow_operating;
mod forward;
mod handler;
mod history;
mod http_step;
mod identity;
mod init;
mod keys;
mod kills;
mod launching;
mod library;
#[cfg(target_os = "linux")]
mod memory;
mod network;
mod operating;
mod order;
mod outage;
mod outputs;
mod overlapping;
mod package;
mod poison;
mod poison_faults;
mod poison_routes;
mod probing;
#[cfg(unix)]
mod process_step;
mod producer;
mod references;
mod retry;
mod searching;
mod send;
mod service_bus;
mod source;
mod state_table;
mod steps;
#[cfg(feature = "opentelemetry")]
mod telemetry;
mod throttling;
mod waiting;
mod waiting_faults;
mod work;
