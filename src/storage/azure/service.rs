//! The client that the queue, blob and table services share. It signs requests, enforces a deadline
//! and adds suggested fixes to errors.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use azure_core::headers::{HeaderName, Headers};
use azure_core::{
    ClientOptions, Context, Method, Pipeline, Response, RetryOptions, TransportOptions,
};
use azure_storage::StorageCredentials;
use azure_storage::clients::{ServiceType, finalize_request, new_pipeline_from_options};
use bytes::Bytes;
use tracing::instrument::WithSubscriber;
use url::Url;

use super::advice::advice;
use super::error::Cause;
use super::identity::Identity;
use super::transport::Transport;
use super::{Account, Credential, Service};
use crate::net::{LazyClient, is_local};
use crate::storage::{Result, StorageError};
use crate::time::HumanDuration;

/// The minimum deadline for a blob operation, which may transfer 10 MiB over an operator's own
/// internet connection.
const MIN_BLOB_DEADLINE: Duration = Duration::from_secs(120);

/// The longest time that Table Storage spends on a query before it responds.
const MAX_TABLE_QUERY_TIME: Duration = Duration::from_secs(5);

/// The time reserved for the last retry, so that a busy account's own error is reported instead of
/// a timeout.
const LAST_RETRY_MARGIN: Duration = Duration::from_secs(1);

/// A client for one service of one storage account.
pub(super) struct Client {
    service: Service,
    /// `None` if the connection has no endpoint for this service.
    url: Option<Url>,
    identity: Option<Arc<Identity>>,
    /// The time limit for an operation, including its retries.
    deadline: Duration,
    pipeline: Pipeline,
    credential: Credential,
}

impl Client {
    pub(super) fn new(
        service: Service,
        account: &Account,
        credentials: StorageCredentials,
        identity: Option<Arc<Identity>>,
        read_timeout: Duration,
    ) -> Self {
        let url = account.endpoints.get(service);
        let base_deadline = read_timeout * 5 / 2;
        let (deadline, query_time) = match service {
            Service::Queue => (base_deadline, Duration::ZERO),
            Service::Blob => (base_deadline.max(MIN_BLOB_DEADLINE), Duration::ZERO),
            Service::Table => (base_deadline + MAX_TABLE_QUERY_TIME, MAX_TABLE_QUERY_TIME),
        };
        let transport = Transport {
            pool: LazyClient::new(url.unwrap_or(&account.endpoints.queue), &account.network),
            read_timeout,
            query_time,
            retry_window: base_deadline.saturating_sub(LAST_RETRY_MARGIN),
        };
        let options = ClientOptions::new(TransportOptions::new(Arc::new(transport)))
            .retry(RetryOptions::none());
        Self {
            service,
            url: url.cloned(),
            identity,
            deadline,
            pipeline: new_pipeline_from_options(options, credentials),
            credential: account.credential.clone(),
        }
    }

    /// Returns the URL of `path` in this service. The path must not need percent-encoding.
    pub(super) fn url(&self, path: &str) -> Result<Url, Cause> {
        let mut url = self.url.clone().ok_or_else(|| {
            let title = self.service.title();
            let label = self.service.label();
            Cause::Other(format!(
                "the connection has no {label} endpoint; add {title}Endpoint to the connection \
                 string, or add the setting <connection>__{label}ServiceUri"
            ))
        })?;
        let full_path = format!("{}/{path}", url.path().trim_end_matches('/'));
        url.set_path(full_path.trim_end_matches('/'));
        Ok(url)
    }

    /// Signs and sends one request. Any status other than 2xx is an error.
    pub(super) async fn send(
        &self,
        method: Method,
        url: Url,
        headers: &[(&'static str, &str)],
        body: Bytes,
    ) -> Result<Response, Cause> {
        let mut request = finalize_request(url, method, Headers::new(), Some(body.into()))?;
        for &(name, value) in headers {
            request.insert_header(name, value.to_owned());
        }
        let mut context = Context::new();
        context.insert(match self.service {
            Service::Queue => ServiceType::Queue,
            Service::Blob => ServiceType::Blob,
            Service::Table => ServiceType::Table,
        });
        Ok(self.pipeline.send(&context, &mut request).await?)
    }

    /// Runs one operation under the deadline. `action` completes the sentence "could not …".
    pub(super) async fn run<T>(
        &self,
        action: impl FnOnce() -> String,
        operation: impl Future<Output = Result<T, Cause>>,
    ) -> Result<T> {
        // The token is fetched before the deadline starts, because `az` alone can exceed it.
        if let Some(identity) = &self.identity
            && let Err(error) = identity.token().await
        {
            return Err(StorageError::new(action(), error));
        }
        let deadline = self.deadline;
        // Tracing is disabled because the SDK logs entire requests at debug level, which a user's
        // own subscriber would print.
        let untraced = Box::pin(operation).with_subscriber(tracing::Dispatch::none());
        let result = tokio::time::timeout(deadline, untraced)
            .await
            .unwrap_or_else(|_| {
                let message = format!("no response within {}", HumanDuration(deadline));
                Err(Cause::Other(message))
            });
        result.map_err(|cause| StorageError {
            response: match &cause {
                Cause::Rejected { status, code } => Some((*status, code.clone())),
                Cause::Other(_) => None,
            },
            ..StorageError::new(action(), self.explain(&cause))
        })
    }

    /// Returns the text of an error, with the endpoint or a suggested fix where that helps.
    fn explain(&self, cause: &Cause) -> String {
        let is_emulator = self.url.as_ref().is_some_and(is_local);
        if let Cause::Other(message) = cause
            && let Some(url) = &self.url
        {
            let hint = if is_emulator && message.contains("refused") {
                "; is Azurite running? `requeue dev` or `npx azurite` starts it"
            } else {
                ""
            };
            return format!("{}: {message}{hint}", url.origin().ascii_serialization());
        }
        match advice(cause, self.service, &self.credential, is_emulator) {
            Some(advice) => format!("{cause}; {advice}"),
            None => cause.to_string(),
        }
    }
}

pub(super) fn header<T: FromStr>(response: &Response, name: &'static str) -> Result<T, Cause> {
    let text = (response.headers()).get_optional_str(&HeaderName::from_static(name));
    let value = text.and_then(|text| text.parse().ok());
    value.ok_or_else(|| Cause::Other(format!("the response has no valid {name} header")))
}

/// Runs `write`. If the queue, container or table does not exist, creates it and writes again.
pub(super) async fn write_or_create<T, U, W>(
    write: impl Fn() -> W,
    create: impl Future<Output = Result<U, Cause>>,
) -> Result<T, Cause>
where
    W: Future<Output = Result<T, Cause>>,
{
    match write().await {
        Err(cause) if cause.has_status(404) => {}
        written => return written,
    }
    match create.await.map(drop) {
        // A 409 usually means that another writer created it first. If not, the write fails.
        Err(cause) if !cause.has_status(409) => Err(cause),
        _ => write().await,
    }
}
