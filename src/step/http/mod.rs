//! The built-in step. It finds a message's [`destination`], builds the [`request`], sends it, and
//! classifies the [`response`].

mod destination;
pub(super) mod request;
pub(super) mod response;
mod syntax;
mod template;
mod transcript;

use std::sync::Arc;

use async_trait::async_trait;
use http::header::AUTHORIZATION;
use http::{HeaderName, Method};
use reqwest::Response;
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::timeout;

use self::destination::Connections;
pub(crate) use self::destination::{AllowedHosts, Destination, UrlTemplate};
use self::request::Request;
pub(crate) use self::request::{HeaderTemplate, SigningSecret};
use self::response::ErrorFormatter;
pub use self::response::check_response;
pub(crate) use self::response::{DoneWhen, ResponseRules};
pub(crate) use self::template::Part;
pub(crate) use self::transcript::Transcript;
use super::{Failure, Job, Runner, StepResult};
use crate::auth::{Token, TokenCache, TokenCaches, TokenRequest, WhenFailing};
use crate::envelope::{Field, PropertyName};
use crate::net::Network;
use crate::redact::Secrets;

/// The kind of the failure to get a token or a signing secret.
const AUTH: &str = "auth";

/// The step's configuration. It does not implement `Debug`, because any field may hold a secret.
pub(crate) struct HttpTarget {
    pub(crate) destination: Destination,
    pub(crate) method: Method,
    pub(crate) headers: Vec<HeaderTemplate>,
    /// The headers whose values are a Service Bus message's properties.
    pub(crate) property_headers: Vec<(HeaderName, PropertyName)>,
    pub(crate) body: RequestBody,
    pub(crate) signing_secrets: Vec<SigningSecret>,
    pub(crate) auth: Option<TokenRequest>,
    pub(crate) rules: ResponseRules,
    pub(crate) network: Network,
}

impl HttpTarget {
    /// Returns whether anything in a request comes from the message, other than its id.
    pub(crate) fn sends_any_of_the_message(&self) -> bool {
        !matches!(self.body, RequestBody::None)
            || !matches!(&self.destination, Destination::Configured(url) if !url.has_placeholders())
            || self.headers.iter().any(|it| it.fixed_value().is_none())
            || !self.property_headers.is_empty()
    }
}

pub(crate) enum RequestBody {
    None,
    Payload,
    Part(Field),
}

pub(crate) struct HttpStep {
    target: HttpTarget,
    connections: Connections,
    tokens: Option<Arc<TokenCache>>,
    /// Every part of the configuration that could be a secret.
    secrets: Secrets,
    /// Whether the function has a `$return` binding, which needs the whole body of a response.
    returns_body: bool,
    /// Receives each response, for `requeue try`.
    observer: Option<UnboundedSender<Transcript>>,
}

/// One attempt's calls to the API.
struct Exchange<'a> {
    step: &'a HttpStep,
    job: &'a Job,
    request: Request,
    /// The tokens that have been sent.
    tokens: Vec<Token>,
}

impl HttpStep {
    pub(crate) fn new(target: HttpTarget, tokens: &TokenCaches, returns_body: bool) -> Self {
        Self {
            connections: Connections::new(&target.destination, &target.network),
            tokens: target.auth.as_ref().map(|request| tokens.get(request)),
            secrets: request::fixed_secrets(&target),
            target,
            returns_body,
            observer: None,
        }
    }

    pub(crate) fn observed_by(self, observer: UnboundedSender<Transcript>) -> Self {
        let observer = Some(observer);
        Self { observer, ..self }
    }

    /// Returns the request that the step would send, without getting a token or resolving a name.
    pub(crate) fn preview(&self, job: &Job) -> Result<Transcript, Failure> {
        Transcript::of_request(&self.target, job)
    }
}

#[async_trait]
impl Runner for HttpStep {
    async fn run(&self, job: Job) -> StepResult {
        let mut exchange = Exchange {
            step: self,
            job: &job,
            request: Request::new(&self.target, &job)?,
            tokens: Vec::new(),
        };
        let Some(tokens) = &self.tokens else {
            return exchange.classify(exchange.send(None).await?).await;
        };
        let (response, token) = exchange.send_authorized(tokens).await?;
        let is_rejected = self.target.rules.asks_for_new_token(&response);
        let result = exchange.classify(response).await;
        if result.is_err() && !is_rejected {
            tokens.doubted(&token);
        }
        result
    }
}

impl Exchange<'_> {
    /// Sends the request with a token, and once more with a new one if the API rejects it. Returns
    /// the last response and its token.
    async fn send_authorized(
        &mut self,
        tokens: &Arc<TokenCache>,
    ) -> Result<(Response, Token), Failure> {
        loop {
            let token = self.token(tokens).await?;
            self.tokens.push(token.clone());
            let response = self.send(Some(&token)).await?;
            if !self.step.target.rules.asks_for_new_token(&response) {
                tokens.accepted(&token);
                return Ok((response, token));
            }
            if self.tokens.len() > 1 {
                return Ok((response, token));
            }
            self.observe(&response, &[]);
            tokens.rejected(&token);
        }
    }

    async fn token(&self, tokens: &Arc<TokenCache>) -> Result<Token, Failure> {
        // Giving up just before the step's timeout keeps the cause in the failure's kind.
        let patience = self.job.time_left() * 9 / 10;
        let token = timeout(patience, tokens.token(WhenFailing::Pause)).await;
        let token = token.unwrap_or_else(|_| Err("no token arrived before the timeout".into()));
        token.map_err(|error| {
            Failure::retry(AUTH, self.errors().redact(&error.message)).after(error.retry_after)
        })
    }

    async fn send(&self, token: Option<&Token>) -> Result<Response, Failure> {
        let Request { url, headers, body } = &self.request;
        let target = &self.step.target;
        let client = self.step.connections.client(url)?;
        let mut headers = headers.clone();
        if let Some(token) = token {
            headers.insert(AUTHORIZATION, request::bearer(token.secret.expose()));
        }
        let request = client.request(target.method.clone(), url.clone());
        let sent = request.headers(headers).body(body.clone()).send().await;
        sent.map_err(destination::failure)
    }

    async fn classify(&self, mut response: Response) -> StepResult {
        let rules = &self.step.target.rules;
        let body = rules
            .read_body(&mut response, self.job, self.step.returns_body)
            .await?;
        self.observe(&response, &body.bytes);
        rules.classify(self.job, &response, body, || self.errors())
    }

    fn observe(&self, response: &Response, body: &[u8]) {
        if let Some(observer) = &self.step.observer {
            let _ = observer.send(Transcript::of_response(response, body, &self.errors()));
        }
    }

    /// Returns a formatter that masks whatever this attempt has sent that could be a secret.
    fn errors(&self) -> ErrorFormatter {
        let mut secrets = self.step.secrets.clone();
        self.request
            .add_secrets(&self.step.target, self.job, &mut secrets);
        for token in &self.tokens {
            secrets.add(token.secret.expose());
        }
        ErrorFormatter::new(Some(self.request.url.clone()), secrets)
    }
}
