//! What the queue, blob and table services share: signed requests, a deadline, and errors
//! that say how to mend them.

use std::sync::Arc;
use std::time::Duration;

use azure_core::headers::Headers;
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
use super::identity::Tokens;
use super::transport::Transport;
use super::{Account, Credential, Service};
use crate::storage::{Result, StorageError};
use crate::util::net::{LazyClient, is_local};
use crate::util::time::HumanDuration;

/// The least deadline for a blob, which may be 10 MiB on an operator's own line.
const BLOB_DEADLINE: Duration = Duration::from_secs(120);

/// How long the table service may work on a query before it answers.
const TABLE_QUERY: Duration = Duration::from_secs(5);

/// The time that the last try is left, so that a busy account's error is its own and not a timeout.
const LAST_TRY: Duration = Duration::from_secs(1);

/// One service of one account.
pub(super) struct Client {
    service: Service,
    /// `None` if the connection gives no address for this service.
    url: Option<Url>,
    pub(super) options: ClientOptions,
    pub(super) credentials: StorageCredentials,
    tokens: Option<Arc<Tokens>>,
    /// The longest that an operation takes, with its retries.
    deadline: Duration,
    pipeline: Pipeline,
    credential: Credential,
}

impl Client {
    pub(super) fn new(
        service: Service,
        account: &Account,
        credentials: StorageCredentials,
        tokens: Option<Arc<Tokens>>,
        patience: Duration,
    ) -> Self {
        let url = account.endpoints.of(service);
        let usual_deadline = patience * 5 / 2;
        let (deadline, query_time) = match service {
            Service::Queue => (usual_deadline, Duration::ZERO),
            Service::Blob => (usual_deadline.max(BLOB_DEADLINE), Duration::ZERO),
            Service::Table => (usual_deadline + TABLE_QUERY, TABLE_QUERY),
        };
        let transport = Transport {
            pool: LazyClient::new(url.unwrap_or(&account.endpoints.queue), &account.network),
            patience,
            query_time,
            retry_for: usual_deadline.saturating_sub(LAST_TRY),
        };
        let options = ClientOptions::new(TransportOptions::new(Arc::new(transport)))
            .retry(RetryOptions::none());
        let credential = account.credential.clone();
        let pipeline = new_pipeline_from_options(options.clone(), credentials.clone());
        Self {
            service,
            url: url.cloned(),
            options,
            credentials,
            tokens,
            deadline,
            pipeline,
            credential,
        }
    }

    /// The URL of `path` in this service. The path must need no escaping.
    pub(super) fn url(&self, path: &str) -> Result<Url, Cause> {
        let mut url = self.url.clone().ok_or_else(|| {
            let (title, label) = (self.service.title(), self.service.label());
            Cause::Other(format!(
                "the connection has no {label} endpoint; add {title}Endpoint to its string, or the setting <connection>__{label}ServiceUri"
            ))
        })?;
        let whole = format!("{}/{path}", url.path().trim_end_matches('/'));
        url.set_path(whole.trim_end_matches('/'));
        Ok(url)
    }

    /// Signs and sends one request. Any status but 2xx is an error.
    pub(super) async fn send(
        &self,
        method: Method,
        url: Url,
        headers: &[(&'static str, &'static str)],
        body: Bytes,
    ) -> Result<Response, Cause> {
        let mut request = finalize_request(url, method, Headers::new(), Some(body.into()))?;
        for &(name, value) in headers {
            request.insert_header(name, value);
        }
        let mut context = Context::new();
        context.insert(match self.service {
            Service::Queue => ServiceType::Queue,
            Service::Blob => ServiceType::Blob,
            Service::Table => ServiceType::Table,
        });
        Ok(self.pipeline.send(&context, &mut request).await?)
    }

    /// Runs one operation under the deadline. `action` finishes the sentence "could not …".
    pub(super) async fn run<T>(
        &self,
        action: impl FnOnce() -> String,
        operation: impl Future<Output = Result<T, Cause>>,
    ) -> Result<T> {
        // Outside the deadline, since `az` alone can take longer.
        if let Some(tokens) = &self.tokens
            && let Err(why) = tokens.current().await
        {
            return Err(StorageError::new(action(), why));
        }
        let deadline = self.deadline;
        // The SDK logs whole requests at debug level, which a user's own subscriber would show.
        let unheard = Box::pin(operation).with_subscriber(tracing::Dispatch::none());
        let outcome = tokio::time::timeout(deadline, unheard).await;
        let outcome = outcome.unwrap_or_else(|_| {
            Err(Cause::Other(format!(
                "no answer in {}",
                HumanDuration(deadline)
            )))
        });
        outcome.map_err(|cause| StorageError {
            is_missing_container: cause.has_code("ContainerNotFound"),
            ..StorageError::new(action(), self.explain(&cause))
        })
    }

    fn explain(&self, cause: &Cause) -> String {
        let is_emulator = self.url.as_ref().is_some_and(is_local);
        match (cause, &self.url) {
            (Cause::Other(words), Some(url)) => {
                let is_down = is_emulator && words.contains("refused");
                let hint = if is_down {
                    "; is Azurite running? `npx azurite` starts it"
                } else {
                    ""
                };
                format!("{}: {words}{hint}", url.origin().ascii_serialization())
            }
            _ => match advice(cause, self.service, &self.credential, is_emulator) {
                Some(advice) => format!("{cause}; {advice}"),
                None => cause.to_string(),
            },
        }
    }
}

/// Writes, and if the queue, container or table is missing, creates it and writes again.
pub(super) async fn creating<T, U, W>(
    write: impl Fn() -> W,
    create: impl Future<Output = Result<U, Cause>>,
) -> Result<(), Cause>
where
    W: Future<Output = Result<T, Cause>>,
{
    match write().await.map(drop) {
        Err(cause) if cause.has_status(404) => {}
        written => return written,
    }
    match create.await.map(drop) {
        // A 409 is most often another writer who got there first. If not, the write will say so.
        Err(cause) if !cause.has_status(409) => Err(cause),
        _ => write().await.map(drop),
    }
}
