//! Checks that involve more than one function.

mod exposure;
pub(super) mod topology;
