//! Serves the console on this machine, to whoever has its URL.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::Response;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::poison::routes::PoisonApi;
use crate::util::web::{HttpError, segments};

pub(crate) struct Console {
    listener: TcpListener,
    door: Arc<Door>,
}

struct Door {
    routes: PoisonApi,
    address: SocketAddr,
    /// It travels as a function key does, so the page is the same in both places.
    token: String,
}

impl Console {
    /// Listens on 127.0.0.1. Port 0 is any free one.
    pub(crate) async fn bind(routes: PoisonApi, port: u16) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
        let door = Door {
            routes,
            address: listener.local_addr()?,
            token: Uuid::new_v4().simple().to_string(),
        };
        Ok(Self {
            listener,
            door: Arc::new(door),
        })
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}/?code={}", self.door.address, self.door.token)
    }

    pub(crate) async fn serve(self, stop: CancellationToken) -> io::Result<()> {
        let router = Router::new().fallback(answer).with_state(self.door);
        axum::serve(self.listener, router)
            .with_graceful_shutdown(stop.cancelled_owned())
            .await
    }
}

async fn answer(State(door): State<Arc<Door>>, request: Request) -> Result<Response, HttpError> {
    admit(&door, &request)?;
    Ok(door
        .routes
        .answer(segments(request.uri().path()), request)
        .await)
}

fn admit(door: &Door, request: &Request) -> Result<(), HttpError> {
    let header = |name: &str| {
        request
            .headers()
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    // Another name that resolves here would let that name's pages read the answers.
    let ours = [
        door.address.to_string(),
        format!("localhost:{}", door.address.port()),
    ];
    if !header(header::HOST.as_str()).is_some_and(|host| ours.iter().any(|ours| ours == host)) {
        return Err(HttpError::new(
            StatusCode::FORBIDDEN,
            format!("the Host must be {}", door.address),
        ));
    }
    let mut query =
        url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    let token = header("x-functions-key")
        .map(Into::into)
        .or_else(|| Some(query.find(|(name, _)| name == "code")?.1));
    if !token.is_some_and(|token| token.as_bytes().ct_eq(door.token.as_bytes()).into()) {
        return Err(HttpError::new(
            StatusCode::UNAUTHORIZED,
            "open the whole URL that was printed, with its ?code=",
        ));
    }
    Ok(())
}
