//! Reads the body of a response within limits on its size and time.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use reqwest::Response;

use super::done_when::REJECTED;
use crate::budget::{Budget, ReadError};
use crate::step::{Failure, INVALID_OUTPUT, Outputs};

/// The most bytes that are read for a result or an error message.
pub(super) const MAX_START: usize = 64 * 1024;

/// The longest that a result or an error message waits for the body.
const START_TIMEOUT: Duration = Duration::from_secs(5);

/// The most bytes that are read for a `$return` binding or for `doneWhen`.
const MAX_WHOLE: usize = 10 << 20;

/// The memory for the responses that this process reads whole.
static RESPONSES: LazyLock<Budget> = LazyLock::new(|| Budget::new(4 * MAX_WHOLE));

pub(in crate::step) struct ResponseBody {
    pub(in crate::step::http) bytes: Bytes,
    is_truncated: bool,
}

impl ResponseBody {
    /// Reads the start of the body. It never fails, because the status has already decided the
    /// outcome: a slow body must not turn a successful payment into a timeout.
    pub(super) async fn read_start(response: &mut Response, time_left: Duration) -> Self {
        let mut bytes = Vec::new();
        let fill = async {
            while let Some(chunk) = response.chunk().await.ok()? {
                let room = MAX_START - bytes.len();
                bytes.extend_from_slice(chunk.get(..room).unwrap_or(&chunk));
                if chunk.len() > room {
                    return None;
                }
            }
            Some(())
        };
        let filled = tokio::time::timeout(START_TIMEOUT.min(time_left / 2), fill).await;
        Self {
            bytes: bytes.into(),
            // After a timeout or an error, the body is simply truncated.
            is_truncated: filled != Ok(Some(())),
        }
    }

    /// Reads the whole body for an output binding, which must never receive only a part of it.
    pub(super) async fn read_for_output(response: &mut Response) -> Result<Self, Failure> {
        Self::read_whole(response).await?.ok_or_else(|| {
            let message = format!(
                "the step succeeded, but its response is over the limit of {MAX_WHOLE} bytes for \
                 `$return`; remove the binding, or write the data in a step of your own"
            );
            Failure::permanent(INVALID_OUTPUT, message)
        })
    }

    pub(super) async fn read_for_done_when(response: &mut Response) -> Result<Self, Failure> {
        Self::read_whole(response).await?.ok_or_else(|| {
            let message = format!(
                "the API may have accepted the request, but its response is over the limit of \
                 {MAX_WHOLE} bytes for doneWhen; remove the key, or check it in a step of your own"
            );
            Failure::permanent(REJECTED, message)
        })
    }

    /// Returns `None` if the body is too large. It waits for memory until the step's timeout.
    async fn read_whole(response: &mut Response) -> Result<Option<Self>, Failure> {
        let declared = response.content_length();
        let chunks = stream::try_unfold(response, |response| async move {
            Ok::<_, reqwest::Error>(response.chunk().await?.map(|chunk| (chunk, response)))
        });
        match RESPONSES
            .read(chunks, declared, MAX_WHOLE, Duration::MAX)
            .await
        {
            Ok(bytes) => Ok(Some(Self {
                bytes,
                is_truncated: false,
            })),
            Err(ReadError::TooLarge) => Ok(None),
            Err(ReadError::NoRoom) => Err(Failure::retry(
                "timeout",
                "there was no memory for the response",
            )),
            Err(ReadError::Source(error)) => Err(Failure::network(error.without_url())),
        }
    }
}

impl From<ResponseBody> for Outputs {
    fn from(body: ResponseBody) -> Self {
        Self {
            returned: Some(body.bytes),
            is_truncated: body.is_truncated,
            named: Vec::new(),
        }
    }
}
