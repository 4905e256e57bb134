//! Flow control: whether a step may run now, and what happens to the messages that may not.
//!
//! ```text
//! delivery ─▶ gate/: the key, then the function ── open ──▶ step
//!               └─ paused, breaker open, over the rate or no slot ─▶ backlog/: held in the state table
//!                                                                      │ a wake-up probes, then releases
//! queue ◀──────────────────────────────────────────────────────────────┘
//! ```
//!
//! A function and each of its keys are *scopes*, with the same rules. Instances agree through one row
//! for each scope, which is in [`state`]. The rate is `rateLimit`, or comes from [`learned_rate`].
//! Operators use [`Control`]. Without a state table, the function's row is in the memory of each
//! process, keys have none, and nothing is held.

mod backlog;
mod control;
mod gate;
mod learned_rate;
mod prune;
mod state;
mod timer;

pub(crate) use self::backlog::{Backlog, Pace, RUN_PERIOD, Start, Take, Task, Work};
pub(crate) use self::control::{Control, KeyList, ScopeState, parse_pause};
pub(crate) use self::gate::{
    Blame, Gate, Level, Line, Patience, Permit, Recorded, Rejection, Stop,
};
