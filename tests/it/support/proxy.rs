//! Stands between requeue and Azurite, to count Storage calls and to break them.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::IntoResponse;
use parking_lot::Mutex;

use super::{client, emulator, serve};

#[derive(Clone, Copy)]
pub(crate) enum Verdict {
    Pass,
    Refuse(u16),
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
        let emulator = emulator();
        let mut proxy = Self {
            connection: emulator.connection.clone(),
            calls: Arc::default(),
            rule: Arc::new(Mutex::new(Box::new(|_| Verdict::Pass))),
        };
        for endpoint in [&emulator.queue, &emulator.blob, &emulator.table] {
            let origin = endpoint.trim_end_matches("/devstoreaccount1");
            let (calls, rule, client) = (Arc::clone(&proxy.calls), Arc::clone(&proxy.rule), client());
            let pass = move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| async move {
                let call = format!("{method} {uri}");
                let verdict = rule.lock()(&call);
                calls.lock().push(call);
                match verdict {
                    Verdict::Refuse(status) => StatusCode::from_u16(status).unwrap().into_response(),
                    Verdict::Hang => std::future::pending().await,
                    Verdict::Pass => {
                        let request =
                            client.request(method, format!("{origin}{uri}")).headers(headers).body(body);
                        // After a stall, Azurite resets the connections that it takes to be idle.
                        let Ok(answer) = request.send().await else {
                            return StatusCode::BAD_GATEWAY.into_response();
                        };
                        let (status, mut headers) = (answer.status(), answer.headers().clone());
                        headers.remove("transfer-encoding");
                        (status, headers, answer.bytes().await.unwrap()).into_response()
                    }
                }
            };
            let address = serve(Router::new().fallback(pass)).await;
            proxy.connection = proxy.connection.replace(&format!("{origin}/"), &format!("http://{address}/"));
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
