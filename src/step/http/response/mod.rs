//! Reads a response, and decides whether the message is done, is retried or is parked.

mod body;
mod done_when;
mod error_message;
mod retry_after;
mod status;

pub(super) use self::body::ResponseBody;
pub(crate) use self::done_when::DoneWhen;
pub(super) use self::error_message::ErrorFormatter;
pub(crate) use self::status::ResponseRules;
pub use self::status::check_response;
pub(super) use self::status::rejects_token;
