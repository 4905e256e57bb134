//! Telemetry on the OpenTelemetry SDK.
//!
//! A delivery only adds to bounded buffers in memory. The SDK's own threads export them, and drop
//! what does not fit, so a slow or dead collector cannot affect a message.

mod bridge;
mod client;
mod exporters;
mod metrics;
mod span;

use std::sync::Arc;
use std::time::Duration;

use opentelemetry::InstrumentationScope;
use opentelemetry::metrics::MeterProvider;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use tracing_subscriber::Layer;

pub use self::bridge::telemetry_layer;
use self::metrics::Metrics;
pub(crate) use self::span::{ProcessSpan, current_span};
use super::TelemetryOptions;
use crate::auth::TokenCaches;
use crate::logging::ExtraLayer;

/// The longest that a process which is ending waits for its last export.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// A process's telemetry. The default is off.
#[derive(Clone, Default)]
pub(crate) struct Telemetry(Option<Arc<Pipeline>>);

struct Pipeline {
    tracer: SdkTracer,
    metrics: Metrics,
    tracer_provider: SdkTracerProvider,
    meter_provider: SdkMeterProvider,
}

impl Telemetry {
    /// Starts the exporters. It must be called in a Tokio runtime, and makes no request itself.
    pub(crate) fn start(options: TelemetryOptions, tokens: &TokenCaches) -> Self {
        let (tracer_provider, meter_provider) = exporters::providers(options, tokens);
        let scope = InstrumentationScope::builder(env!("CARGO_PKG_NAME"))
            .with_version(env!("CARGO_PKG_VERSION"))
            .build();
        let tracer = tracer_provider.tracer_with_scope(scope.clone());
        bridge::connect(tracer.clone());
        Self(Some(Arc::new(Pipeline {
            tracer,
            metrics: Metrics::new(&meter_provider.meter_with_scope(scope)),
            tracer_provider,
            meter_provider,
        })))
    }

    pub(crate) fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Returns the layer for requeue's own subscriber, unless telemetry is off.
    pub(crate) fn layer(&self) -> Option<ExtraLayer> {
        self.is_on().then(|| telemetry_layer().boxed())
    }

    /// Exports what is left, within [`SHUTDOWN_TIMEOUT`].
    pub(crate) async fn shut_down(self) {
        let Some(pipeline) = self.0 else { return };
        let (done, finished) = tokio::sync::oneshot::channel();
        // The SDK blocks, and the runtime would wait for a blocking task of its own to end.
        std::thread::spawn(move || {
            let _ = pipeline.tracer_provider.shutdown();
            let _ = pipeline.meter_provider.shutdown();
            done.send(())
        });
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, finished).await;
    }
}
