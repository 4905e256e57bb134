//! The ways in which a real account can differ from Azurite, which [`Proxy`](super::Proxy)
//! imitates.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};

/// One call in this many is throttled.
const THROTTLE_EVERY: usize = 11;

const WEEK: i64 = 7 * 86_400;

#[derive(Default)]
pub(super) struct Strict {
    calls: AtomicUsize,
}

pub(super) fn error_response(status: u16, code: &'static str) -> Response {
    (
        StatusCode::from_u16(status).unwrap(),
        [("x-ms-error-code", code)],
    )
        .into_response()
}

impl Strict {
    /// Returns an error response if the account would throttle or reject the request.
    pub(super) fn reject(&self, request: &Parts) -> Option<Response> {
        let call = self.calls.fetch_add(1, Ordering::SeqCst) + 1;
        let number = |key: &str| {
            let mut query =
                url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
            query
                .find(|(name, _)| name == key)
                .map(|(_, value)| value.parse::<i64>().unwrap())
        };
        let visibility_timeout = number("visibilitytimeout").unwrap_or(0);
        let time_to_live = number("messagettl").unwrap_or(WEEK);
        let is_write = [Method::POST, Method::PUT].contains(&request.method);
        if call.is_multiple_of(2 * THROTTLE_EVERY) {
            Some(error_response(500, "OperationTimedOut"))
        } else if call.is_multiple_of(THROTTLE_EVERY) {
            Some(error_response(503, "ServerBusy"))
        } else if is_write && !request.headers.contains_key("content-length") {
            Some(error_response(411, "MissingContentLengthHeader"))
        } else if !(0..=WEEK).contains(&visibility_timeout)
            || (request.method == Method::POST && (0..=visibility_timeout).contains(&time_to_live))
        {
            Some(error_response(400, "OutOfRangeQueryParameterValue"))
        } else {
            None
        }
    }

    /// Removes the response headers that an account may omit, and makes the approximate message
    /// count too high, as a stale count would be.
    pub(super) fn alter_headers(request: &Parts, headers: &mut HeaderMap) {
        for name in [
            "server",
            "x-ms-version",
            "x-ms-request-id",
            "x-ms-time-next-visible",
        ] {
            headers.remove(name);
        }
        // Table Storage returns its error code only in the body.
        if request.headers.contains_key("dataserviceversion") {
            headers.remove("x-ms-error-code");
        }
        if let Some(count) = headers.get_mut("x-ms-approximate-messages-count") {
            *count = (count.to_str().unwrap().parse::<usize>().unwrap() + 1).into();
        }
    }
}
