//! The host's own options in host.json that affect requeue.

use std::time::Duration;

use super::launch::EXECUTABLE;
use crate::config::reader::values::{count, duration, flag, number, positive_duration, text};
use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::Node;
use crate::storage::{Encoding, MAX_BATCH};

/// The default on the Consumption plan, which has the shortest default of any plan.
const ASSUMED_FUNCTION_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Clone, Debug)]
pub(crate) struct HostOptions {
    /// [`Duration::MAX`] if there is no limit.
    pub(crate) function_timeout: Duration,
    pub(crate) encoding: Encoding,
    pub(crate) batch_size: u8,
    pub(crate) new_batch_threshold: Option<u16>,
    pub(crate) max_polling_interval: Duration,
    pub(crate) visibility_timeout: Duration,
    pub(crate) max_dequeue_count: u32,
    pub(crate) route_prefix: String,
    pub(crate) forwards_http: bool,
    /// Whether host.json configures the host's own `retry` policy.
    pub(crate) has_retry_block: bool,
    pub(crate) telemetry_mode: TelemetryMode,
    /// The executable that a host on this machine would run, which a setting may have overridden.
    pub(crate) local_executable: Option<String>,
    /// The `functions` list, unless it is empty. The host runs only the functions in it.
    pub(crate) allowed_functions: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TelemetryMode {
    OpenTelemetry,
    /// The host exports by its own means, or not at all.
    HostOnly,
    Unknown,
}

impl TelemetryMode {
    fn of(text: Option<&str>) -> Self {
        match text
            .unwrap_or_default()
            .trim()
            .to_ascii_lowercase()
            .as_str()
        {
            "opentelemetry" => Self::OpenTelemetry,
            "" | "applicationinsights" | "none" => Self::HostOnly,
            _ => Self::Unknown,
        }
    }
}

impl HostOptions {
    pub(in crate::config) fn read(reader: &mut Reader<'_>, root: &Node) -> Self {
        let queues = |key| {
            root.at("extensions.queues")
                .and_then(|queues| queues.get(key))
        };
        let mut is_enabled = |key| reader.value(root.at(key), flag).unwrap_or(false);
        Self {
            forwards_http: is_enabled("customHandler.enableForwardingHttpRequest")
                || is_enabled("customHandler.enableProxyingHttpRequest"),
            function_timeout: reader
                .value(root.get("functionTimeout"), function_timeout)
                .unwrap_or(ASSUMED_FUNCTION_TIMEOUT),
            encoding: reader
                .value(queues("messageEncoding"), encoding)
                .unwrap_or_default(),
            batch_size: reader
                .value(
                    queues("batchSize"),
                    number(1..=MAX_BATCH, "a number from 1 to 32"),
                )
                .unwrap_or(16),
            new_batch_threshold: reader.value(
                queues("newBatchThreshold"),
                number(.., "a number from 0 to 65535"),
            ),
            max_polling_interval: reader
                .value(queues("maxPollingInterval"), positive_duration)
                .unwrap_or(Duration::from_secs(60)),
            visibility_timeout: reader
                .value(queues("visibilityTimeout"), duration)
                .unwrap_or_default(),
            max_dequeue_count: reader.value(queues("maxDequeueCount"), count).unwrap_or(5),
            route_prefix: reader
                .value(root.at("extensions.http.routePrefix"), text)
                .unwrap_or_else(|| "api".to_owned()),
            has_retry_block: root.get("retry").is_some(),
            telemetry_mode: TelemetryMode::of(root.get("telemetryMode").and_then(Node::text)),
            local_executable: (root.at(EXECUTABLE).and_then(Node::text))
                .map(|it| it.trim().to_owned()),
            allowed_functions: reader
                .values(root.get("functions"), text)
                .filter(|names| !names.is_empty()),
        }
    }
}

fn function_timeout(text: &str) -> Parsed<Duration> {
    if text == "-1" {
        Ok(Duration::MAX)
    } else {
        positive_duration(text)
    }
}

fn encoding(text: &str) -> Parsed<Encoding> {
    match text.to_ascii_lowercase().as_str() {
        "base64" => Ok(Encoding::Base64),
        "none" => Ok(Encoding::None),
        _ => Err(r#""base64" or "none""#),
    }
}
