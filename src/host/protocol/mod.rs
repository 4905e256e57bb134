//! The JSON that the Functions host and a custom handler exchange.

mod delivery;
mod invocation;
mod response;
mod wrapped;

pub(super) use self::delivery::parse_delivery;
pub(super) use self::invocation::{Invocation, invocation_id};
pub(super) use self::response::{InvocationResponse, OutputValue};
pub(super) use self::wrapped::{WrappedRequest, wrap_response};
