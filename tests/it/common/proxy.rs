//! Stands between requeue and Azurite, to count Storage calls and to break them.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use parking_lot::Mutex;

use super::strict::{Strict, refusal};
use super::{client, emulator, serve};

#[derive(Clone, Copy)]
pub(crate) enum Verdict {
    Pass,
    /// Passes after this long.
    Slow(Duration),
    Refuse(u16),
    /// Refuses with one of Storage's error codes.
    RefuseAs(u16, &'static str),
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

    /// Behaves like a strict, busy account. The calls that it throttles are neither judged nor counted.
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
            let (calls, rule, client) =
                (Arc::clone(&proxy.calls), Arc::clone(&proxy.rule), client());
            let strict = strict.clone();
            let pass = move |request: Parts, body: Bytes| async move {
                if let Some(answer) = strict.as_ref().and_then(|strict| strict.screen(&request)) {
                    return answer;
                }
                let call = format!("{} {}", request.method, request.uri);
                let verdict = rule.lock()(&call);
                calls.lock().push(call);
                match verdict {
                    Verdict::Refuse(status) => {
                        return StatusCode::from_u16(status).unwrap().into_response();
                    }
                    Verdict::RefuseAs(status, code) => return refusal(status, code),
                    Verdict::Hang => std::future::pending().await,
                    Verdict::Slow(latency) => tokio::time::sleep(latency).await,
                    Verdict::Pass => {}
                }
                let onward =
                    client.request(request.method.clone(), format!("{origin}{}", request.uri));
                // After a stall, Azurite resets the connections that it takes to be idle.
                let Ok(answer) = onward
                    .headers(request.headers.clone())
                    .body(body)
                    .send()
                    .await
                else {
                    return StatusCode::BAD_GATEWAY.into_response();
                };
                let (status, mut headers) = (answer.status(), answer.headers().clone());
                headers.remove("transfer-encoding");
                if strict.is_some() {
                    Strict::alter(&request, &mut headers);
                }
                (status, headers, answer.bytes().await.unwrap()).into_response()
            };
            let address = serve(Router::new().fallback(pass)).await;
            proxy.connection = proxy
                .connection
                .replace(&format!("{origin}/"), &format!("http://{address}/"));
        }
        proxy
    }

    /// Judges each call from now on by its method and URL, as in `POST /devstoreaccount1/…`.
    pub(crate) fn judge(&self, rule: impl FnMut(&str) -> Verdict + Send + 'static) {
        *self.rule.lock() = Box::new(rule);
    }

    pub(crate) fn always(&self, verdict: Verdict) {
        self.judge(move |_| verdict);
    }

    /// The calls since this was last asked.
    pub(crate) fn take_calls(&self) -> Vec<String> {
        std::mem::take(&mut self.calls.lock())
    }
}
