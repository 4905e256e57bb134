//! Adds a step's own `tracing` spans and events to its message's trace.

use std::borrow::Cow;
use std::sync::OnceLock;
use std::time::SystemTime;

use opentelemetry::trace::{
    Span, SpanBuilder, SpanContext, SpanRef, Status, TraceContextExt, Tracer,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::trace::SdkTracer;
use tracing::{Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::registry::LookupSpan;

use crate::logging::STEP_SPAN;

/// A program builds its subscriber before requeue has read the configuration, so the layer finds
/// the tracer here.
static TRACER: OnceLock<SdkTracer> = OnceLock::new();

pub(super) fn connect(tracer: SdkTracer) {
    let _ = TRACER.set(tracer);
}

/// Returns the layer that exports a step's own spans and events, for a program that installs its
/// own [`tracing`] subscriber. requeue's default subscriber already has it.
///
/// The layer does nothing unless host.json sets `"telemetryMode": "OpenTelemetry"`, and it ignores
/// the levels below `INFO`. Without it, requeue still exports the span of each attempt, and its
/// metrics.
///
/// ```no_run
/// use tracing_subscriber::prelude::*;
///
/// #[tokio::main]
/// async fn main() -> anyhow::Result<()> {
///     tracing_subscriber::registry()
///         .with(tracing_subscriber::filter::LevelFilter::INFO)
///         .with(tracing_subscriber::fmt::layer())
///         .with(requeue::telemetry_layer())
///         .init();
///     requeue::App::new().run().await
/// }
/// ```
#[must_use]
pub fn telemetry_layer<S>() -> impl Layer<S> + Send + Sync + 'static
where
    S: Subscriber + for<'span> LookupSpan<'span> + Send + Sync,
{
    tracing_opentelemetry::layer()
        .with_tracer(StepTracer)
        .with_target(true)
        .with_location(false)
        .with_threads(false)
        .with_tracked_inactivity(false)
        .with_filter(
            dynamic_filter_fn(|metadata, _| {
                *metadata.level() <= Level::INFO && TRACER.get().is_some()
            })
            .with_max_level_hint(Level::INFO),
        )
}

/// Starts a span for each `tracing` span, except that the `step` span stands for the delivery's
/// own. A step's events then belong to that span, and a step's spans are its children.
struct StepTracer;

struct BridgedSpan {
    context: Context,
    ids: SpanContext,
    /// The delivery's span gets its name, status and end from the engine alone.
    is_delivery: bool,
}

impl Tracer for StepTracer {
    type Span = BridgedSpan;

    fn build_with_context(&self, builder: SpanBuilder, parent: &Context) -> BridgedSpan {
        let step = KeyValue::new("target", STEP_SPAN);
        let is_delivery = builder.attributes.iter().flatten().any(|it| *it == step);
        let context = match TRACER.get() {
            Some(tracer) if !is_delivery => {
                Context::new().with_span(tracer.build_with_context(builder, parent))
            }
            _ => parent.clone(),
        };
        let ids = context.span().span_context().clone();
        BridgedSpan {
            context,
            ids,
            is_delivery,
        }
    }
}

impl BridgedSpan {
    fn unless_delivery(&self, change: impl FnOnce(SpanRef<'_>)) {
        if !self.is_delivery {
            change(self.context.span());
        }
    }
}

impl Span for BridgedSpan {
    fn span_context(&self) -> &SpanContext {
        &self.ids
    }

    fn is_recording(&self) -> bool {
        self.context.span().is_recording()
    }

    fn add_event_with_timestamp<T: Into<Cow<'static, str>>>(
        &mut self,
        name: T,
        timestamp: SystemTime,
        attributes: Vec<KeyValue>,
    ) {
        let span = self.context.span();
        span.add_event_with_timestamp(name, timestamp, attributes);
    }

    fn add_link(&mut self, other: SpanContext, attributes: Vec<KeyValue>) {
        self.context.span().add_link(other, attributes);
    }

    fn set_attribute(&mut self, attribute: KeyValue) {
        self.context.span().set_attribute(attribute);
    }

    fn set_status(&mut self, status: Status) {
        self.unless_delivery(|span| span.set_status(status));
    }

    fn update_name<T: Into<Cow<'static, str>>>(&mut self, name: T) {
        self.unless_delivery(|span| span.update_name(name));
    }

    fn end_with_timestamp(&mut self, timestamp: SystemTime) {
        self.unless_delivery(|span| span.end_with_timestamp(timestamp));
    }
}
