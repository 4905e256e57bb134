//! Carries the SDK's requests over pooled connections, with a time limit on each try, and
//! exponential backoff between tries.

use std::time::Duration;

use async_trait::async_trait;
use azure_core::error::ErrorKind;
use azure_core::headers::{ERROR_CODE, Headers};
use azure_core::{Body, HttpClient, Method, Request, Response, StatusCode};
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use super::error::{Cause, table_error_code};
use crate::util::net::{LazyClient, describe, is_local};
use crate::util::time::HumanDuration;

/// The slowest upload that is waited for, in bytes a second.
const SLOWEST_UPLOAD: u64 = 256 * 1024;

/// The most that is set aside on the word of a `Content-Length`.
const MAX_RESERVE: usize = 16 << 20;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// How long to go on trying to connect. After that, the address is more likely wrong than busy.
const CONNECT_FOR: Duration = Duration::from_secs(9);
const CONNECT_TO_EMULATOR_FOR: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Transport {
    pub(super) pool: LazyClient,
    /// How long Storage may be silent before the try is given up.
    pub(super) patience: Duration,
    /// How much longer it may take to start answering a GET.
    pub(super) query_time: Duration,
    /// No try starts later than this after the first.
    pub(super) retry_for: Duration,
}

/// A try that got no whole answer.
struct Broken {
    why: String,
    connected: bool,
}

impl<T: Into<String>> From<T> for Broken {
    fn from(why: T) -> Self {
        Self {
            why: why.into(),
            connected: true,
        }
    }
}

#[async_trait]
impl HttpClient for Transport {
    async fn execute_request(&self, request: &Request) -> azure_core::Result<Response> {
        let (start, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let outcome = self.exchange(request).await;
            let retry_for = match &outcome {
                Ok(response) if !is_transient(response.status().into()) => Duration::ZERO,
                Err(Broken {
                    connected: false, ..
                }) if is_local(request.url()) => CONNECT_TO_EMULATOR_FOR,
                Err(Broken {
                    connected: false, ..
                }) => CONNECT_FOR,
                _ => self.retry_for,
            };
            if start.elapsed() + pause > retry_for {
                return outcome.map_err(|broken| Cause::into_sdk_error(ErrorKind::Io, broken.why));
            }
            // With jitter, so that the calls which were refused together do not return together.
            sleep(pause.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

/// Storage throttles with 503 `ServerBusy` and 500 `OperationTimedOut`. The rest come from gateways.
pub(super) fn is_transient(status: u16) -> bool {
    matches!(status, 408 | 429 | 500 | 502 | 503 | 504)
}

impl Transport {
    async fn exchange(&self, request: &Request) -> Result<Response, Broken> {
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
        let work = if is_read {
            self.query_time
        } else {
            Duration::from_secs(body.len() as u64 / SLOWEST_UPLOAD)
        };
        let answer = within(self.patience + work, outgoing.send()).await?;

        let status = StatusCode::try_from(answer.status().as_u16())
            .map_err(|_| format!("Storage answered {}", answer.status()))?;
        let mut headers = Headers::new();
        for (name, value) in answer.headers() {
            headers.insert(
                name.as_str().to_owned(),
                value.to_str().unwrap_or_default().to_owned(),
            );
        }
        let body = match self.read(answer).await {
            // A write is done at its 2xx. Trying it again would store a second copy.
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

    /// The body is read as part of the try, so that a connection which breaks in it is tried again too.
    async fn read(&self, mut answer: reqwest::Response) -> Result<Bytes, Broken> {
        let length = answer
            .content_length()
            .and_then(|length| usize::try_from(length).ok());
        let mut body = Vec::with_capacity(length.unwrap_or(0).min(MAX_RESERVE));
        while let Some(chunk) = within(self.patience, answer.chunk()).await? {
            body.extend_from_slice(&chunk);
        }
        Ok(body.into())
    }
}

pub(super) fn response(status: StatusCode, headers: Headers, body: Bytes) -> Response {
    Response::new(status, headers, Box::pin(futures::stream::iter([Ok(body)])))
}

/// The body of a [`response`], without the copy that the SDK's `collect` makes.
pub(super) async fn body(response: Response) -> azure_core::Result<Bytes> {
    futures::StreamExt::next(&mut response.into_body())
        .await
        .unwrap_or_else(|| Ok(Bytes::new()))
}

async fn within<T>(
    limit: Duration,
    io: impl Future<Output = reqwest::Result<T>>,
) -> Result<T, Broken> {
    let outcome = timeout(limit, io)
        .await
        .map_err(|_| format!("no answer in {}", HumanDuration(limit)))?;
    outcome.map_err(|error| Broken {
        connected: !error.is_connect(),
        why: describe(error),
    })
}
