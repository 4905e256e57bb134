//! How a real account can differ from Azurite, for the [`Proxy`](super::Proxy) to act out.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};

/// One call in this many is throttled.
const BUSY_EVERY: usize = 11;

const WEEK: i64 = 7 * 86_400;

#[derive(Default)]
pub(super) struct Strict {
    calls: AtomicUsize,
}

pub(super) fn refusal(status: u16, code: &'static str) -> Response {
    (
        StatusCode::from_u16(status).unwrap(),
        [("x-ms-error-code", code)],
    )
        .into_response()
}

impl Strict {
    /// The account's answer, if the request never reaches its data.
    pub(super) fn screen(&self, request: &Parts) -> Option<Response> {
        let call = self.calls.fetch_add(1, Ordering::SeqCst) + 1;
        let number = |key: &str| {
            let mut query =
                url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
            query
                .find(|(name, _)| name == key)
                .map(|(_, value)| value.parse::<i64>().unwrap())
        };
        let (delay, lives) = (
            number("visibilitytimeout").unwrap_or(0),
            number("messagettl").unwrap_or(WEEK),
        );
        let is_write = [Method::POST, Method::PUT].contains(&request.method);
        if call.is_multiple_of(2 * BUSY_EVERY) {
            Some(refusal(500, "OperationTimedOut"))
        } else if call.is_multiple_of(BUSY_EVERY) {
            Some(refusal(503, "ServerBusy"))
        } else if is_write && !request.headers.contains_key("content-length") {
            Some(refusal(411, "MissingContentLengthHeader"))
        } else if !(0..=WEEK).contains(&delay)
            || (request.method == Method::POST && (0..=delay).contains(&lives))
        {
            Some(refusal(400, "OutOfRangeQueryParameterValue"))
        } else {
            None
        }
    }

    /// Leaves out the headers that an account may not send, and makes the count lag.
    pub(super) fn alter(request: &Parts, headers: &mut HeaderMap) {
        for name in [
            "server",
            "x-ms-version",
            "x-ms-request-id",
            "x-ms-time-next-visible",
        ] {
            headers.remove(name);
        }
        // Tables give their error code in the body alone.
        if request.headers.contains_key("dataserviceversion") {
            headers.remove("x-ms-error-code");
        }
        if let Some(count) = headers.get_mut("x-ms-approximate-messages-count") {
            *count = (count.to_str().unwrap().parse::<usize>().unwrap() + 1).into();
        }
    }
}
