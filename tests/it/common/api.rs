//! A mock of the user's API: a real HTTP server that responds as the test specifies, and records
//! each call.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::IntoResponse;
use parking_lot::Mutex;

use super::{serve, until};

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub(crate) id: String,
    pub(crate) attempt: u32,
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    pub(crate) at: Instant,
}

impl Call {
    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Returns the whole request, as an API would that repeats it in an error.
    pub(crate) fn echo(&self) -> String {
        let headers = self.headers.values().map(|it| it.to_str().unwrap());
        let headers: Vec<_> = headers.collect();
        format!("{} {} {}", self.uri, headers.join(" "), self.text())
    }
}

pub(crate) struct Api {
    pub(crate) url: String,
    calls: Arc<Mutex<Vec<Call>>>,
}

impl Api {
    pub(crate) async fn new<R: IntoResponse + Send + 'static>(
        respond: impl Fn(&Call) -> R + Clone + Send + Sync + 'static,
    ) -> Self {
        Self::slow(move |call| std::future::ready(respond(&call))).await
    }

    pub(crate) async fn healthy() -> Self {
        Self::new(|_| "ok").await
    }

    /// Responds to each message's first attempt with 502, and to any later one with 200.
    pub(crate) async fn failing_once() -> Self {
        Self::new(|call| match call.attempt {
            1 => StatusCode::BAD_GATEWAY,
            _ => StatusCode::OK,
        })
        .await
    }

    pub(crate) async fn slow<F>(respond: impl Fn(Call) -> F + Clone + Send + Sync + 'static) -> Self
    where
        F: Future<Output: IntoResponse> + Send,
    {
        let calls = Arc::<Mutex<Vec<Call>>>::default();
        let log = Arc::clone(&calls);
        let handle = move |method, uri, headers: HeaderMap, body| async move {
            let header = |name| {
                headers
                    .get(name)
                    .map_or("0", |value| value.to_str().unwrap())
            };
            let id = header("idempotency-key").to_owned();
            let attempt = header("requeue-attempt").parse().unwrap();
            let call = Call {
                id,
                attempt,
                method,
                uri,
                headers,
                body,
                at: Instant::now(),
            };
            log.lock().push(call.clone());
            respond(call).await.into_response()
        };
        Self {
            url: format!(
                "http://{}/orders",
                serve(Router::new().fallback(handle)).await
            ),
            calls,
        }
    }

    /// Returns the URL without its path.
    pub(crate) fn origin(&self) -> &str {
        self.url.trim_end_matches("/orders")
    }

    pub(crate) fn calls(&self) -> Vec<Call> {
        self.calls.lock().clone()
    }

    /// Returns the number of different messages that the API has received.
    pub(crate) fn message_count(&self) -> usize {
        let calls = self.calls.lock();
        calls
            .iter()
            .map(|call| &call.id)
            .collect::<HashSet<_>>()
            .len()
    }

    pub(crate) fn count(&self) -> usize {
        self.calls.lock().len()
    }

    pub(crate) async fn wait_for(&self, calls: usize) -> Vec<Call> {
        until(&format!("the API has received {calls} calls"), async || {
            self.count() >= calls
        })
        .await;
        self.calls()
    }
}
