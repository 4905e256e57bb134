//! A proxy between requeue and Azurite, which records Storage calls and injects failures.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use parking_lot::Mutex;

use super::strict::{Strict, error_response};
use super::{client, emulator, serve};

/// What the proxy does with a call.
#[derive(Clone, Copy)]
pub(crate) enum Verdict {
    /// Forwards the call.
    Pass,
    /// Forwards the call after this delay.
    Slow(Duration),
    /// Rejects the call with this status.
    Reject(u16),
    /// Rejects the call with this status and Storage error code.
    RejectAs(u16, &'static str),
    /// Never responds.
    Hang,
}

type Rule = Box<dyn FnMut(&str) -> Verdict + Send>;

pub(crate) struct Proxy {
    pub(crate) connection: String,
    calls: Arc<Mutex<Vec<String>>>,
    rule: Arc<Mutex<Rule>>,
}

impl Proxy {
    pub(crate) async fn new() -> Self {
        Self::start(None).await
    }

    /// Starts a proxy that imitates a strict, busy account. The calls that it throttles are not
    /// recorded or passed to the rule.
    pub(crate) async fn strict() -> Self {
        Self::start(Some(Arc::default())).await
    }

    async fn start(strict: Option<Arc<Strict>>) -> Self {
        let emulator = emulator();
        let mut proxy = Self {
            connection: emulator.connection.clone(),
            calls: Arc::default(),
            rule: Arc::new(Mutex::new(Box::new(|_| Verdict::Pass))),
        };
        for endpoint in [&emulator.queue, &emulator.blob, &emulator.table] {
            let origin = endpoint.trim_end_matches("/devstoreaccount1");
            let calls = Arc::clone(&proxy.calls);
            let rule = Arc::clone(&proxy.rule);
            let client = client();
            let strict = strict.clone();
            let handle = move |request: Parts, body: Bytes| async move {
                if let Some(response) = strict.as_ref().and_then(|strict| strict.reject(&request)) {
                    return response;
                }
                let call = format!("{} {}", request.method, request.uri);
                let verdict = rule.lock()(&call);
                calls.lock().push(call);
                match verdict {
                    Verdict::Reject(status) => {
                        return StatusCode::from_u16(status).unwrap().into_response();
                    }
                    Verdict::RejectAs(status, code) => return error_response(status, code),
                    Verdict::Hang => std::future::pending().await,
                    Verdict::Slow(latency) => tokio::time::sleep(latency).await,
                    Verdict::Pass => {}
                }
                let upstream =
                    client.request(request.method.clone(), format!("{origin}{}", request.uri));
                // After a stall, Azurite resets the connections that it considers idle.
                let Ok(response) = upstream
                    .headers(request.headers.clone())
                    .body(body)
                    .send()
                    .await
                else {
                    return StatusCode::BAD_GATEWAY.into_response();
                };
                let status = response.status();
                let mut headers = response.headers().clone();
                headers.remove("transfer-encoding");
                if strict.is_some() {
                    Strict::alter_headers(&request, &mut headers);
                }
                (status, headers, response.bytes().await.unwrap()).into_response()
            };
            let address = serve(Router::new().fallback(handle)).await;
            proxy.connection = proxy
                .connection
                .replace(&format!("{origin}/"), &format!("http://{address}/"));
        }
        proxy
    }

    /// Sets the rule that decides each later call's verdict. The rule receives the method and URL,
    /// such as `POST /devstoreaccount1/…`.
    pub(crate) fn set_rule(&self, rule: impl FnMut(&str) -> Verdict + Send + 'static) {
        *self.rule.lock() = Box::new(rule);
    }

    /// Rejects the calls that contain `text`, and forwards the others.
    pub(crate) fn forbid(&self, text: &'static str) {
        self.set_rule(move |call| {
            if call.contains(text) {
                Verdict::Reject(403)
            } else {
                Verdict::Pass
            }
        });
    }

    pub(crate) fn always(&self, verdict: Verdict) {
        self.set_rule(move |_| verdict);
    }

    /// Returns the recorded calls, and clears them.
    pub(crate) fn take_calls(&self) -> Vec<String> {
        std::mem::take(&mut self.calls.lock())
    }
}
