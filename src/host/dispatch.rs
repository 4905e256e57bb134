//! Passes each request to one of requeue's functions, or else to the user's router.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use tower::ServiceExt;

use super::functions::{self, Call, Function};
use super::protocol::invocation_id;
use super::routing::{Destination, Routing};
use crate::config::Config;
use crate::envelope::TraceParent;
use crate::logging::{self, LogValue};
use crate::net::server::{HttpError, segments};
use crate::startup::Components;

pub(super) struct Dispatcher {
    routing: Routing,
    /// The functions that requeue serves, by name.
    functions: BTreeMap<String, Function>,
    user_router: Option<Router>,
}

impl Dispatcher {
    pub(super) fn new(
        config: &Config,
        components: Components,
        user_router: Option<Router>,
    ) -> Self {
        Self {
            routing: Routing::new(config),
            functions: functions::build(config, components),
            user_router,
        }
    }

    pub(super) async fn dispatch(self: Arc<Self>, request: Request) -> Response {
        let path = segments(request.uri().path());
        match self.routing.find(&request, &path) {
            Ok(Destination::Invocation(name)) => match self.functions.get(name) {
                Some(function) => invoke(name, function, request).await,
                None => self.fall_back(request).await,
            },
            Ok(Destination::Forwarded { function, rest }) => match self.functions.get(function) {
                Some(Function::Http(function)) => function.respond(rest, request).await,
                _ => self.fall_back(request).await,
            },
            Ok(Destination::Unknown) => self.fall_back(request).await,
            Err(error) => error.into_response(),
        }
    }

    /// Handles a request that is not for one of requeue's functions.
    async fn fall_back(&self, request: Request) -> Response {
        match &self.user_router {
            Some(router) => router.clone().oneshot(request).await.into_response(),
            // The host requests `/` to find out whether the handler is ready.
            None if request.uri().path() == "/" => StatusCode::OK.into_response(),
            None => {
                let cause = "no function that requeue serves has this path and method";
                HttpError::new(StatusCode::NOT_FOUND, cause).into_response()
            }
        }
    }
}

async fn invoke(name: &str, function: &Function, request: Request) -> Response {
    let invocation_id = invocation_id(request.headers());
    let call = Call {
        id: &invocation_id,
        span: TraceParent::in_headers(request.headers()),
        body: request.into_body(),
    };
    match function.invoke(call).await {
        Ok(response) => response.into_response(),
        Err(error) => {
            // The host discards the body of an error response, so the cause must be logged here.
            logging::alert(&format!(
                "refused function={} error={} invocation={}",
                LogValue(name),
                LogValue(&error.error),
                LogValue(&invocation_id)
            ));
            error.into_response()
        }
    }
}
