//! The custom handler: the HTTP server that the Functions host calls.

mod answer;
mod forward;
mod invocation;
mod queue;
mod routing;
mod wrapped;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::extract::Request;
use axum::handler::HandlerWithoutStateExt;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tower::ServiceExt;

use self::answer::InvocationResponse;
use self::forward::Forwarder;
use self::invocation::invocation_id;
use self::routing::{Destination, Routing};
use crate::config::{Config, HttpTrigger, TriggerBinding};
use crate::engine::Engine;
use crate::logging::{self, LogLine, LogValue};
use crate::poison::ScanContext;
use crate::poison::routes::{self, PoisonApi};
use crate::startup::Components;
use crate::util::web::{HttpError, read_body, segments};

/// The largest request for a queue message. At worst the host sends about 1 MiB: 64 KiB of text
/// that is all escapes, escaped twice, and repeated in `Metadata`.
const MAX_QUEUE_REQUEST: usize = 4 << 20;

/// The longest that the daily sweep runs.
const SWEEP_LIMIT: Duration = Duration::from_secs(20 * 60);

struct Handler {
    routing: Routing,
    /// The functions that requeue serves, by name.
    functions: BTreeMap<String, Function>,
    poison: PoisonApi,
    sweep_limit: Duration,
    /// The user's own functions.
    others: Option<Router>,
}

struct Function {
    binding: TriggerBinding,
    http: Option<HttpTrigger>,
    role: Role,
}

enum Role {
    Step(Arc<Engine>),
    Forward(Box<Forwarder>),
    PoisonReplay,
    PoisonSweep,
}

/// Serves the host until the process is killed.
///
/// It never returns `Ok`: the host does not restart a handler that exits with 0, and would poison
/// every later message.
pub(crate) async fn serve(
    config: &Config,
    components: Components,
    others: Option<Router>,
    port: u16,
) -> anyhow::Result<()> {
    let handler = Arc::new(Handler::new(config, components, others));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .with_context(|| format!("could not listen on 127.0.0.1:{port}"))?;
    tracing::info!(
        "requeue {} is listening on {}",
        env!("CARGO_PKG_VERSION"),
        listener.local_addr()?
    );
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let service = move |request| dispatch(Arc::clone(&handler), request);
    axum::serve(listener, service.into_make_service()).await?;
    anyhow::bail!("the server stopped")
}

async fn dispatch(handler: Arc<Handler>, request: Request) -> Response {
    let path = segments(request.uri().path());
    let destination = match handler.routing.find(&request, &path) {
        Ok(destination) => destination,
        Err(refusal) => return refusal.into_response(),
    };
    match destination {
        Destination::Forwarded { function, rest } => match handler.functions.get(function) {
            Some(function) => handler.answer_client(function, rest, request).await,
            None => handler.pass_on(request).await,
        },
        Destination::Invocation(name) => match handler.functions.get(name) {
            Some(function) => handler.answer_host(name, function, request).await,
            None => handler.pass_on(request).await,
        },
        Destination::Unknown => handler.pass_on(request).await,
    }
}

impl Handler {
    fn new(config: &Config, components: Components, others: Option<Router>) -> Self {
        let Components {
            engines,
            mut forwards,
            poison,
        } = components;
        let steps = engines.into_iter().filter_map(|engine| {
            let function = config.queue_function(engine.function())?;
            let binding = function.binding.clone();
            Some((
                function.name.clone(),
                Function {
                    binding,
                    http: None,
                    role: Role::Step(engine),
                },
            ))
        });
        let rest = config
            .other_functions
            .iter()
            .filter(|function| !function.disabled)
            .filter_map(|function| {
                let role = match forwards.remove(&function.name) {
                    Some(store) => Role::Forward(Box::new(Forwarder::new(&function.name, store))),
                    None if function.is_poison_replay() => Role::PoisonReplay,
                    None if function.is_poison_sweep() => Role::PoisonSweep,
                    None => return None,
                };
                let (binding, http) = (function.binding.clone(), function.http.clone());
                Some((
                    function.name.clone(),
                    Function {
                        binding,
                        http,
                        role,
                    },
                ))
            });
        let timeout = config.host.function_timeout;
        Self {
            routing: Routing::new(config),
            functions: steps.chain(rest).collect(),
            poison: PoisonApi::new(poison, timeout),
            sweep_limit: SWEEP_LIMIT.min(timeout / 2),
            others,
        }
    }

    /// Gives a request that is not requeue's to the user's router.
    async fn pass_on(&self, request: Request) -> Response {
        match &self.others {
            Some(router) => router.clone().oneshot(request).await.into_response(),
            None if request.uri().path() == "/" => StatusCode::OK.into_response(),
            None => HttpError::new(
                StatusCode::NOT_FOUND,
                "no function that requeue serves has this path and method",
            )
            .into_response(),
        }
    }

    /// Answers an HTTP trigger's client.
    async fn answer_client(
        &self,
        function: &Function,
        rest: Vec<String>,
        request: Request,
    ) -> Response {
        match &function.role {
            Role::Forward(forwarder) => forwarder.request(request).await,
            _ => self.poison.respond(rest, request).await,
        }
    }

    async fn answer_host(&self, name: &str, function: &Function, request: Request) -> Response {
        let invocation = invocation_id(request.headers());
        match self.invoke(function, &invocation, request).await {
            Ok(answer) => answer.into_response(),
            Err(refusal) => {
                // The host drops the body of a failure, so this is the only trace of its cause.
                let (name, error, invocation) = (
                    LogValue(name),
                    LogValue(&refusal.error),
                    LogValue(&invocation),
                );
                logging::alert(&format!(
                    "refused function={name} error={error} invocation={invocation}"
                ));
                refusal.into_response()
            }
        }
    }

    async fn invoke(
        &self,
        function: &Function,
        invocation: &str,
        request: Request,
    ) -> Result<InvocationResponse, HttpError> {
        let limit = match function.role {
            Role::Forward(_) => forward::MAX_INVOCATION,
            Role::PoisonReplay => 2 * routes::MAX_BODY,
            _ => MAX_QUEUE_REQUEST,
        };
        let body = read_body(request.into_body(), limit).await?;
        if let Some(http) = &function.http {
            let input = wrapped::Input::parse(&body, &function.binding)?;
            let response = match input.into_request(invocation) {
                Ok(request) => {
                    let path = segments(request.uri().path());
                    let rest = http
                        .route
                        .matches(request.method(), &path)
                        .unwrap_or(&path)
                        .to_vec();
                    self.answer_client(function, rest, request).await
                }
                Err(refusal) => refusal.into_response(),
            };
            return wrapped::wrap(response, http.output.as_deref()).await;
        }
        match &function.role {
            Role::Step(engine) => {
                let report = engine
                    .handle(queue::delivery(&body, &function.binding)?)
                    .await;
                Ok(InvocationResponse::logging(
                    [report.line(engine.function(), invocation)],
                    report.disposition.is_ok(),
                ))
            }
            Role::Forward(forwarder) => {
                forwarder
                    .invocation(&body, &function.binding, invocation)
                    .await
            }
            _ => Ok(self.sweep().await),
        }
    }

    async fn sweep(&self) -> InvocationResponse {
        let run = ScanContext::within(self.sweep_limit);
        let sweeps = self
            .poison
            .functions
            .iter()
            .map(|poison| poison.sweep_unattended(&run));
        let lines = futures::future::join_all(sweeps).await;
        let succeeded = !lines.iter().any(LogLine::is_alert);
        InvocationResponse::logging(lines, succeeded)
    }
}
