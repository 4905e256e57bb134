//! The built-in step: sends the payload to a URL, and judges the answer.

mod explain;
mod judge;
mod signature;
mod wait;

use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderMap};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::de::IgnoredAny;
use url::Url;

use self::explain::Explainer;
use super::{Failure, Job, Outcome, Progress, Step};
use crate::util::net::{LazyClient, Network, describe};
use crate::util::time::now;

/// The most of an answer that is read.
const MAX_ANSWER: usize = 64 * 1024;

/// The longest wait for an answer's body.
const BODY_WAIT: Duration = Duration::from_secs(5);

/// What is escaped when an id goes in a header, beside all that is not ASCII.
const NOT_IN_HEADER: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// It has no `Debug`, because every part of it may be a secret.
pub(crate) struct HttpTarget {
    pub(crate) url: Url,
    pub(crate) method: Method,
    pub(crate) headers: HeaderMap,
    pub(crate) retry_statuses: Vec<StatusCode>,
    pub(crate) signing_keys: Vec<Vec<u8>>,
    pub(crate) network: Network,
}

struct Http {
    explainer: Explainer,
    target: HttpTarget,
    pool: LazyClient,
}

pub(crate) fn step(target: HttpTarget) -> Step {
    let http = Arc::new(Http {
        pool: LazyClient::new(&target.url, &target.network),
        explainer: Explainer::new(&target),
        target,
    });
    Step::new(move |job| {
        let http = Arc::clone(&http);
        async move { http.call(job).await }
    })
}

impl Http {
    async fn call(&self, job: Job) -> Result<Outcome, Failure> {
        let request = self
            .request(&job)
            .map_err(|why| Failure::retry("connect", why))?;
        let mut answer = request.send().await.map_err(|error| {
            Failure::retry(
                if error.is_timeout() {
                    "timeout"
                } else {
                    "connect"
                },
                describe(error),
            )
        })?;
        // The status has decided the matter: a slow body must not turn a payment into a timeout.
        let mut body = Vec::new();
        let read = tokio::time::timeout(
            BODY_WAIT.min(job.time_left() / 2),
            read(&mut answer, &mut body),
        );
        let whole = read.await.unwrap_or(false);
        let status = answer.status();
        if status.is_success() {
            return Ok(Outcome(Progress::Done {
                output: Some(body),
                cut: !whole,
            }));
        }
        let (headers, statuses) = (answer.headers(), &self.target.retry_statuses);
        Err(judge::failure(
            status,
            headers,
            self.explainer.message(status, headers, &body),
            &job,
            statuses,
        ))
    }

    fn request(&self, job: &Job) -> Result<RequestBuilder, String> {
        let target = &self.target;
        let id = utf8_percent_encode(job.id(), NOT_IN_HEADER).to_string();
        let mut request = self
            .pool
            .client()?
            .request(target.method.clone(), target.url.clone())
            .headers(target.headers.clone());
        if !target.headers.contains_key(CONTENT_TYPE) {
            request = request.header(CONTENT_TYPE, content_type(job.bytes()));
        }
        // hyper leaves the header out when the body is empty, and many servers then answer 411.
        if job.bytes().is_empty() && target.method != Method::GET {
            request = request.header(CONTENT_LENGTH, 0);
        }
        if !target.signing_keys.is_empty() {
            let timestamp = now().millis() / 1000;
            request = request
                .header("webhook-id", &id)
                .header("webhook-timestamp", timestamp)
                .header(
                    "webhook-signature",
                    signature::sign(&target.signing_keys, &id, timestamp, job.bytes()),
                );
        }
        Ok(request
            .header("idempotency-key", id)
            .header("requeue-attempt", job.attempt())
            .body(job.payload.clone()))
    }
}

/// Reads up to [`MAX_ANSWER`] bytes, and says whether that was all of them.
async fn read(answer: &mut Response, body: &mut Vec<u8>) -> bool {
    loop {
        let room = MAX_ANSWER - body.len();
        match answer.chunk().await {
            Ok(Some(chunk)) if chunk.len() <= room => body.extend_from_slice(&chunk),
            Ok(Some(chunk)) => {
                body.extend_from_slice(&chunk[..room]);
                return false;
            }
            ended => return ended.is_ok(),
        }
    }
}

fn content_type(payload: &[u8]) -> &'static str {
    // UTF-16 can be valid UTF-8 too, but then it has NULs, which text does not.
    let Some(text) = str::from_utf8(payload)
        .ok()
        .filter(|text| !text.contains('\0'))
    else {
        return "application/octet-stream";
    };
    if serde_json::from_str::<IgnoredAny>(text.strip_prefix('\u{FEFF}').unwrap_or(text)).is_ok() {
        "application/json"
    } else {
        "text/plain; charset=utf-8"
    }
}
