//! A function with an HTTP trigger. The host either forwards the client's request unchanged, or
//! wraps it in an invocation.

use axum::extract::Request;
use axum::response::{IntoResponse, Response};

use super::Call;
use super::forward::{self, Forwarder};
use crate::config::{HttpTrigger, TriggerBinding};
use crate::console::routes::{self, PoisonApi};
use crate::host::protocol::{InvocationResponse, WrappedRequest, wrap_response};
use crate::net::server::{HttpError, Sender, read_body, segments};

pub(in crate::host) struct HttpHandler {
    trigger: TriggerBinding,
    http: HttpTrigger,
    endpoint: Endpoint,
}

pub(super) enum Endpoint {
    Forward(Box<Forwarder>),
    PoisonReplay(PoisonApi),
}

impl HttpHandler {
    pub(super) fn new(trigger: TriggerBinding, http: HttpTrigger, endpoint: Endpoint) -> Self {
        Self {
            trigger,
            http,
            endpoint,
        }
    }

    /// Responds to a client's request. `rest` has the path segments that `{*rest}` matched.
    pub(in crate::host) async fn respond(&self, rest: Vec<String>, request: Request) -> Response {
        match &self.endpoint {
            Endpoint::Forward(forwarder) => forwarder.respond(request).await,
            Endpoint::PoisonReplay(api) => api.respond(rest, request).await,
        }
    }

    /// Unwraps a client's request, responds to it, and wraps the response.
    pub(super) async fn invoke(&self, call: Call<'_>) -> Result<InvocationResponse, HttpError> {
        let limit = match self.endpoint {
            Endpoint::Forward(_) => forward::MAX_INVOCATION,
            Endpoint::PoisonReplay(_) => 2 * routes::MAX_BODY,
        };
        let output = self.http.output.as_deref();
        // The invocation is kept to the end, so that what is decoded from it stays counted.
        let body = match read_body(call.body, limit, Sender::Client).await {
            Err(error) if error.is_busy() => {
                return wrap_response(error.into_response(), output).await;
            }
            body => body?,
        };
        let wrapped = WrappedRequest::parse(&body, &self.trigger)?;
        let response = match wrapped.into_request(call.id, call.span) {
            Ok(request) => {
                let path = segments(request.uri().path());
                let rest = self.http.route.matches(request.method(), &path);
                self.respond(rest.unwrap_or(&path).to_vec(), request).await
            }
            Err(error) => error.into_response(),
        };
        wrap_response(response, output).await
    }
}
