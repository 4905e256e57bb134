//! The custom handler: the HTTP server that the Functions host calls.
//!
//! [`routing`] finds the function that a request is for, [`dispatch`] passes the request to one of
//! the [`functions`], and [`protocol`] has the formats of the host's requests and responses.

mod dispatch;
mod functions;
mod protocol;
mod routing;

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, io};

use anyhow::{Context, Result, bail};
use axum::handler::HandlerWithoutStateExt;
use axum::serve::ListenerExt;
use futures::future::BoxFuture;
use tokio::net::TcpListener;

use self::dispatch::Dispatcher;
use crate::check::{self, Program};
use crate::logging;
use crate::startup::{self, Components, Runtime};
use crate::step::UserCode;

/// The environment variable in which the host tells its handler where to listen.
const PORT: &str = "FUNCTIONS_CUSTOMHANDLER_PORT";

/// Returns whether the Functions host started this process.
pub(crate) fn is_present() -> bool {
    env::var_os(PORT).is_some()
}

/// Serves the function app in the folder `root` until the future is dropped.
///
/// It never returns `Ok`. The host does not restart a handler that exits with status 0, and would
/// move every later message to the poison queue. The error has been logged as an alert.
#[inline(never)] // See `cli::main`.
pub(crate) fn serve(root: PathBuf, code: UserCode) -> BoxFuture<'static, Result<()>> {
    Box::pin(async move {
        let served = listen(&root, code).await;
        served.inspect_err(|error| alert_not_running(&format!("{error:#}")))
    })
}

/// The host logs each line on its own, so each line of the cause is an alert.
pub(crate) fn alert_not_running(cause: &str) {
    for line in cause.lines() {
        logging::alert(&format!("cannot run: {}", line.trim()));
    }
}

async fn listen(root: &Path, code: UserCode) -> Result<()> {
    let port = port()?;
    let dispatcher = Arc::new(start(root, code)?);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .with_context(|| format!("could not listen on 127.0.0.1:{port}"))?;
    tracing::info!(
        "requeue {} is listening on {}",
        env!("CARGO_PKG_VERSION"),
        listener.local_addr()?
    );
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let service = move |request| Arc::clone(&dispatcher).dispatch(request);
    axum::serve(listener, service.into_make_service()).await?;
    bail!("the server stopped")
}

fn port() -> Result<u16> {
    let port = env::var_os(PORT).with_context(|| {
        format!("{PORT} is not set; run this program under the Functions host, or set it to a port")
    })?;
    let port = port.to_string_lossy();
    port.trim()
        .parse()
        .with_context(|| format!("{PORT} is `{port}`, which is not a port"))
}

/// Loads and checks the configuration, and logs its warnings.
fn start(root: &Path, code: UserCode) -> Result<Dispatcher> {
    let config = startup::load_config(root)?;
    check::reject_for_host(&config)?;
    let components = Components::build(&config, &code.steps, Runtime::Host)?;
    logging::init(io::stdout, components.telemetry.layer());
    for warning in check::handler_warnings(&config, Program::from(&code)) {
        logging::warning(warning);
    }
    components.engines.iter().for_each(|engine| engine.start());
    Ok(Dispatcher::new(&config, components, code.router))
}
