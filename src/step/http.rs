//! The built-in step: sends the payload to a URL, and judges the answer.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::fmt::rfc2822::DateTimeParser;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{RequestBuilder, Response, StatusCode};
use serde::de::IgnoredAny;

use super::{Failure, Job, Outcome, Progress, Step, signature};
use crate::config::HttpTarget;
use crate::support::net::{Pool, describe};
use crate::support::time::now;

/// The most of an answer that is read.
const MAX_ANSWER: usize = 64 * 1024;

/// The longest wait for an answer's body.
const BODY_WAIT: Duration = Duration::from_secs(5);

/// What is escaped when an id goes in a header, beside all that is not ASCII.
const NOT_IN_HEADER: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// Anything shorter is too likely to be a common word.
const SHORTEST_SECRET: usize = 8;

struct Http {
    secrets: Vec<String>,
    target: HttpTarget,
    pool: Pool,
}

pub(crate) fn step(target: HttpTarget) -> Step {
    let http = Arc::new(Http { pool: Pool::new(&target.url), secrets: secrets(&target), target });
    Step::new(move |job| {
        let http = Arc::clone(&http);
        async move { http.call(job).await }
    })
}

impl Http {
    async fn call(&self, job: Job) -> Result<Outcome, Failure> {
        let request = self.request(&job).map_err(|why| Failure::retry("connect", why))?;
        let mut answer = request.send().await.map_err(|error| {
            Failure::retry(if error.is_timeout() { "timeout" } else { "connect" }, describe(error))
        })?;
        // The status has decided the matter: a slow body must not turn a payment into a timeout.
        let mut body = Vec::new();
        let read = tokio::time::timeout(BODY_WAIT.min(job.time_left() / 2), read(&mut answer, &mut body));
        let whole = read.await.unwrap_or(false);
        let status = answer.status();
        if status.is_success() {
            return Ok(Outcome(Progress::Done { output: Some(body), cut: !whole }));
        }
        let kind = format!("http_{}", status.as_u16());
        let message = format!("{status}: {}", self.redact(&body));
        let message = message.trim_end().trim_end_matches(':');
        if !self.is_retried(status) {
            return Err(Failure::permanent(kind, message));
        }
        let retry_after = answer.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
        Err(delayed(Failure::retry(kind, message), retry_after.unwrap_or_default().trim()))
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
        if !target.signing_keys.is_empty() {
            let timestamp = now().millis() / 1000;
            request = request.header("webhook-id", &id).header("webhook-timestamp", timestamp).header(
                "webhook-signature",
                signature::sign(&target.signing_keys, &id, timestamp, job.bytes()),
            );
        }
        Ok(request
            .header("idempotency-key", id)
            .header("requeue-attempt", job.attempt())
            .body(job.payload.clone()))
    }

    fn is_retried(&self, status: StatusCode) -> bool {
        matches!(status.as_u16(), 408 | 425 | 429 | 500..=599) || self.target.retry_statuses.contains(&status)
    }

    /// The answer as text, less any secret of the request's that the API has repeated.
    fn redact(&self, body: &[u8]) -> String {
        let text = String::from_utf8_lossy(body).into_owned();
        self.secrets.iter().fold(text, |text, secret| text.replace(secret, "<secret>"))
    }
}

/// Every part of a request that could be a secret.
fn secrets(HttpTarget { url, headers, .. }: &HttpTarget) -> Vec<String> {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let values =
        headers.iter().filter(|(name, _)| *name != CONTENT_TYPE).filter_map(|(_, value)| value.to_str().ok());
    let in_query =
        url.query().unwrap_or_default().split('&').filter_map(|pair| Some(pair.split_once('=')?.1));
    // A webhook's token is often in its path, and a word such as `payments` is no token.
    let in_path = url.path().split('/').filter(|segment| segment.len() >= 2 * SHORTEST_SECRET);
    let basic = url
        .password()
        .map(|password| BASE64_STANDARD.encode(decoded(&format!("{}:{password}", url.username()))));
    let parts = values.flat_map(str::split_whitespace).chain(in_query).chain(in_path).chain(url.password());
    parts
        .flat_map(|part| [part.to_owned(), decoded(part)])
        .chain(basic)
        .filter(|part| part.len() >= SHORTEST_SECRET)
        .collect()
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
    match str::from_utf8(payload) {
        Ok(text) if serde_json::from_str::<IgnoredAny>(text).is_ok() => "application/json",
        Ok(_) => "text/plain; charset=utf-8",
        Err(_) => "application/octet-stream",
    }
}

/// Applies a `Retry-After`, in seconds or as a date. One that is neither is ignored.
fn delayed(failure: Failure, retry_after: &str) -> Failure {
    if let Some(seconds) = retry_after.parse().ok().filter(|seconds: &f64| *seconds >= 0.0) {
        return failure.after(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX));
    }
    // Servers also get the weekday wrong, and write the zone as `+0000`.
    let loosely =
        || DateTimeParser::new().relaxed_weekday(true).parse_timestamp(retry_after).ok()?.try_into().ok();
    match httpdate::parse_http_date(retry_after).ok().or_else(loosely) {
        Some(date) => failure.not_before(date),
        None => failure,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_echo_of_the_url_keeps_no_secret() {
        let url =
            "https://user:PASSWORD123@a/payments/PATHSECRET1234567?code=QUERY%2BSECRET".parse().unwrap();
        let target = HttpTarget {
            url,
            method: reqwest::Method::POST,
            headers: reqwest::header::HeaderMap::new(),
            retry_statuses: vec![],
            signing_keys: vec![],
        };
        let http = Http { pool: Pool::new(&target.url), secrets: secrets(&target), target };
        let echo = b"/payments/PATHSECRET1234567 QUERY+SECRET Basic dXNlcjpQQVNTV09SRDEyMw==";
        assert_eq!(http.redact(echo), "/payments/<secret> <secret> Basic <secret>");
    }

    #[test]
    fn reads_retry_after_in_every_form() {
        let now = "2026-12-21T03:00:00Z".parse().unwrap();
        for (header, delay) in [
            ("120", Duration::from_secs(120)),
            ("99999999999999999999999999", Duration::MAX),
            ("Mon, 21 Dec 2026 03:01:00 GMT", Duration::from_secs(60)),
            ("Monday, 21-Dec-26 03:01:00 GMT", Duration::from_secs(60)),
            ("Mon, 21 Dec 2026 02:00:00 GMT", Duration::ZERO),
            ("Fri, 21 Dec 2026 03:01:00 +0000", Duration::from_secs(60)),
            ("1e99", Duration::MAX),
            ("-5", Duration::ZERO),
            ("soon", Duration::ZERO),
            ("", Duration::ZERO),
        ] {
            assert_eq!(delayed(Failure::retry("http_503", ""), header).least_delay(now), delay, "{header}");
        }
    }
}
