//! The routes under `/api/poison`, which `PoisonReplay` and the local console both serve.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::request::Parameters;
use super::{Counts, Discard, Error, ParkedMessages, ScanContext, console};
use crate::util::web::{HttpError, media_type, read_body};

/// A route ends within this time, and says whether it was done.
const TIME_LIMIT: Duration = Duration::from_secs(60);

/// Room for an edited payload of 10 MiB, as JSON.
pub(crate) const MAX_BODY: usize = 32 << 20;

/// Every queue function's parked messages.
#[derive(Clone)]
pub(crate) struct PoisonApi {
    pub(crate) functions: Arc<[ParkedMessages]>,
    time_limit: Duration,
}

impl PoisonApi {
    /// `function_timeout` is when the host would kill the process, with every invocation in it.
    pub(crate) fn new(functions: Vec<ParkedMessages>, function_timeout: Duration) -> Self {
        Self {
            functions: functions.into(),
            time_limit: TIME_LIMIT.min(function_timeout / 2),
        }
    }

    /// Answers a request whose path under the route is `segments`.
    pub(crate) async fn answer(&self, segments: Vec<String>, request: Request) -> Response {
        // In a task of its own, so that a client who hangs up leaves no message hidden.
        let routes = self.clone();
        let task =
            tokio::spawn(async move { routes.route(&segments, request).await.into_response() });
        let mut response = task
            .await
            .unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response());
        for (name, value) in [
            (header::CACHE_CONTROL, "no-store"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            // The page's own URL holds the key.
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
        let (function, verb) = match segments {
            [] => return expect(&request, &Method::GET).map(|()| console::page()),
            [only] if only.eq_ignore_ascii_case("functions") => {
                expect(&request, &Method::GET)?;
                return self.counts().await;
            }
            [function, verb] => (function, verb.to_ascii_lowercase()),
            _ => return Err(no_route()),
        };
        let changes = match verb.as_str() {
            "messages" | "groups" => false,
            "replay" | "discard" => true,
            _ => return Err(no_route()),
        };
        let poison = self.find(function)?;
        let mut given = parameters(request, changes).await?;
        let selector = given.selector()?;
        Ok(match verb.as_str() {
            "messages" => {
                let blobs = given.flag("blobs")?.unwrap_or(true);
                given.finish()?;
                Json(poison.list(&selector, blobs, &context).await?).into_response()
            }
            "groups" => {
                let timeline = given.flag("timeline")?.unwrap_or(false);
                given.finish()?;
                Json(poison.groups(&selector, timeline, &context).await?).into_response()
            }
            "replay" => {
                let options = given.replay()?;
                given.finish()?;
                Json(poison.replay(&selector, &options, &context).await?).into_response()
            }
            _ => {
                let dry_run = given.flag("dryRun")?.unwrap_or(false);
                given.finish()?;
                Json(
                    poison
                        .discard(
                            &selector,
                            Discard {
                                dry_run,
                                record: None,
                            },
                            &context,
                        )
                        .await?,
                )
                .into_response()
            }
        })
    }

    async fn counts(&self) -> Result<Response, HttpError> {
        #[derive(Serialize)]
        struct Functions {
            functions: Vec<Counts>,
        }

        let functions =
            futures::future::try_join_all(self.functions.iter().map(ParkedMessages::counts))
                .await?;
        Ok(Json(Functions { functions }).into_response())
    }

    fn find(&self, name: &str) -> Result<&ParkedMessages, HttpError> {
        self.functions
            .iter()
            .find(|poison| poison.function.eq_ignore_ascii_case(name))
            .ok_or_else(|| {
                let known: Vec<&str> = self
                    .functions
                    .iter()
                    .map(|poison| poison.function.as_str())
                    .collect();
                HttpError::new(
                    StatusCode::NOT_FOUND,
                    format!(
                        "there is no queue function `{name}`; there are: {}",
                        known.join(", ")
                    ),
                )
            })
    }
}

async fn parameters(request: Request, changes: bool) -> Result<Parameters, HttpError> {
    expect(&request, if changes { &Method::POST } else { &Method::GET })?;
    let query = request.uri().query().unwrap_or_default().to_owned();
    if !changes {
        return Ok(Parameters::new(&query, None)?);
    }
    // Another site's form can send any body, but cannot give it this type.
    if media_type(request.headers()) != "application/json" {
        return Err(HttpError::bad_request(
            "a change needs a JSON body, with Content-Type: application/json",
        ));
    }
    Ok(Parameters::new(
        &query,
        Some(&read_body(request.into_body(), MAX_BODY).await?),
    )?)
}

fn expect(request: &Request, method: &Method) -> Result<(), HttpError> {
    if request.method() == method {
        return Ok(());
    }
    Err(HttpError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        format!("this route takes {method}"),
    ))
}

fn no_route() -> HttpError {
    let routes = "GET /, /functions, /{function}/messages and /{function}/groups; POST /{function}/replay and /{function}/discard";
    HttpError::new(
        StatusCode::NOT_FOUND,
        format!("there is no such route; there are: {routes}"),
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
