//! The `process <queue>` span of one delivery.

use std::sync::Arc;
use std::time::Instant;

use futures::future::Either;
use opentelemetry::context::FutureExt;
use opentelemetry::trace::{
    Link, SpanBuilder, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId,
    TraceState,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::{Pipeline, Telemetry};
use crate::envelope::{Envelope, TraceParent};
use crate::storage::QueueName;
use crate::system::System;
use crate::telemetry::Outcome;
use crate::time::Time;

/// A delivery in progress. It is empty if telemetry is off.
pub(crate) struct ProcessSpan(Option<Box<Active>>);

struct Active {
    pipeline: Arc<Pipeline>,
    context: Context,
    /// The attributes that identify the function, which the span shares with the metrics.
    function: [KeyValue; 4],
    started: Instant,
    first_attempt_at: Option<Time>,
}

impl Telemetry {
    /// Starts the span of a delivery, and records its trace in the envelope for all later ones.
    pub(crate) fn start_span(
        &self,
        function: &Arc<str>,
        queue: &QueueName,
        envelope: &mut Envelope,
        invocation: Option<TraceParent>,
    ) -> ProcessSpan {
        let Some(pipeline) = &self.0 else {
            return ProcessSpan(None);
        };
        envelope.header.traceparent = envelope.traceparent();
        let header = &mut envelope.header;
        let function = [
            KeyValue::new("messaging.system", "azure_storage_queues"),
            KeyValue::new("messaging.operation.name", "process"),
            KeyValue::new("messaging.destination.name", queue.to_string()),
            KeyValue::new("requeue.function", Arc::clone(function)),
        ];
        let attributes = [
            KeyValue::new("messaging.operation.type", "process"),
            KeyValue::new("messaging.message.id", header.id.clone()),
            KeyValue::new("requeue.attempt", i64::from(header.attempt)),
            KeyValue::new("requeue.replays", i64::from(header.replays)),
        ];
        let link = invocation.map(|span| Link::with_context(span.into()));
        let builder = SpanBuilder::from_name(format!("process {queue}"))
            .with_kind(SpanKind::Consumer)
            .with_attributes(function.iter().cloned().chain(attributes))
            .with_links(link.into_iter().collect());
        let parent = match header.traceparent {
            Some(parent) => Context::new().with_remote_span_context(parent.into()),
            None => MessageIds::context_for(&header.id),
        };
        let span = {
            let _attached = parent.clone().attach();
            builder.start_with_context(&pipeline.tracer, &parent)
        };
        let context = Context::new().with_span(span);
        header.traceparent = header.traceparent.or(traceparent(&context));
        ProcessSpan(Some(Box::new(Active {
            pipeline: Arc::clone(pipeline),
            context,
            function,
            started: Instant::now(),
            first_attempt_at: header.first_attempt_at,
        })))
    }
}

impl ProcessSpan {
    pub(crate) fn traceparent(&self) -> Option<TraceParent> {
        traceparent(&self.0.as_ref()?.context)
    }

    /// Runs `work` with this span as the current one.
    pub(crate) fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        let _attached = self.0.as_ref().map(|it| it.context.clone().attach());
        work()
    }

    /// Makes this span the current one whenever `future` is polled.
    pub(crate) fn instrument<F: Future>(
        &self,
        future: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        match &self.0 {
            Some(active) => Either::Left(future.with_context(active.context.clone())),
            None => Either::Right(future),
        }
    }

    pub(crate) fn end(self, outcome: Outcome<'_>, system: &System) {
        let Some(active) = self.0 else { return };
        let span = active.context.span();
        span.set_attribute(KeyValue::new("requeue.outcome", outcome.name));
        if let Some(reason) = outcome.reason {
            span.set_attribute(KeyValue::new("requeue.reason", reason.as_str()));
        }
        if let Some(kind) = outcome.kind {
            let key = if outcome.is_error {
                "error.type"
            } else {
                "requeue.kind"
            };
            span.set_attribute(KeyValue::new(key, kind.to_owned()));
        }
        if outcome.is_error {
            span.set_status(Status::error(""));
        }
        span.end();

        let metrics = &active.pipeline.metrics;
        metrics.record_delivery(&active.function, outcome, active.started.elapsed());
        if let Some(first_attempt_at) = active.first_attempt_at.filter(|_| outcome.is_done) {
            metrics.record_completion(&active.function, system.now().since(first_attempt_at));
        }
    }
}

/// Returns the span that the caller is running in, if there is one.
pub(crate) fn current_span() -> Option<TraceParent> {
    Context::map_current(traceparent)
}

fn traceparent(context: &Context) -> Option<TraceParent> {
    let span = context.span();
    let ids = span.span_context();
    ids.is_valid().then(|| TraceParent {
        trace_id: u128::from_be_bytes(ids.trace_id().to_bytes()),
        span_id: u64::from_be_bytes(ids.span_id().to_bytes()),
        flags: ids.trace_flags().to_u8(),
    })
}

impl From<TraceParent> for SpanContext {
    fn from(parent: TraceParent) -> Self {
        Self::new(
            parent.trace_id.into(),
            parent.span_id.into(),
            TraceFlags::new(parent.flags),
            true,
            TraceState::NONE,
        )
    }
}

/// Derives a new trace's id from its message's id. If the first delivery ends before it has stored
/// an envelope, the next one is then still in the same trace.
#[derive(Debug, Default)]
pub(super) struct MessageIds(RandomIdGenerator);

/// The id for a trace that starts in this context.
struct DerivedId(TraceId);

impl MessageIds {
    fn context_for(message_id: &str) -> Context {
        // A producer can reuse any other kind of id for unrelated messages.
        let Ok(id) = Uuid::try_parse(message_id) else {
            return Context::new();
        };
        // Samplers need every bit to be random, and some of a UUID's are fixed.
        let mut bytes = [0; 16];
        bytes.copy_from_slice(&Sha256::digest(id)[..16]);
        Context::new().with_value(DerivedId(TraceId::from_bytes(bytes)))
    }
}

impl IdGenerator for MessageIds {
    fn new_trace_id(&self) -> TraceId {
        Context::map_current(|context| context.get().map(|&DerivedId(id)| id))
            .unwrap_or_else(|| self.0.new_trace_id())
    }

    fn new_span_id(&self) -> SpanId {
        self.0.new_span_id()
    }
}
