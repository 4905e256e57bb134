//! Carries the SDK's requests over pooled connections, with a time limit on each try.

use std::time::Duration;

use async_trait::async_trait;
use azure_core::error::ErrorKind;
use azure_core::headers::Headers;
use azure_core::{Body, HttpClient, Request, Response, StatusCode};
use bytes::Bytes;
use tokio::time::timeout;

use super::error::Cause;
use crate::support::net::{Pool, describe};
use crate::support::time::Brief;

/// The slowest upload that is waited for, in bytes a second.
const SLOWEST_UPLOAD: u64 = 256 * 1024;

/// The most that is set aside on the word of a `Content-Length`.
const MAX_RESERVE: usize = 16 << 20;

#[derive(Debug)]
pub(super) struct Transport {
    pub(super) pool: Pool,
    /// How long Storage may be silent before the try is given up.
    pub(super) patience: Duration,
}

#[async_trait]
impl HttpClient for Transport {
    async fn execute_request(&self, request: &Request) -> azure_core::Result<Response> {
        // `Io` is the kind that the SDK tries again.
        self.exchange(request).await.map_err(|words| Cause::smuggle(ErrorKind::Io, words))
    }
}

impl Transport {
    async fn exchange(&self, request: &Request) -> Result<Response, String> {
        let Body::Bytes(body) = request.body() else {
            return Err("a streamed body cannot be sent".into());
        };
        let method = request.method().as_ref().parse().map_err(|_| "the method is not valid")?;
        let mut outgoing = self.pool.client()?.request(method, request.url().clone()).body(body.clone());
        for (name, value) in request.headers().iter() {
            outgoing = outgoing.header(name.as_str(), value.as_str());
        }
        let upload = Duration::from_secs(body.len() as u64 / SLOWEST_UPLOAD);
        let mut answer = within(self.patience + upload, outgoing.send()).await?;

        let status = StatusCode::try_from(answer.status().as_u16())
            .map_err(|_| format!("Storage answered {}", answer.status()))?;
        let mut headers = Headers::new();
        for (name, value) in answer.headers() {
            headers.insert(name.as_str().to_owned(), value.to_str().unwrap_or_default().to_owned());
        }
        // The body is read here, so that a connection which breaks in it is tried again too.
        let length = answer.content_length().and_then(|length| usize::try_from(length).ok());
        let mut body = Vec::with_capacity(length.unwrap_or(0).min(MAX_RESERVE));
        while let Some(chunk) = within(self.patience, answer.chunk()).await? {
            body.extend_from_slice(&chunk);
        }
        Ok(response(status, headers, body.into()))
    }
}

pub(super) fn response(status: StatusCode, headers: Headers, body: Bytes) -> Response {
    Response::new(status, headers, Box::pin(futures::stream::iter([Ok(body)])))
}

/// The body of a [`response`], without the copy that the SDK's `collect` makes.
pub(super) async fn body(response: Response) -> azure_core::Result<Bytes> {
    futures::StreamExt::next(&mut response.into_body()).await.unwrap_or_else(|| Ok(Bytes::new()))
}

async fn within<T>(limit: Duration, io: impl Future<Output = reqwest::Result<T>>) -> Result<T, String> {
    let outcome = timeout(limit, io).await.map_err(|_| format!("no answer in {}", Brief(limit)))?;
    outcome.map_err(describe)
}
