//! Flow control: whether a step may run now, and what happens to the messages that may not.
//!
//! ```text
//! delivery ─▶ gate/ ── open ──▶ step
//!               └─ paused, breaker open or over the rate ─▶ backlog/: held in the state table
//!                                                               │ a wake-up probes, then releases
//! queue ◀───────────────────────────────────────────────────────┘
//! ```
//!
//! Instances agree through one row, which is in [`state`]. The rate is `rateLimit`, or comes from
//! [`learned_rate`]. Operators use [`Control`]. Without a state table, that row is in the memory of
//! each process, and nothing is held.

mod backlog;
mod control;
mod gate;
mod learned_rate;
mod state;
mod timer;

pub(crate) use self::backlog::{Backlog, Start, Take, Task, Work};
pub(crate) use self::control::{Control, FunctionState, parse_pause};
pub(crate) use self::gate::{Blame, Gate, Permit, Recorded, Rejection};
