//! Helpers that the HTTP servers share, for reading requests and returning errors.

use std::sync::LazyLock;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::StreamExt;
use percent_encoding::percent_decode_str;
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::budget::{Budget, ReadError};
use crate::time::HumanDuration;

/// The memory for the bodies of each kind of request, so that no kind can crowd out another.
static CLIENTS: LazyLock<Budget> = LazyLock::new(|| Budget::new(64 << 20));
static SERVICE_BUS: LazyLock<Budget> = LazyLock::new(|| CLIENTS.sibling(48 << 20));
static EVENTS: LazyLock<Budget> = LazyLock::new(|| CLIENTS.sibling(32 << 20));

/// The longest that a body may take to arrive, so that a stalled sender gives its memory back.
const READ_TIME: Duration = Duration::from_secs(120);

/// How long the rest of a refused body is read and dropped for, and how many at once.
const DISCARD_TIME: Duration = Duration::from_secs(30);
static DISCARDING: Semaphore = Semaphore::const_new(16);

/// The `Retry-After` of a 503, in seconds.
const RETRY_AFTER: &str = "5";

/// Who is waiting for the response to a request.
#[derive(Clone, Copy)]
pub(crate) enum Sender {
    /// It can send the request again, so it is refused quickly if there is no memory for the body.
    Client,
    /// The Functions host, with a Service Bus message, which is delivered again after a failure.
    ServiceBus,
    /// The Functions host, with an event that it may never repeat, so it is never refused as busy.
    Event,
}

/// An error response, with the body `{"error": "the cause and the fix"}`.
#[derive(Debug, Serialize)]
pub(crate) struct HttpError {
    #[serde(skip)]
    pub(crate) status: StatusCode,
    pub(crate) error: String,
}

impl HttpError {
    pub(crate) fn new(status: StatusCode, error: impl Into<String>) -> Self {
        Self {
            status,
            error: error.into(),
        }
    }

    pub(crate) fn bad_request(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    fn incomplete() -> Self {
        Self::bad_request("the body is incomplete")
    }

    pub(crate) fn busy() -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "too many large requests are in progress, so nothing was done; send it again",
        )
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.status == StatusCode::SERVICE_UNAVAILABLE
    }

    pub(crate) fn too_large(limit: usize) -> Self {
        Self::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body exceeds the limit of {limit} bytes"),
        )
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let retry_after = self
            .is_busy()
            .then_some([(header::RETRY_AFTER, RETRY_AFTER)]);
        (self.status, retry_after, Json(self)).into_response()
    }
}

/// Reads a request's body. It counts against the process's memory until it is dropped.
pub(crate) async fn read_body(
    body: Body,
    limit: usize,
    sender: Sender,
) -> Result<Bytes, HttpError> {
    let (budget, patience, read_time) = match sender {
        Sender::Client => (&CLIENTS, Duration::from_secs(1), READ_TIME),
        Sender::ServiceBus => (&SERVICE_BUS, READ_TIME / 2, READ_TIME),
        Sender::Event => (&EVENTS, Duration::MAX, Duration::MAX),
    };
    let declared = body.size_hint().exact();
    let mut chunks = body.into_data_stream();
    let read = budget.read(&mut chunks, declared, limit, patience);
    let error = match timeout(read_time, read).await {
        Ok(Ok(body)) => return Ok(body),
        Ok(Err(ReadError::TooLarge)) => HttpError::too_large(limit),
        Ok(Err(ReadError::NoRoom)) => HttpError::busy(),
        Ok(Err(ReadError::Source(_))) => return Err(HttpError::incomplete()),
        Err(_) => {
            let cause = format!("the body did not arrive in {}", HumanDuration(READ_TIME));
            return Err(HttpError::new(StatusCode::REQUEST_TIMEOUT, cause));
        }
    };
    tokio::spawn(timeout(DISCARD_TIME, discard(chunks)));
    Err(error)
}

/// Reads an invocation that needs no budget, because the host limits both its size and how many are
/// in progress.
pub(crate) async fn read_small(body: Body, limit: usize) -> Result<Bytes, HttpError> {
    let mut chunks = body.into_data_stream();
    let mut read = Vec::new();
    while let Some(chunk) = chunks.next().await {
        read.extend_from_slice(&chunk.map_err(|_| HttpError::incomplete())?);
        if read.len() > limit {
            tokio::spawn(timeout(DISCARD_TIME, discard(chunks)));
            return Err(HttpError::too_large(limit));
        }
    }
    Ok(read.into())
}

/// A request's body that is in memory already, and has been counted.
#[derive(Clone)]
pub(crate) struct ReadBody(pub(crate) Bytes);

/// Returns the body of a client's request, which may have come inside an invocation.
pub(crate) async fn read_request(mut request: Request, limit: usize) -> Result<Bytes, HttpError> {
    match request.extensions_mut().remove() {
        Some(ReadBody(body)) if body.len() > limit => Err(HttpError::too_large(limit)),
        Some(ReadBody(body)) => Ok(body),
        None => read_body(request.into_body(), limit, Sender::Client).await,
    }
}

/// Reads the rest of a body, beside the response. Many clients look at the response only when they
/// have sent everything, and closing the connection would hide it from them.
async fn discard(mut chunks: BodyDataStream) {
    // The response goes first, so that a client that asks before it sends is not told to go on.
    tokio::time::sleep(Duration::from_millis(10)).await;
    let _turn = DISCARDING.acquire().await;
    while let Some(Ok(_)) = chunks.next().await {}
}

/// Returns `Content-Type` in lowercase and without its parameters, or an empty string if it is
/// missing.
pub(crate) fn media_type(headers: &HeaderMap) -> String {
    let value = headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok());
    value
        .and_then(|value| value.split(';').next())
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase()
}

/// Returns the percent-decoded segments of a path. A trailing slash is ignored.
pub(crate) fn segments(path: &str) -> Vec<String> {
    let path = path.strip_prefix('/').unwrap_or(path);
    path.split_terminator('/')
        .map(|segment| percent_decode_str(segment).decode_utf8_lossy().into_owned())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_event_is_neither_crowded_out_nor_refused() {
        let large = Bytes::from(vec![0; 16 << 20]);
        let read = async |sender| read_body(large.clone().into(), large.len(), sender).await;
        let mut held = Vec::new();
        for sender in [Sender::Client, Sender::ServiceBus] {
            while let Ok(body) = read(sender).await {
                held.push(body);
            }
        }
        assert_eq!(held.len(), 4 + 3);

        let events = [read(Sender::Event).await, read(Sender::Event).await];
        assert!(events.iter().all(Result::is_ok));
        let (third, ()) = tokio::join!(read(Sender::Event), async {
            tokio::time::sleep(10 * READ_TIME).await;
            drop(events);
        });
        assert!(third.is_ok());
    }
}
