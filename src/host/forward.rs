//! `forwardTo`: puts any trigger's payload on a queue function's queue.

use std::time::Duration;

use axum::Json;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::Serialize;

use super::answer::InvocationResponse;
use super::invocation::{Invocation, invocation_id};
use crate::config::TriggerBinding;
use crate::engine::with_storage_timeout;
use crate::envelope::Envelope;
use crate::logging::{LogLine, LogValue};
use crate::store::MessageStore;
use crate::util::web::{HttpError, read_body};

const MAX_PAYLOAD: usize = 10 << 20;

/// The largest payload, at six bytes for each escaped one, and again in `Metadata`.
pub(super) const MAX_INVOCATION: usize = 13 * MAX_PAYLOAD;

pub(super) struct Forwarder {
    function: String,
    store: MessageStore,
}

#[derive(Serialize)]
struct Accepted {
    id: String,
}

impl Forwarder {
    pub(super) fn new(function: &str, store: MessageStore) -> Self {
        Self {
            function: function.to_owned(),
            store,
        }
    }

    /// Forwards an HTTP request's body.
    pub(super) async fn request(&self, request: Request) -> Response {
        // Browsers, link checkers and health probes send these, and expect nothing to happen.
        if request.method().is_safe() {
            let refusal = HttpError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "send the message as the body of a POST",
            );
            return ([(header::ALLOW, "POST, PUT, PATCH, DELETE")], refusal).into_response();
        }
        let invocation = invocation_id(request.headers());
        let payload = match read_body(request.into_body(), MAX_PAYLOAD).await {
            Ok(payload) => payload,
            Err(refusal) => return refusal.into_response(),
        };
        let (id, line) = self.store(payload, &invocation).await;
        line.write();
        match id {
            Some(id) => (StatusCode::ACCEPTED, Json(Accepted { id })).into_response(),
            // The caller may be anyone, so the cause stays in the log.
            None => HttpError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the message could not be stored; send it again",
            )
            .into_response(),
        }
    }

    /// Forwards any other trigger's payload.
    pub(super) async fn invocation(
        &self,
        body: &[u8],
        binding: &TriggerBinding,
        invocation: &str,
    ) -> Result<InvocationResponse, HttpError> {
        let payload = Invocation::parse(body)?.payload(binding)?;
        if payload.len() > MAX_PAYLOAD {
            return Err(HttpError::too_large(MAX_PAYLOAD));
        }
        let (id, line) = self.store(payload, invocation).await;
        Ok(InvocationResponse::logging([line], id.is_some()))
    }

    /// Gives the new message's id if it was stored, and a line for the log either way.
    async fn store(&self, payload: Bytes, invocation: &str) -> (Option<String>, LogLine) {
        let id = self.store.random().uuid().to_string();
        let fields = format!(
            "function={} id={id} queue={} invocation={}",
            LogValue(&self.function),
            self.store.queues().source,
            LogValue(invocation)
        );
        // Always in an envelope, so that a body which looks like one stays a payload.
        match with_storage_timeout(
            self.store
                .enqueue(&Envelope::new(&id, payload), Duration::ZERO),
        )
        .await
        {
            Ok(()) => (Some(id), LogLine::Info(format!("forwarded {fields}"))),
            Err(error) => (
                None,
                LogLine::Alert(format!(
                    "failed {fields} error={}",
                    LogValue(&error.to_string())
                )),
            ),
        }
    }
}
