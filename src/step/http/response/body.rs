//! Reads the body of a response within limits on its size and time.

use std::time::Duration;

use reqwest::Response;

use super::done_when::REJECTED;
use crate::step::{Failure, INVALID_OUTPUT, Outputs};

/// The most bytes that are read for a result or an error message.
pub(super) const MAX_START: usize = 64 * 1024;

/// The longest that a result or an error message waits for the body.
const START_TIMEOUT: Duration = Duration::from_secs(5);

/// The most bytes that are read for a `$return` binding or for `doneWhen`.
const MAX_WHOLE: usize = 10 << 20;

pub(in crate::step::http) struct ResponseBody {
    pub(in crate::step::http) bytes: Vec<u8>,
    is_truncated: bool,
}

impl ResponseBody {
    /// Reads the start of the body. It never fails, because the status has already decided the
    /// outcome: a slow body must not turn a successful payment into a timeout.
    pub(in crate::step::http) async fn read_start(
        response: &mut Response,
        time_left: Duration,
    ) -> Self {
        let mut body = Self::new();
        let timeout = START_TIMEOUT.min(time_left / 2);
        // After a timeout or an error, the body is simply truncated.
        let _ = tokio::time::timeout(timeout, body.fill(response, MAX_START)).await;
        body
    }

    /// Reads the whole body for an output binding, which must never receive only a part of it.
    pub(in crate::step::http) async fn read_for_output(
        response: &mut Response,
    ) -> Result<Self, Failure> {
        Self::read_whole(response).await?.ok_or_else(|| {
            let message = format!(
                "the API accepted the request, but its response is over the limit of {MAX_WHOLE} \
                 bytes for `$return`; remove the binding, or write the data in a Rust step"
            );
            Failure::permanent(INVALID_OUTPUT, message)
        })
    }

    pub(in crate::step::http) async fn read_for_done_when(
        response: &mut Response,
    ) -> Result<Self, Failure> {
        Self::read_whole(response).await?.ok_or_else(|| {
            let message = format!(
                "the API may have accepted the request, but its response is over the limit of \
                 {MAX_WHOLE} bytes for doneWhen; remove the key, or check it in a Rust step"
            );
            Failure::permanent(REJECTED, message)
        })
    }

    /// Returns `None` if the body is too large.
    async fn read_whole(response: &mut Response) -> Result<Option<Self>, Failure> {
        let mut body = Self::new();
        body.fill(response, MAX_WHOLE)
            .await
            .map_err(|error| Failure::network(error.without_url()))?;
        Ok((!body.is_truncated).then_some(body))
    }

    fn new() -> Self {
        Self {
            bytes: Vec::new(),
            is_truncated: true,
        }
    }

    async fn fill(&mut self, response: &mut Response, limit: usize) -> reqwest::Result<()> {
        while let Some(chunk) = response.chunk().await? {
            let room = limit - self.bytes.len();
            if chunk.len() > room {
                self.bytes.extend_from_slice(&chunk[..room]);
                return Ok(());
            }
            self.bytes.extend_from_slice(&chunk);
        }
        self.is_truncated = false;
        Ok(())
    }
}

impl From<ResponseBody> for Outputs {
    fn from(body: ResponseBody) -> Self {
        Self {
            returned: Some(body.bytes.into()),
            is_truncated: body.is_truncated,
            named: Vec::new(),
        }
    }
}
