//! The built-in step: sends the payload to a URL, and classifies the response.

mod body;
mod error_message;
mod properties;
mod retry_after;
mod signature;
mod status;

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use reqwest::{Client, RequestBuilder};
use serde::de::IgnoredAny;
use url::Url;

use self::body::ResponseBody;
use self::error_message::ErrorFormatter;
pub use self::status::check_response;
use super::{Failure, Job, Outcome, Progress, Step, StepResult, with_state};
use crate::envelope::{PropertyName, TraceParent};
use crate::util::net::{LazyClient, Network};
use crate::util::time::now;

/// The ASCII characters that are percent-encoded when an id goes in a header.
const NOT_IN_HEADER: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// The step's configuration. It does not implement `Debug`, because any field may hold a secret.
pub(crate) struct HttpTarget {
    pub(crate) url: Url,
    pub(crate) method: Method,
    pub(crate) headers: HeaderMap,
    /// The headers whose values are a Service Bus message's properties.
    pub(crate) property_headers: Vec<(HeaderName, PropertyName)>,
    pub(crate) retry_statuses: Vec<StatusCode>,
    pub(crate) signing_keys: Vec<Vec<u8>>,
    pub(crate) network: Network,
}

struct HttpStep {
    target: HttpTarget,
    client: LazyClient,
    errors: ErrorFormatter,
    /// Whether the function has a `$return` binding, which needs the whole body of a response.
    returns_body: bool,
}

pub(crate) fn step(target: HttpTarget, returns_body: bool) -> Step {
    let step = HttpStep {
        client: LazyClient::new(&target.url, &target.network),
        errors: ErrorFormatter::new(&target),
        target,
        returns_body,
    };
    Step::new(with_state(Arc::new(step), HttpStep::call))
}

impl HttpStep {
    async fn call(self: Arc<Self>, job: Job) -> StepResult {
        let client = self.client.client().map_err(Failure::network)?;
        let sent = self.request(client, &job).send().await;
        let mut response = sent.map_err(|error| Failure::network(error.without_url()))?;
        let status = response.status();
        let body = if status.is_success() && self.returns_body {
            ResponseBody::read_whole(&mut response).await?
        } else {
            ResponseBody::read_start(&mut response, job.time_left()).await
        };
        if status.is_success() {
            return Ok(Outcome(Progress::Done(body.into())));
        }
        let headers = response.headers();
        let message = self.errors.message(status, headers, &body.bytes);
        let retry_statuses = &self.target.retry_statuses;
        Err(status::failure(
            &job,
            status,
            headers,
            message,
            retry_statuses,
        ))
    }

    fn request(&self, client: &Client, job: &Job) -> RequestBuilder {
        let target = &self.target;
        let id = utf8_percent_encode(job.id(), NOT_IN_HEADER).to_string();
        let mut headers = target.headers.clone();
        properties::add_headers(&mut headers, &target.property_headers, job.properties());
        headers
            .entry(CONTENT_TYPE)
            .or_insert_with(|| HeaderValue::from_static(content_type(job.bytes())));
        let traceparent = job
            .traceparent()
            .filter(|_| !headers.contains_key(TraceParent::NAME));
        let mut request = client
            .request(target.method.clone(), target.url.clone())
            .headers(headers);
        // hyper leaves the header out when the body is empty, and many servers then return 411.
        if job.bytes().is_empty() && target.method != Method::GET {
            request = request.header(CONTENT_LENGTH, 0);
        }
        if let Some(traceparent) = traceparent {
            request = request.header(TraceParent::NAME, traceparent);
        }
        if !target.signing_keys.is_empty() {
            let timestamp = now().millis() / 1000;
            let signature = signature::sign(&target.signing_keys, &id, timestamp, job.bytes());
            request = request
                .header("webhook-id", &id)
                .header("webhook-timestamp", timestamp)
                .header("webhook-signature", signature);
        }
        request
            .header("idempotency-key", id)
            .header("requeue-attempt", job.attempt())
            .body(job.payload.clone())
    }
}

fn content_type(payload: &[u8]) -> &'static str {
    let text = match str::from_utf8(payload) {
        // UTF-16 can also be valid UTF-8, but then it contains NULs, which text does not.
        Ok(text) if !text.contains('\0') => text,
        _ => return "application/octet-stream",
    };
    let without_bom = text.strip_prefix('\u{FEFF}').unwrap_or(text);
    if serde_json::from_str::<IgnoredAny>(without_bom).is_ok() {
        "application/json"
    } else {
        "text/plain; charset=utf-8"
    }
}
