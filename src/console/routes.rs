//! The routes under `/api/poison`, which `PoisonReplay` and the local console both serve.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::page;
use super::request::Parameters;
use crate::budget::Budget;
use crate::envelope::MAX_PAYLOAD;
use crate::net::server::{HttpError, media_type, read_request};
use crate::operations::{
    Changed, Discard, Error, FunctionMessages, MAX_RESPONSE_BYTES, ScanContext, Statuses, View,
};

/// A route responds within this time, and reports whether it finished.
const TIME_LIMIT: Duration = Duration::from_secs(60);

/// The maximum size of a request body. It fits an edited payload of 10 MiB, encoded as JSON.
pub(crate) const MAX_BODY: usize = 32 << 20;

/// The HTTP API for every queue function's state and messages.
#[derive(Clone)]
pub(crate) struct PoisonApi {
    pub(crate) functions: Arc<[FunctionMessages]>,
    time_limit: Duration,
    memory: Budget,
}

impl PoisonApi {
    /// Creates the API. `function_timeout` is the time after which the host kills the process,
    /// along with every invocation in it.
    pub(crate) fn new(functions: Vec<FunctionMessages>, function_timeout: Duration) -> Self {
        Self {
            functions: functions.into(),
            time_limit: TIME_LIMIT.min(function_timeout / 2),
            memory: Budget::new(2 * MAX_RESPONSE_BYTES + MAX_PAYLOAD),
        }
    }

    /// Handles a request. `segments` is the part of its path after the route prefix.
    pub(crate) async fn respond(&self, segments: Vec<String>, request: Request) -> Response {
        // In a separate task, the scan makes its messages visible even if the client disconnects.
        let routes = self.clone();
        let task =
            tokio::spawn(async move { routes.route(&segments, request).await.into_response() });
        let mut response = task
            .await
            .unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response());
        for (name, value) in [
            (header::CACHE_CONTROL, "no-store"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            // The page's URL contains the function key.
            (header::REFERRER_POLICY, "no-referrer"),
        ] {
            response
                .headers_mut()
                .insert(name, HeaderValue::from_static(value));
        }
        response
    }

    async fn route(&self, segments: &[String], request: Request) -> Result<Response, HttpError> {
        let context = ScanContext::within(self.time_limit);
        let (function, operation) = match segments {
            [] => {
                require_method(&request, &Method::GET)?;
                return Ok(page::response());
            }
            [only] if only.eq_ignore_ascii_case("functions") => {
                require_method(&request, &Method::GET)?;
                return self.statuses(request.uri().query()).await;
            }
            [function, operation @ ..] => (function, operation),
        };
        let operation = Operation::parse(operation).ok_or_else(route_not_found)?;
        let poison = self.find(function)?;
        let parameters = read_parameters(request, operation).await?;
        let memory = self.memory.reserve(operation.memory(), self.time_limit / 2);
        let _memory = memory.await.ok_or_else(HttpError::busy)?;
        match operation.run(poison, parameters, context).await {
            Err(
                ref error @ Error::Partial {
                    ref changed,
                    ref cause,
                },
            ) => {
                let stopped = Stopped {
                    error: error.to_string(),
                    cause: cause.to_string(),
                    changed,
                };
                Ok((StatusCode::BAD_GATEWAY, Json(stopped)).into_response())
            }
            result => Ok(result?),
        }
    }

    /// Returns the status of each function that the parameter `name` selects, or of all of them.
    async fn statuses(&self, query: Option<&str>) -> Result<Response, HttpError> {
        let parameters = url::form_urlencoded::parse(query.unwrap_or_default().as_bytes());
        let names = parameters.filter(|(key, _)| key.eq_ignore_ascii_case("name"));
        let mut functions: Vec<_> =
            (names.map(|(_, name)| self.find(&name))).collect::<Result<_, _>>()?;
        if functions.is_empty() {
            functions.extend(self.functions.iter());
        }
        Ok(Json(Statuses::read(functions).await?).into_response())
    }

    fn find(&self, name: &str) -> Result<&FunctionMessages, HttpError> {
        let mut known = Vec::new();
        for poison in self.functions.iter() {
            if poison.function.eq_ignore_ascii_case(name) {
                return Ok(poison);
            }
            known.push(poison.function.as_str());
        }
        let known = known.join(", ");
        Err(HttpError::new(
            StatusCode::NOT_FOUND,
            format!("there is no queue function `{name}`; the functions are: {known}"),
        ))
    }
}

/// The response of a change that an error has stopped.
#[derive(Serialize)]
struct Stopped<'a> {
    error: String,
    /// The error without the count, for a caller that adds up several calls.
    cause: String,
    #[serde(flatten)]
    changed: &'a Changed,
}

/// A route under `/{function}`.
#[derive(Clone, Copy)]
enum Operation {
    Messages(View),
    Groups(View),
    Replay,
    Discard,
    Retry,
    Cancel,
    Keys,
    Find,
    Pause,
    Resume,
}

impl Operation {
    fn parse(segments: &[String]) -> Option<Self> {
        Some(match segments.join("/").to_ascii_lowercase().as_str() {
            "messages" => Self::Messages(View::Parked),
            "groups" => Self::Groups(View::Parked),
            "replay" => Self::Replay,
            "discard" => Self::Discard,
            "waiting" => Self::Messages(View::Waiting),
            "waiting/groups" => Self::Groups(View::Waiting),
            "waiting/retry" => Self::Retry,
            "waiting/park" => Self::Cancel,
            "keys" => Self::Keys,
            "find" => Self::Find,
            "pause" => Self::Pause,
            "resume" => Self::Resume,
            _ => return None,
        })
    }

