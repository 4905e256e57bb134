//! A function with `forwardTo`, which sends its trigger's payload to a queue function's queue.

use std::time::Duration;

use axum::Json;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::Serialize;
use uuid::Uuid;

use super::Call;
use crate::config::TriggerBinding;
use crate::engine::{Intake, with_storage_timeout};
use crate::envelope::{MAX_PAYLOAD, TraceParent};
use crate::host::protocol::{Invocation, InvocationResponse, invocation_id};
use crate::logging::{LogLine, LogValue};
use crate::messages::MessageStore;
use crate::net::server::{HttpError, Sender, read_body, read_request};

/// The largest payload takes six bytes for each escaped byte, and is repeated in `Metadata`.
pub(super) const MAX_INVOCATION: usize = 13 * MAX_PAYLOAD;

pub(in crate::host) struct Forwarder {
    function: String,
    intake: Intake,
    store: MessageStore,
    /// Whether telemetry is on.
    is_traced: bool,
}

#[derive(Serialize)]
struct Accepted {
    id: String,
}

impl Forwarder {
    pub(super) fn new(
        function: &str,
        intake: Intake,
        store: MessageStore,
        is_traced: bool,
    ) -> Self {
        Self {
            function: function.to_owned(),
            intake,
            store,
            is_traced,
        }
    }

    /// Forwards the body of an HTTP request.
    pub(super) async fn respond(&self, request: Request) -> Response {
        // Browsers, link checkers and health probes send these, and expect no side effects.
        if request.method().is_safe() {
            let fix = "send the message as the body of a POST";
            let error = HttpError::new(StatusCode::METHOD_NOT_ALLOWED, fix);
            return ([(header::ALLOW, "POST, PUT, PATCH, DELETE")], error).into_response();
        }
        let invocation_id = invocation_id(request.headers());
        let span = TraceParent::in_headers(request.headers());
        let payload = match read_request(request, MAX_PAYLOAD).await {
            Ok(payload) => payload,
            Err(error) => return error.into_response(),
        };
        let (id, line) = self.enqueue(payload, &invocation_id, span).await;
        let failed = line.is_alert();
        line.write();
        if failed {
            // The caller could be anyone, so the cause appears only in the log.
            let error = "the message could not be stored; send it again";
            return HttpError::new(StatusCode::SERVICE_UNAVAILABLE, error).into_response();
        }
        (StatusCode::ACCEPTED, Json(Accepted { id })).into_response()
    }

    /// Forwards the payload of any other trigger.
    pub(super) async fn invoke(
        &self,
        call: Call<'_>,
        trigger: &TriggerBinding,
    ) -> Result<InvocationResponse, HttpError> {
        let body = read_body(call.body, MAX_INVOCATION, Sender::Event).await?;
        let payload = Invocation::parse(&body)?.payload(trigger)?;
        if payload.len() > MAX_PAYLOAD {
            return Err(HttpError::too_large(MAX_PAYLOAD));
        }
        let (_, line) = self.enqueue(payload, call.id, call.span).await;
        let succeeded = !line.is_alert();
        Ok(InvocationResponse::new([line], succeeded))
    }

    /// Sends the payload, and returns its id and the log line, which is an alert if sending failed.
    async fn enqueue(
        &self,
        payload: Bytes,
        invocation_id: &str,
        span: Option<TraceParent>,
    ) -> (String, LogLine) {
        // The payload is always wrapped, so that one which looks like an envelope stays a payload.
        let mut envelope = self.intake.wrap(Uuid::new_v4, payload.clone(), None);
        let fields = format!(
            "function={} id={} queue={} invocation={}",
            LogValue(&self.function),
            LogValue(&envelope.header.id),
            self.store.queues().source,
            LogValue(invocation_id)
        );
        if self.is_traced {
            envelope.header.traceparent = TraceParent::in_payload(&payload).or(span);
        }
        let line = match with_storage_timeout(self.store.enqueue(&envelope, Duration::ZERO)).await {
            Ok(()) => LogLine::Info(format!("forwarded {fields}")),
            Err(error) => {
                let error = error.to_string();
                LogLine::Alert(format!("failed {fields} error={}", LogValue(&error)))
            }
        };
        (envelope.header.id, line)
    }
}
