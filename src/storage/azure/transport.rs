//! The HTTP transport for the SDK. It pools connections, applies a timeout to each request, and
//! retries with exponential backoff.

use std::time::Duration;

use async_trait::async_trait;
use azure_core::error::ErrorKind;
use azure_core::headers::{ERROR_CODE, Headers};
use azure_core::{Body, HttpClient, Method, Request, Response, StatusCode};
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use super::error::{Cause, table_error_code};
use crate::net::{LazyClient, describe, is_local, is_transient};
use crate::time::HumanDuration;

/// The slowest upload rate that the timeout allows for, in bytes per second.
const MIN_UPLOAD_RATE: u64 = 256 * 1024;

/// The largest buffer that is allocated in advance based on `Content-Length`.
const MAX_PREALLOCATION: usize = 16 << 20;

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(2);

/// How long to keep retrying a failed connection. After this, a wrong address is more likely than a
/// busy server.
const CONNECT_RETRY_WINDOW: Duration = Duration::from_secs(9);
const EMULATOR_CONNECT_RETRY_WINDOW: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Transport {
    pub(super) pool: LazyClient,
    /// How long to wait for data from Storage before a request times out.
    pub(super) read_timeout: Duration,
    /// The additional time allowed for the response to a GET to start.
    pub(super) query_time: Duration,
    /// How long after the first request a retry can still start.
    pub(super) retry_window: Duration,
}

/// The error of a request that did not receive a complete response.
struct RequestError {
    message: String,
    connected: bool,
}

impl<T: Into<String>> From<T> for RequestError {
    fn from(message: T) -> Self {
        Self {
            message: message.into(),
            connected: true,
        }
    }
}

#[async_trait]
impl HttpClient for Transport {
    async fn execute_request(&self, request: &Request) -> azure_core::Result<Response> {
        let start = Instant::now();
        let mut delay = FIRST_RETRY_DELAY;
        let mut may_have_written = false;
        loop {
            let result = self.send_once(request).await;
            let retry_window = match &result {
                Ok(response) if !is_transient(response.status().into()) => Duration::ZERO,
                Err(error) if !error.connected && is_local(request.url()) => {
                    EMULATOR_CONNECT_RETRY_WINDOW
                }
                Err(error) if !error.connected => CONNECT_RETRY_WINDOW,
                _ => self.retry_window,
            };
            if start.elapsed() + delay > retry_window {
                return match result {
                    Ok(response) if may_have_written && is_turned_away(&response) => {
                        Err(refused_too_late(&response))
                    }
                    result => result.map_err(|error| error.message),
                }
                .map_err(|message| Cause::into_sdk_error(ErrorKind::Io, message));
            }
            may_have_written |= *request.method() != Method::Get
                && result.map_or_else(|error| error.connected, |it| !is_turned_away(&it));
            // Jitter keeps calls that were rejected together from retrying together.
            sleep(delay.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
            delay = MAX_RETRY_DELAY.min(2 * delay);
        }
    }
}

impl Transport {
    async fn send_once(&self, request: &Request) -> Result<Response, RequestError> {
        let Body::Bytes(body) = request.body() else {
            return Err("a streamed body cannot be sent".into());
        };
        let method = request
            .method()
            .as_ref()
            .parse()
            .map_err(|_| "the method is not valid")?;
        let mut outgoing = self
            .pool
            .client()?
            .request(method, request.url().clone())
            .body(body.clone());
        for (name, value) in request.headers().iter() {
            outgoing = outgoing.header(name.as_str(), value.as_str());
        }
        let is_read = *request.method() == Method::Get;
        let extra_time = if is_read {
            self.query_time
        } else {
            Duration::from_secs(body.len() as u64 / MIN_UPLOAD_RATE)
        };
        let incoming = with_timeout(self.read_timeout + extra_time, outgoing.send()).await?;

        let status = StatusCode::try_from(incoming.status().as_u16())
            .map_err(|_| format!("Storage returned {}", incoming.status()))?;
        let mut headers = Headers::new();
        for (name, value) in incoming.headers() {
            headers.insert(
                name.as_str().to_owned(),
                value.to_str().unwrap_or_default().to_owned(),
            );
        }
        let body = match self.read_body(incoming).await {
            // A 2xx status means that the write succeeded. A retry would store a second copy.
            Err(_) if status.is_success() && !is_read => Bytes::new(),
            body => body?,
        };
        if !status.is_success()
            && let Some(code) = table_error_code(&body)
        {
            headers.insert(ERROR_CODE, code);
        }
        Ok(response(status, headers, body))
    }

    /// Reads the response body. This happens inside the retry loop, so that a request is also
    /// retried if the connection breaks during the body.
    async fn read_body(&self, mut incoming: reqwest::Response) -> Result<Bytes, RequestError> {
        let length = incoming
            .content_length()
            .and_then(|length| usize::try_from(length).ok());
        let mut body = Vec::with_capacity(length.unwrap_or(0).min(MAX_PREALLOCATION));
        while let Some(chunk) = with_timeout(self.read_timeout, incoming.chunk()).await? {
            body.extend_from_slice(&chunk);
        }
        Ok(body.into())
    }
}

/// Returns whether Storage refused a request without looking at the data. Unlike a 404 or a 412,
/// that says nothing about what an earlier try has done.
fn is_turned_away(response: &Response) -> bool {
    matches!(response.status().into(), 401 | 403 | 429 | 503_u16)
}

/// Describes the refusal of a repeated write, which must not pass for proof that nothing changed.
fn refused_too_late(response: &Response) -> String {
    let code = response.headers().get_optional_str(&ERROR_CODE);
    let refusal = Cause::rejected(response.status().into(), code);
    format!("{refusal}, but an earlier try may have taken effect")
}

fn response(status: StatusCode, headers: Headers, body: Bytes) -> Response {
    Response::new(status, headers, Box::pin(futures::stream::iter([Ok(body)])))
}

/// Returns the body of a [`response`], without the copy that the SDK's `collect` makes.
pub(super) async fn body(response: Response) -> azure_core::Result<Bytes> {
    futures::StreamExt::next(&mut response.into_body())
        .await
        .unwrap_or_else(|| Ok(Bytes::new()))
}

async fn with_timeout<T>(
    limit: Duration,
    io: impl Future<Output = reqwest::Result<T>>,
) -> Result<T, RequestError> {
    let result = timeout(limit, io)
        .await
        .map_err(|_| format!("no response within {}", HumanDuration(limit)))?;
    result.map_err(|error| RequestError {
        connected: !error.is_connect(),
        message: describe(error),
    })
}
