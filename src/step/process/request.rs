//! The request for one attempt, which has all that a [`Job`] has.

use std::time::Duration;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::RequestBuilder;
use serde::Serialize;

use super::instance::Instance;
use crate::envelope::Properties;
use crate::step::Job;
use crate::step::http::ResponseRules;
use crate::step::http::request::{add_job_headers, base64, payload_type};

const LAST_ATTEMPT: HeaderName = HeaderName::from_static("requeue-last-attempt");
const TIME_LEFT: HeaderName = HeaderName::from_static("requeue-time-left-ms");
const FAILURES: HeaderName = HeaderName::from_static("requeue-failures");
const PROPERTIES: HeaderName = HeaderName::from_static("requeue-properties");

/// A step that returns when its time is up has not succeeded. So that time must not be up before
/// requeue's is, however the program rounds it.
const TIMER_MARGIN: Duration = Duration::from_millis(5);

/// The host allows only the other characters in a function's name, so those stay as they are.
const NOT_IN_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

pub(super) fn for_job(instance: &Instance, job: &Job, rules: &ResponseRules) -> RequestBuilder {
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, payload_type(job));
    headers.insert(CONTENT_LENGTH, job.payload.len().into());
    add_job_headers(&mut headers, job, rules);
    let is_last = if job.is_last_attempt() {
        "true"
    } else {
        "false"
    };
    headers.insert(LAST_ATTEMPT, HeaderValue::from_static(is_last));
    let time_left = job.time_left().saturating_add(TIMER_MARGIN);
    let millis = u64::try_from(time_left.as_millis()).unwrap_or(u64::MAX);
    headers.insert(TIME_LEFT, millis.into());
    if !job.failures().is_empty() {
        headers.insert(FAILURES, base64_json(job.failures()));
    }
    if *job.properties() != Properties::new() {
        headers.insert(PROPERTIES, base64_json(&job.properties().0));
    }
    let path = utf8_percent_encode(job.function(), NOT_IN_NAME);
    (instance.request(Method::POST, path).headers(headers)).body(job.payload.clone())
}

fn base64_json(value: &(impl Serialize + ?Sized)) -> HeaderValue {
    // These values were read from JSON, so they can be written as JSON.
    base64(serde_json::to_vec(value).unwrap_or_default())
}