    /// Returns the most bytes of payloads that the operation has in memory.
    fn memory(self) -> usize {
        match self {
            Self::Messages(_) => MAX_RESPONSE_BYTES,
            // A scan reads one blob at a time.
            Self::Groups(_)
            | Self::Find
            | Self::Replay
            | Self::Discard
            | Self::Retry
            | Self::Cancel => MAX_PAYLOAD,
            Self::Keys | Self::Pause | Self::Resume => 0,
        }
    }

    async fn run(
        self,
        poison: &FunctionMessages,
        mut parameters: Parameters,
        mut context: ScanContext,
    ) -> Result<Response, Error> {
        if let Self::Replay | Self::Discard | Self::Retry | Self::Cancel = self {
            context = context.with_refs(parameters.flag("withRefs")?.unwrap_or(false));
        }
        let context = &context;
        Ok(match self {
            Self::Messages(view) => {
                let selector = parameters.selector(view)?;
                let load_blobs = parameters.flag("blobs")?.unwrap_or(true);
                parameters.finish()?;
                Json(poison.list(view, &selector, load_blobs, context).await?).into_response()
            }
            Self::Groups(view) => {
                let selector = parameters.selector(view)?;
                let timeline = parameters.flag("timeline")?.unwrap_or(false);
                parameters.finish()?;
                Json(poison.groups(view, &selector, timeline, context).await?).into_response()
            }
            Self::Replay => {
                let selector = parameters.selector(View::Parked)?;
                let options = parameters.replay()?;
                parameters.finish()?;
                Json(poison.replay(&selector, &options, context).await?).into_response()
            }
            Self::Discard => {
                let selector = parameters.selector(View::Parked)?;
                let options = Discard {
                    dry_run: parameters.dry_run()?,
                    record: None,
                };
                parameters.finish()?;
                Json(poison.discard(&selector, options, context).await?).into_response()
            }
            Self::Retry => {
                let selector = parameters.selector(View::Waiting)?;
                let (dry_run, pace) = (parameters.dry_run()?, parameters.pace()?);
                parameters.finish()?;
                Json(poison.retry(&selector, pace, dry_run, context).await?).into_response()
            }
            Self::Cancel => {
                let selector = parameters.selector(View::Waiting)?;
                let dry_run = parameters.dry_run()?;
                parameters.finish()?;
                Json(poison.cancel(&selector, dry_run, context).await?).into_response()
            }
            Self::Keys => {
                parameters.finish()?;
                Json(poison.keys().await?).into_response()
            }
            Self::Find => {
                let id = parameters.id();
                parameters.finish()?;
                Json(poison.find(&id?, context).await?).into_response()
            }
            Self::Pause => {
                let (key, duration) = (parameters.key()?, parameters.pause_duration()?);
                parameters.finish()?;
                Json(poison.pause(key.as_ref(), duration).await?).into_response()
            }
            Self::Resume => {
                let key = parameters.key()?;
                parameters.finish()?;
                Json(poison.resume(key.as_ref()).await?).into_response()
            }
        })
    }
}

async fn read_parameters(request: Request, operation: Operation) -> Result<Parameters, HttpError> {
    let is_write = !matches!(
        operation,
        Operation::Messages(_) | Operation::Groups(_) | Operation::Keys | Operation::Find
    );
    let method = if is_write { Method::POST } else { Method::GET };
    require_method(&request, &method)?;
    let query = request.uri().query().unwrap_or_default().to_owned();
    if !is_write {
        return Ok(Parameters::new(&query, None)?);
    }
    // This prevents cross-site request forgery: a form on another site can send any body, but
    // cannot set this content type.
    if media_type(request.headers()) != "application/json" {
        return Err(HttpError::bad_request(
            "this route requires a JSON body, with Content-Type: application/json",
        ));
    }
    let body = read_request(request, MAX_BODY).await?;
    // These two routes have no required parameter, so an empty body is not a mistake.
    let is_optional = matches!(operation, Operation::Pause | Operation::Resume);
    let body = Some(&body[..]).filter(|body| !(is_optional && body.is_empty()));
    Ok(Parameters::new(&query, body)?)
}

fn require_method(request: &Request, method: &Method) -> Result<(), HttpError> {
    if request.method() == method {
        return Ok(());
    }
    Err(HttpError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        format!("this route only accepts {method}"),
    ))
}

fn route_not_found() -> HttpError {
    let routes = "GET / and /functions; under /{function}, GET /messages, /groups, /waiting, \
                  /waiting/groups, /keys and /find, and POST /replay, /discard, \
                  /waiting/retry, /waiting/park, /pause and /resume";
    HttpError::new(
        StatusCode::NOT_FOUND,
        format!("there is no such route; the routes are: {routes}"),
    )
}

impl From<Error> for HttpError {
    fn from(error: Error) -> Self {
        let status = if matches!(error, Error::Invalid(_)) {
            StatusCode::BAD_REQUEST
        } else {
            StatusCode::BAD_GATEWAY
        };
        Self::new(status, error.to_string())
    }
}
