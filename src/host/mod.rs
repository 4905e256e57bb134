//! The custom handler: the HTTP server that the Functions host calls.

mod answer;
mod forward;
mod invocation;
mod queue;

mod wrapped;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::extract::Request;
use axum::handler::HandlerWithoutStateExt;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tower::ServiceExt;

use self::answer::Answer;
use self::forward::Forwarder;
use self::invocation::invocation_id;

use crate::config::{Binding, Config, HttpTrigger, POISON_REPLAY, POISON_SWEEP};
use crate::engine::Engine;
use crate::logging::{self, Field};
use crate::poison::Run;
use crate::poison::routes::{self, Routes};
use crate::startup::Parts;
use crate::support::web::{Refusal, read_body, segments};

/// The largest request for a queue message. At worst the host sends about 1 MiB: 64 KiB of text
/// that is all escapes, escaped twice, and repeated in `Metadata`.
const MAX_QUEUE_REQUEST: usize = 4 << 20;

/// The longest that the daily sweep runs.
const SWEEP_LIMIT: Duration = Duration::from_secs(20 * 60);

struct Handler {
    functions: Vec<Function>,
    poison: Routes,
    sweep_limit: Duration,
    /// The user's own functions.
    others: Option<Router>,
}

struct Function {
    name: String,
    binding: Binding,
    http: Option<HttpTrigger>,
    role: Role,
}

enum Role {
    Step(Arc<Engine>),
    Forward(Box<Forwarder>),
    PoisonReplay,
    PoisonSweep,
    NotOurs,
}

/// Serves the host until the process is killed.
///
/// It never returns `Ok`: the host does not restart a handler that exits with 0, and would poison
/// every later message.
pub(crate) async fn serve(
    config: &Config,
    parts: Parts,
    others: Option<Router>,
    port: u16,
) -> anyhow::Result<()> {
    let handler = Arc::new(Handler::new(config, parts, others));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .with_context(|| format!("could not listen on 127.0.0.1:{port}"))?;
    tracing::info!("requeue {} is listening on {}", env!("CARGO_PKG_VERSION"), listener.local_addr()?);
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let service = move |request| dispatch(Arc::clone(&handler), request);
    axum::serve(listener, service.into_make_service()).await?;
    anyhow::bail!("the server stopped")
}

async fn dispatch(handler: Arc<Handler>, request: Request) -> Response {
    let path = segments(request.uri().path());
    match handler.find(request.method(), &path) {
        Some((function, Some(rest))) => handler.answer_client(function, rest.to_vec(), request).await,
        Some((function, None)) => {
            let invocation = invocation_id(request.headers());
            handler.invoke(function, &invocation, request).await.unwrap_or_else(|refusal| {
                // The host drops the body of a failure, so this is the only trace of its cause.
                let (name, error) = (Field(&function.name), Field(&refusal.error));
                logging::alert(&format!(
                    "refused function={name} error={error} invocation={}",
                    Field(&invocation)
                ));
                refusal.into_response()
            })
        }
        None => match &handler.others {
            Some(router) => router.clone().oneshot(request).await.into_response(),
            None if path.is_empty() => StatusCode::OK.into_response(),
            None => Refusal::new(
                StatusCode::NOT_FOUND,
                "no function that requeue serves has this path and method",
            )
            .into_response(),
        },
    }
}

impl Handler {
    fn new(config: &Config, parts: Parts, others: Option<Router>) -> Self {
        let Parts { engines, mut forwards, poison } = parts;
        let steps = engines.into_iter().filter_map(|engine| {
            let function = config.queue_function(&engine.function)?;
            Some(Function {
                name: function.name.clone(),
                binding: function.binding.clone(),
                http: None,
                role: Role::Step(engine),
            })
        });
        let rest = config.other_functions.iter().filter(|function| !function.disabled).map(|function| {
            let role = match forwards.remove(&function.name) {
                Some(depot) => Role::Forward(Box::new(Forwarder::new(&function.name, depot))),
                None if function.name.eq_ignore_ascii_case(POISON_REPLAY) && function.http.is_some() => {
                    Role::PoisonReplay
                }
                None if function.name.eq_ignore_ascii_case(POISON_SWEEP) && function.http.is_none() => {
                    Role::PoisonSweep
                }
                None => Role::NotOurs,
            };
            let http = function.http.clone();
            Function { name: function.name.clone(), binding: function.binding.clone(), http, role }
        });
        let timeout = config.host.function_timeout;
        Self {
            functions: steps.chain(rest).collect(),
            poison: Routes::new(poison, timeout),
            sweep_limit: SWEEP_LIMIT.min(timeout / 2),
            others,
        }
    }

    /// The function of ours that a request is for. A request that the host has forwarded comes
    /// with the rest of its path; any other is an invocation.
    fn find<'p>(&self, method: &Method, path: &'p [String]) -> Option<(&Function, Option<&'p [String]>)> {
        let is_forwarded = |function: &&Function| function.http.as_ref().is_some_and(|http| http.forwarded);
        let invoked = match path {
            [name] if method == Method::POST => self
                .functions
                .iter()
                .find(|function| function.name.eq_ignore_ascii_case(name) && !is_forwarded(function)),
            _ => None,
        };
        let forwarded = || {
            let matches = self.functions.iter().filter(is_forwarded).filter_map(|function| {
                let route = &function.http.as_ref()?.route;
                Some((route.precedence(), function, route.matches(method, path)?))
            });
            matches
                .min_by_key(|(precedence, ..)| *precedence)
                .map(|(_, function, rest)| (function, Some(rest)))
        };
        invoked
            .map(|function| (function, None))
            .or_else(forwarded)
            .filter(|(function, _)| !matches!(function.role, Role::NotOurs))
    }

    /// Answers an HTTP trigger's client.
    async fn answer_client(&self, function: &Function, rest: Vec<String>, request: Request) -> Response {
        match &function.role {
            Role::Forward(forwarder) => forwarder.request(request).await.into_response(),
            _ => self.poison.answer(rest, request).await,
        }
    }

    async fn invoke(
        &self,
        function: &Function,
        invocation: &str,
        request: Request,
    ) -> Result<Response, Refusal> {
        let limit = match function.role {
            Role::Forward(_) => forward::MAX_INVOCATION,
            Role::PoisonReplay => 2 * routes::MAX_BODY,
            _ => MAX_QUEUE_REQUEST,
        };
        let body = read_body(request.into_body(), limit).await?;
        if let Some(http) = &function.http {
            let request = wrapped::unwrap(&body, &function.binding, invocation)?;
            let path = segments(request.uri().path());
            let rest = http.route.matches(request.method(), &path).unwrap_or(&path).to_vec();
            return Ok(wrapped::wrap(self.answer_client(function, rest, request).await, &http.output)
                .await?
                .into_response());
        }
        Ok(match &function.role {
            Role::Step(engine) => {
                let report = engine.handle(queue::delivery(&body, &function.binding)?).await;
                Answer::logging(vec![report.log(&function.name, invocation)], report.fate.is_ok())
            }
            Role::Forward(forwarder) => forwarder.invocation(&body, &function.binding, invocation).await?,
            _ => self.sweep().await,
        }
        .into_response())
    }

    async fn sweep(&self) -> Answer {
        let run = Run::within(self.sweep_limit);
        let sweeps = futures::future::join_all(
            self.poison.functions.iter().map(|poison| poison.sweep_unattended(&run)),
        )
        .await;
        let succeeded = sweeps.iter().all(Result::is_ok);
        Answer::logging(sweeps.into_iter().map(|(Ok(line) | Err(line))| line).collect(), succeeded)
    }
}
