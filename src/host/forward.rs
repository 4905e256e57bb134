//! `forwardTo`: puts any trigger's payload on a queue function's queue.

use std::time::Duration;

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use bytes::Bytes;
use serde::Serialize;

use super::answer::Answer;
use super::invocation::{Invocation, invocation_id};
use crate::config::Binding;
use crate::depot::Depot;
use crate::engine::in_time;
use crate::envelope::Envelope;
use crate::logging::{self, Field};
use crate::support::web::{Refusal, read_body};

const MAX_PAYLOAD: usize = 10 << 20;

/// The largest payload, at six bytes for each escaped one, and again in `Metadata`.
pub(super) const MAX_INVOCATION: usize = 13 * MAX_PAYLOAD;

pub(super) struct Forwarder {
    function: String,
    depot: Depot,
}

#[derive(Serialize)]
pub(super) struct Accepted {
    id: String,
}

impl Forwarder {
    pub(super) fn new(function: &str, depot: Depot) -> Self {
        Self { function: function.to_owned(), depot }
    }

    /// Forwards an HTTP request's body.
    pub(super) async fn request(&self, request: Request) -> Result<(StatusCode, Json<Accepted>), Refusal> {
        let invocation = invocation_id(request.headers());
        match self.store(read_body(request.into_body(), MAX_PAYLOAD).await?, &invocation).await {
            (id, Ok(_)) => Ok((StatusCode::ACCEPTED, Json(Accepted { id }))),
            // The caller may be anyone, so the cause stays in the log.
            (_, Err(_)) => Err(Refusal::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the message could not be stored; send it again",
            )),
        }
    }

    /// Forwards any other trigger's payload.
    pub(super) async fn invocation(
        &self,
        body: &[u8],
        binding: &Binding,
        invocation: &str,
    ) -> Result<Answer, Refusal> {
        let payload = Invocation::parse(body)?.payload(binding)?;
        if payload.len() > MAX_PAYLOAD {
            return Err(Refusal::too_large(MAX_PAYLOAD));
        }
        let (_, logged) = self.store(payload, invocation).await;
        let succeeded = logged.is_ok();
        let (Ok(line) | Err(line)) = logged;
        Ok(Answer::logging(vec![line], succeeded))
    }

    /// Gives the new message's id, and the line that was logged of its success or failure.
    async fn store(&self, payload: Bytes, invocation: &str) -> (String, Result<String, String>) {
        let id = self.depot.random.uuid().to_string();
        let fields = format!(
            "function={} id={id} queue={} invocation={}",
            Field(&self.function),
            self.depot.queues.source,
            Field(invocation)
        );
        // Always in an envelope, so that a body which looks like one stays a payload.
        let logged = match in_time(self.depot.enqueue(&Envelope::new(&id, payload), Duration::ZERO)).await {
            Ok(()) => Ok(format!("forwarded {fields}")).inspect(|line| tracing::info!("{line}")),
            Err(error) => Err(format!("failed {fields} error={}", Field(&error.to_string())))
                .inspect_err(|line| logging::alert(line)),
        };
        (id, logged)
    }
}
