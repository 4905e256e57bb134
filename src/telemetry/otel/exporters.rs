//! Connects the SDK to an OTLP collector and to Application Insights.

use std::env;
use std::error::Error;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry_application_insights::Exporter;
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::exporter::PushMetricExporter;
use opentelemetry_sdk::metrics::{PeriodicReader, SdkMeterProvider};
use opentelemetry_sdk::trace::{
    BatchConfigBuilder, BatchSpanProcessor, SdkTracerProvider, SpanExporter,
};
use uuid::Uuid;

use super::client::ExportClient;
use super::span::MessageIds;
use crate::auth::TokenCaches;
use crate::logging;
use crate::net::Network;
use crate::telemetry::{ApplicationInsights, OtlpEndpoint, TelemetryOptions};

/// The time between exports. The SDK's defaults are 5 s and a minute, but the host kills its handler
/// without warning.
const INTERVAL: Duration = Duration::from_secs(1);

/// The most spans in one export, and the most that wait for one. The SDK's defaults of 512 and 2,048
/// take the process above 25 MB when two destinations are down.
const MAX_BATCH: usize = 128;
const MAX_QUEUED: usize = 1024;

pub(super) fn providers(
    options: TelemetryOptions,
    tokens: &TokenCaches,
) -> (SdkTracerProvider, SdkMeterProvider) {
    let network = &options.network;
    let resource = resource(options.service_name);
    let mut traces = SdkTracerProvider::builder()
        .with_resource(resource.clone())
        .with_id_generator(MessageIds::default());
    let mut metrics = SdkMeterProvider::builder().with_resource(resource);

    if let Some(endpoint) = options.otlp_traces {
        let builder = opentelemetry_otlp::SpanExporter::builder().with_http();
        let built = otlp(builder, "otlp_traces", endpoint, network).build();
        if let Some(exporter) = or_warn(built, "traces over OTLP") {
            traces = traces.with_span_processor(batches(exporter));
        }
    }
    if let Some(endpoint) = options.otlp_metrics {
        let builder = opentelemetry_otlp::MetricExporter::builder().with_http();
        let built = otlp(builder, "otlp_metrics", endpoint, network).build();
        if let Some(exporter) = or_warn(built, "metrics over OTLP") {
            metrics = metrics.with_reader(reader(exporter));
        }
    }
    if let Some(resource) = &options.application_insights {
        let built = application_insights(resource, tokens, network);
        if let Some(exporter) = or_warn(built, "to Application Insights") {
            if options.exports_traces {
                traces = traces.with_span_processor(batches(exporter.clone()));
            }
            if options.exports_metrics {
                metrics = metrics.with_reader(reader(exporter));
            }
        }
    }
    (traces.build(), metrics.build())
}

fn resource(service_name: Option<String>) -> Resource {
    // Without an id of its own, each instance would overwrite the others' cumulative metrics.
    let instance = KeyValue::new("service.instance.id", Uuid::new_v4().to_string());
    let mut builder = Resource::builder().with_attribute(instance);
    if let Some(name) = service_name {
        builder = builder.with_service_name(name);
    }
    builder.build()
}

fn otlp<B: WithExportConfig + WithHttpConfig>(
    builder: B,
    destination: &'static str,
    OtlpEndpoint { url, headers }: OtlpEndpoint,
    network: &Network,
) -> B {
    builder
        .with_protocol(Protocol::HttpBinary)
        .with_endpoint(url.as_str())
        .with_headers(headers)
        .with_http_client(ExportClient::new(destination, url, None, network))
}

fn application_insights(
    resource: &ApplicationInsights,
    tokens: &TokenCaches,
    network: &Network,
) -> Result<Exporter<ExportClient>, Box<dyn Error + Send + Sync>> {
    // The exporter always changes its own URL to https, which a local forwarder may not serve.
    let endpoint = resource.ingestion_endpoint.as_str().trim_end_matches('/');
    let tokens = resource.auth.as_ref().map(|request| tokens.get(request));
    let version = if tokens.is_some() { "v2.1" } else { "v2" };
    let url = format!("{endpoint}/{version}/track").parse()?;
    let client = ExportClient::new("application_insights", url, tokens, network);
    let key = &resource.instrumentation_key;
    Exporter::new_from_connection_string(format!("InstrumentationKey={key}"), client)
}

/// Telemetry never keeps an app from starting. The error is left out, as it can quote a secret.
fn or_warn<T, E>(built: Result<T, E>, what: &str) -> Option<T> {
    if built.is_err() {
        logging::warning(format_args!(
            "requeue cannot export {what}; check the OTEL_EXPORTER_OTLP_* settings, such as the \
             compression, and APPLICATIONINSIGHTS_CONNECTION_STRING"
        ));
    }
    built.ok()
}

fn batches(exporter: impl SpanExporter + 'static) -> BatchSpanProcessor {
    let mut config = BatchConfigBuilder::default();
    if env::var_os("OTEL_BSP_SCHEDULE_DELAY").is_none() {
        config = config.with_scheduled_delay(INTERVAL);
    }
    if env::var_os("OTEL_BSP_MAX_EXPORT_BATCH_SIZE").is_none() {
        config = config.with_max_export_batch_size(MAX_BATCH);
    }
    if env::var_os("OTEL_BSP_MAX_QUEUE_SIZE").is_none() {
        config = config.with_max_queue_size(MAX_QUEUED);
    }
    BatchSpanProcessor::new(exporter, config.build())
}

fn reader<E: PushMetricExporter>(exporter: E) -> PeriodicReader<E> {
    let mut builder = PeriodicReader::builder(exporter);
    if env::var_os("OTEL_METRIC_EXPORT_INTERVAL").is_none() {
        builder = builder.with_interval(INTERVAL);
    }
    builder.build()
}
