//! Traces and metrics. Every delivery of a message is a [`ProcessSpan`] in the message's one trace.
//!
//! Without the `opentelemetry` feature, the same types exist and do nothing.

#[cfg(not(feature = "opentelemetry"))]
mod disabled;
#[cfg(feature = "opentelemetry")]
mod otel;

use std::collections::HashMap;

use url::Url;

#[cfg(not(feature = "opentelemetry"))]
pub(crate) use self::disabled::{ProcessSpan, Telemetry, current_span};
#[cfg(feature = "opentelemetry")]
pub use self::otel::telemetry_layer;
#[cfg(feature = "opentelemetry")]
pub(crate) use self::otel::{ProcessSpan, Telemetry, current_span};
use crate::auth::TokenRequest;
use crate::envelope::Reason;
use crate::net::Network;

/// Where to export to. It does not implement `Debug`, because headers and keys are secrets.
#[cfg_attr(not(feature = "opentelemetry"), expect(dead_code))]
pub(crate) struct TelemetryOptions {
    pub(crate) service_name: Option<String>,
    pub(crate) otlp_traces: Option<OtlpEndpoint>,
    pub(crate) otlp_metrics: Option<OtlpEndpoint>,
    pub(crate) application_insights: Option<ApplicationInsights>,
    pub(crate) exports_traces: bool,
    pub(crate) exports_metrics: bool,
    pub(crate) network: Network,
}

#[cfg_attr(not(feature = "opentelemetry"), expect(dead_code))]
pub(crate) struct OtlpEndpoint {
    /// The whole URL, including the signal's path.
    pub(crate) url: Url,
    pub(crate) headers: HashMap<String, String>,
}

#[cfg_attr(not(feature = "opentelemetry"), expect(dead_code))]
pub(crate) struct ApplicationInsights {
    pub(crate) ingestion_endpoint: Url,
    pub(crate) instrumentation_key: String,
    /// Set if the resource takes only requests that have a Microsoft Entra token.
    pub(crate) auth: Option<TokenRequest>,
}

impl TelemetryOptions {
    pub(crate) fn has_destination(&self) -> bool {
        self.otlp_traces.is_some()
            || self.otlp_metrics.is_some()
            || self.application_insights.is_some()
    }
}

/// How a delivery ended. It has no place for a payload or a failure's message.
#[derive(Clone, Copy, Default)]
#[cfg_attr(not(feature = "opentelemetry"), expect(dead_code))]
pub(crate) struct Outcome<'a> {
    /// The first word of the log line.
    pub(crate) name: &'static str,
    pub(crate) kind: Option<&'a str>,
    pub(crate) reason: Option<Reason>,
    pub(crate) is_done: bool,
    pub(crate) is_error: bool,
    /// With `adaptiveRate`, the learned rate in calls a second, or 0 if there is none.
    pub(crate) learned_rate: Option<f64>,
}
