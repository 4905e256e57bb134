//! The JSON that the Functions host and a custom handler exchange.

mod invocation;
mod metadata;
mod queue;
mod response;
mod service_bus;
mod wrapped;

pub(super) use self::invocation::{Invocation, invocation_id};
pub(super) use self::queue::parse_delivery;
pub(super) use self::response::InvocationResponse;
pub(super) use self::service_bus::parse_service_bus_message;
pub(super) use self::wrapped::{WrappedRequest, wrap_response};
