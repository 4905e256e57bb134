//! An OTLP collector and an Application Insights endpoint, which decode what they receive.

use std::io::Read;
use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, Uri};
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use prost::Message;
use serde_json::Value;

use super::{serve, until};

#[derive(Clone)]
pub(crate) struct Export {
    pub(crate) path: String,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

pub(crate) struct Collector {
    pub(crate) url: String,
    exports: Arc<Mutex<Vec<Export>>>,
}

impl Collector {
    pub(crate) async fn start() -> Self {
        let exports = Arc::<Mutex<Vec<Export>>>::default();
        let log = Arc::clone(&exports);
        let receive = move |uri: Uri, headers: HeaderMap, bytes: Bytes| async move {
            let mut body = bytes.to_vec();
            if headers.contains_key("content-encoding") {
                body.clear();
                let mut gzip = flate2::read::GzDecoder::new(&bytes[..]);
                gzip.read_to_end(&mut body).unwrap();
            }
            let path = uri.path().to_owned();
            log.lock().push(Export {
                path,
                headers,
                body,
            });
        };
        let url = format!("http://{}", serve(Router::new().fallback(receive)).await);
        Self { url, exports }
    }

    /// Returns the requests whose path starts with `path`.
    pub(crate) fn exports(&self, path: &str) -> Vec<Export> {
        let mut exports = self.exports.lock().clone();
        exports.retain(|it| it.path.starts_with(path));
        exports
    }

    /// Waits for this many spans, and returns them in the order in which they started.
    pub(crate) async fn spans(&self, count: usize) -> Vec<Span> {
        let mut spans = Vec::new();
        until(&format!("{count} spans are exported"), async || {
            spans = (self.exports("/v1/traces").iter())
                .flat_map(|it| {
                    ExportTraceServiceRequest::decode(&it.body[..])
                        .unwrap()
                        .resource_spans
                })
                .flat_map(|it| it.scope_spans)
                .flat_map(|it| it.spans)
                .collect();
            spans.len() >= count
        })
        .await;
        spans.sort_by_key(|span| span.start_time_unix_nano);
        spans
    }

    /// Returns a metric from the latest export.
    pub(crate) fn metric(&self, name: &str) -> Option<Data> {
        let latest = self.exports("/v1/metrics").pop()?;
        let request = ExportMetricsServiceRequest::decode(&latest.body[..]).unwrap();
        let scopes = request
            .resource_metrics
            .into_iter()
            .flat_map(|it| it.scope_metrics);
        scopes
            .flat_map(|it| it.metrics)
            .find(|it| it.name == name)?
            .data
    }

    /// Returns the Application Insights items of one type, such as `RequestData`.
    pub(crate) fn items(&self, base_type: &str) -> Vec<Value> {
        (self.exports("/v2/track").iter())
            .flat_map(|it| serde_json::from_slice::<Vec<Value>>(&it.body).unwrap())
            .filter(|item| item["data"]["baseType"] == base_type)
            .collect()
    }
}
