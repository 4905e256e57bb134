//! `doneWhen`, for an API that reports a failure in the body of a 2xx response.

use http::HeaderMap;

use super::retry_after::Throttle;
use crate::step::Failure;
use crate::text::json_pointer::{self, JsonPointer, Scalar};
use crate::time::now;

/// The kind of the failure for a 2xx response that does not match.
pub(super) const REJECTED: &str = "rejected";

/// The values that a response must all have. Null also matches a value that is missing.
pub(crate) struct DoneWhen(pub(crate) Vec<(JsonPointer, Scalar<'static>)>);

impl DoneWhen {
    /// Checks a response. `describe` returns the response as text for an operator.
    pub(super) fn check(
        &self,
        headers: &HeaderMap,
        body: &[u8],
        describe: impl FnOnce() -> String,
    ) -> Result<(), Failure> {
        let Some(needed) = self.first_unmet(body) else {
            return Ok(());
        };
        let message = format!(
            "doneWhen needs {needed}, and the response is {}",
            describe()
        );
        Err(Throttle::read(headers, now()).failure(REJECTED, message))
    }

    fn first_unmet(&self, body: &[u8]) -> Option<String> {
        let Some(json) = json_pointer::parse(body) else {
            return Some("JSON".to_owned());
        };
        self.0.iter().find_map(|(pointer, expected)| {
            let found = (pointer.try_find(json).ok())
                .and_then(|value| value.map_or(Some(Scalar::Null), Scalar::of));
            (found.as_ref() != Some(expected)).then(|| format!("{expected} at {pointer}"))
        })
    }
}
