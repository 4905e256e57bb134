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
//! An ordered key's messages first wait for their turn in [`order`], and [`duplicates`] has the last word.
//! Operators use [`Control`]. Without a state table, the function's row is in the memory of each
//! process, keys have none, and nothing is held.

mod backlog;
mod control;
mod duplicates;
mod gate;
mod learned_rate;
mod order;
mod prune;
mod state;
mod term;
mod timer;

pub(crate) use self::backlog::{Backlog, Pace, RUN_PERIOD, Start, Take, Task, Work};
pub(crate) use self::control::{Control, KeyList, ScopeState, parse_pause};
pub(crate) use self::duplicates::{LeasedId, Verdict as IdVerdict};
pub(crate) use self::gate::{
    Blame, Gate, Level, Line, Patience, Permit, Recorded, Rejection, Stop,
};
pub(crate) use self::order::{Due, RELIEF_TIME, Visit, Visitor, WaitsFor};
pub(crate) use self::term::Term;
