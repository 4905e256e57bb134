//! The exporters' HTTP client. It uses the same proxy and certificate settings as Storage calls.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use opentelemetry_http::{HttpClient, HttpError};
use tokio::runtime::Handle;
use url::Url;

use crate::auth::{TokenCache, WhenFailing};
use crate::logging::LogValue;
use crate::net::{LazyClient, Network, describe};

const TIMEOUT: Duration = Duration::from_secs(10);

/// The most bytes that are read of a response. It lists at most one error for each item sent.
const MAX_RESPONSE: usize = 256 * 1024;

/// Sends every request to one URL.
#[derive(Clone)]
pub(super) struct ExportClient(Arc<Destination>);

struct Destination {
    name: &'static str,
    url: Url,
    tokens: Option<Arc<TokenCache>>,
    pool: LazyClient,
    /// Exporters run on threads of their own, which have no runtime.
    runtime: Handle,
    is_failing: AtomicBool,
}

impl ExportClient {
    pub(super) fn new(
        name: &'static str,
        url: Url,
        tokens: Option<Arc<TokenCache>>,
        network: &Network,
    ) -> Self {
        Self(Arc::new(Destination {
            name,
            pool: LazyClient::new(&url, network),
            url,
            tokens,
            runtime: Handle::current(),
            is_failing: AtomicBool::new(false),
        }))
    }
}

#[async_trait]
impl HttpClient for ExportClient {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let exchange = self.0.runtime.spawn(Arc::clone(&self.0).send(request));
        let result = exchange
            .await
            .unwrap_or_else(|_| Err("the process is ending".to_owned()));
        self.0.log_change(match &result {
            Ok(response) if response.status().is_success() => None,
            Ok(response) if self.0.tokens.is_some() && is_denied(response.status()) => Some(format!(
                "it returned {}; assign the app's identity the role Monitoring Metrics Publisher",
                response.status()
            )),
            Ok(response) => Some(format!("it returned {}", response.status())),
            Err(error) => Some(error.clone()),
        });
        Ok(result?)
    }
}

fn is_denied(status: StatusCode) -> bool {
    matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
}

impl Destination {
    async fn send(self: Arc<Self>, request: Request<Bytes>) -> Result<Response<Bytes>, String> {
        let (parts, body) = request.into_parts();
        let mut request = (self.pool.client()?.post(self.url.clone()))
            .headers(parts.headers)
            .timeout(TIMEOUT)
            .body(body);
        let mut authorized = None;
        if let Some(tokens) = &self.tokens {
            let token = tokens
                .token(WhenFailing::Pause)
                .await
                .map_err(|it| it.message)?;
            request = request.bearer_auth(token.secret.expose());
            authorized = Some((tokens, token));
        }
        let mut incoming = request.send().await.map_err(describe)?;
        if let Some((tokens, token)) = authorized.filter(|_| is_denied(incoming.status())) {
            tokens.doubted(&token);
        }
        let mut body = Vec::new();
        while body.len() < MAX_RESPONSE
            && let Some(chunk) = incoming.chunk().await.map_err(describe)?
        {
            body.extend_from_slice(&chunk);
        }
        Ok(Response::from(incoming).map(|_| body.into()))
    }

    /// Logs when exports start to fail and when they recover, but not every failure.
    fn log_change(&self, error: Option<String>) {
        let was_failing = self.is_failing.swap(error.is_some(), Ordering::Relaxed);
        let name = self.name;
        match error {
            Some(error) if !was_failing => {
                let error = LogValue(&error);
                tracing::warn!("telemetry export failed destination={name} error={error}");
            }
            None if was_failing => {
                tracing::info!("telemetry export works again destination={name}");
            }
            _ => {}
        }
    }
}

/// Omits the URL, which may contain a secret.
impl fmt::Debug for ExportClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ExportClient").field(&self.0.name).finish()
    }
}
