//! Small pieces that every stage of a message's way uses.

pub(crate) mod net;
pub(crate) mod random;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod web;
