//! A function with a queue trigger, which runs a step.

use std::sync::Arc;

use super::Call;
use crate::config::TriggerBinding;
use crate::engine::Engine;
use crate::host::protocol::{InvocationResponse, parse_delivery};
use crate::net::server::{HttpError, read_small};

/// The most bytes in an invocation. The host sends about 1 MiB at worst: 64 KiB of text in which
/// every character is escaped twice, and which is repeated in `Metadata`.
const MAX_INVOCATION: usize = 4 << 20;

pub(in crate::host) struct QueueTrigger {
    engine: Arc<Engine>,
    trigger: TriggerBinding,
}

impl QueueTrigger {
    pub(super) fn new(engine: Arc<Engine>, trigger: TriggerBinding) -> Self {
        Self { engine, trigger }
    }

    pub(super) async fn invoke(&self, call: Call<'_>) -> Result<InvocationResponse, HttpError> {
        let body = read_small(call.body, MAX_INVOCATION).await?;
        let delivery = parse_delivery(&body, &self.trigger, call.span)?;
        drop(body);
        let report = self.engine.handle(delivery).await;
        Ok(InvocationResponse::for_report(
            &self.engine,
            &report,
            call.id,
        ))
    }
}
