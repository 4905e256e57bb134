//! Serves the console on localhost, to anyone who has its URL.

use std::borrow::Cow;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::Response;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::routes::PoisonApi;
use crate::net::server::{HttpError, segments};

pub(crate) struct Console {
    listener: TcpListener,
    state: Arc<ServerState>,
}

struct ServerState {
    routes: watch::Receiver<PoisonApi>,
    address: SocketAddr,
    /// The access token. It is sent like a function key, so the same page works locally and in
    /// Azure.
    token: String,
}

impl Console {
    /// Listens on 127.0.0.1. Port 0 selects any free port.
    pub(crate) async fn bind(routes: PoisonApi, port: u16) -> io::Result<Self> {
        Self::following(watch::channel(routes).1, port).await
    }

    /// Like [`Self::bind`], for an app whose functions can change.
    pub(crate) async fn following(
        routes: watch::Receiver<PoisonApi>,
        port: u16,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
        let state = ServerState {
            routes,
            address: listener.local_addr()?,
            token: Uuid::new_v4().simple().to_string(),
        };
        Ok(Self {
            listener,
            state: Arc::new(state),
        })
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}/?code={}", self.state.address, self.state.token)
    }

    pub(crate) async fn serve(self, stop: CancellationToken) -> io::Result<()> {
        let router = Router::new().fallback(handle).with_state(self.state);
        axum::serve(self.listener, router)
            .with_graceful_shutdown(stop.cancelled_owned())
            .await
    }
}

async fn handle(
    State(state): State<Arc<ServerState>>,
    request: Request,
) -> Result<Response, HttpError> {
    authorize(&state, &request)?;
    let segments = segments(request.uri().path());
    let routes = state.routes.borrow().clone();
    Ok(routes.respond(segments, request).await)
}

/// Checks the request's `Host` header and its access token.
fn authorize(state: &ServerState, request: &Request) -> Result<(), HttpError> {
    // This prevents DNS rebinding: pages on another host name that resolves to this address could
    // otherwise read the responses.
    let allowed_hosts = [
        state.address.to_string(),
        format!("localhost:{}", state.address.port()),
    ];
    let host = header_text(request, header::HOST.as_str());
    if !allowed_hosts
        .iter()
        .any(|allowed| host == Some(allowed.as_str()))
    {
        return Err(HttpError::new(
            StatusCode::FORBIDDEN,
            format!("the Host header must be {}", state.address),
        ));
    }
    let expected = state.token.as_bytes();
    if !request_token(request).is_some_and(|token| token.as_bytes().ct_eq(expected).into()) {
        return Err(HttpError::new(
            StatusCode::UNAUTHORIZED,
            "open the full URL that was printed, including its ?code= parameter",
        ));
    }
    Ok(())
}

/// Returns the token in the `x-functions-key` header, or else in the `code` query parameter.
fn request_token(request: &Request) -> Option<Cow<'_, str>> {
    if let Some(token) = header_text(request, "x-functions-key") {
        return Some(token.into());
    }
    let query = request.uri().query()?;
    url::form_urlencoded::parse(query.as_bytes())
        .find(|(name, _)| name == "code")
        .map(|(_, token)| token)
}

fn header_text<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name)?.to_str().ok()
}
