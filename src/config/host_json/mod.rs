//! Reads host.json: the host's own options, and the `requeue` section.

pub(super) mod http_step;
pub(super) mod launch;
mod limits;
pub(super) mod options;
mod order;
pub(super) mod process_step;
pub(super) mod requeue;
