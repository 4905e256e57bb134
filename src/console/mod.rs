//! The operations over HTTP: their [`routes`], the [`page`] that calls them, and a [`local`] server
//! for both. In Azure, the function `PoisonReplay` serves them.

mod local;
mod page;
mod request;
pub(crate) mod routes;

pub(crate) use self::local::Console;
