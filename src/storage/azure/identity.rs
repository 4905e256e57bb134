//! Fetches, caches and refreshes Microsoft Entra access tokens for Storage.

use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use azure_core::auth::{AccessToken, TokenCredential};
use azure_core::error::ErrorKind;
use serde::Deserialize;
use tokio::sync::Mutex;
use url::Url;

use super::error::Cause;
use super::transport::is_transient;
use super::{Secret, TokenSource};
use crate::util::net::{LazyClient, Network, describe};
use crate::util::text::{prefix, printable};
use crate::util::time::{Time, now};

const RESOURCE: &str = "https://storage.azure.com/";

/// A token is refreshed this long before it expires, or halfway through its lifetime if that is
/// later.
const REFRESH_MARGIN: Duration = Duration::from_secs(300);

/// The delay before a failed refresh is retried, while the cached token is still valid.
const REFRESH_RETRY_DELAY: Duration = Duration::from_secs(10);

/// The lifetime to assume if the response does not state one.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);

/// The delays between requests to a token endpoint that is throttling.
const RETRY_DELAYS: [Duration; 3] = [
    Duration::from_millis(500),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

const HTTP_TIMEOUT: Duration = Duration::from_secs(5);
const CLI_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct TokenCache {
    identities: Arc<[TokenSource]>,
    network: Network,
    /// Locked during a fetch, so that concurrent calls share one request.
    cache: Arc<Mutex<Option<Token>>>,
}

#[derive(Clone, Debug)]
pub(super) struct Token {
    secret: Secret,
    refresh_at: Time,
    expires_at: Time,
}

impl TokenCache {
    pub(super) fn new(identities: &[TokenSource], network: &Network) -> Self {
        Self {
            identities: identities.into(),
            network: network.clone(),
            cache: Arc::default(),
        }
    }

    /// Returns the cached token, after refreshing it if it is due.
    pub(super) async fn current(&self) -> Result<Token, String> {
        let mut cache = Arc::clone(&self.cache).lock_owned().await;
        if let Some(token) = cache.as_ref().filter(|token| now() < token.refresh_at) {
            return Ok(token.clone());
        }
        // The refresh runs in its own task, so that a slow `az` still fills the cache after the
        // caller has been cancelled.
        let identities = Arc::clone(&self.identities);
        let network = self.network.clone();
        let refresh = tokio::spawn(async move {
            let error = match first_token(&identities, &network).await {
                Ok(token) => return Ok(cache.insert(token).clone()),
                Err(error) => error,
            };
            match cache.as_mut() {
                Some(cached) if now() < cached.expires_at => {
                    cached.refresh_at = now().plus(REFRESH_RETRY_DELAY).min(cached.expires_at);
                    Ok(cached.clone())
                }
                _ => Err(error),
            }
        });
        refresh
            .await
            .map_err(|_| "the token request was cancelled")?
    }
}

#[async_trait]
impl TokenCredential for TokenCache {
    async fn get_token(&self, _scopes: &[&str]) -> azure_core::Result<AccessToken> {
        let token = self
            .current()
            .await
            .map_err(|error| Cause::into_sdk_error(ErrorKind::Credential, error))?;
        Ok(AccessToken::new(
            token.secret.expose().to_owned(),
            SystemTime::from(token.expires_at).into(),
        ))
    }

    async fn clear_cache(&self) -> azure_core::Result<()> {
        *self.cache.lock().await = None;
        Ok(())
    }
}

/// Tries each source in order, and returns the first token. If all fail, returns all their errors.
async fn first_token(identities: &[TokenSource], network: &Network) -> Result<Token, String> {
    let mut errors = Vec::new();
    for identity in identities {
        match fetch(identity, network).await {
            Ok(token) => return Ok(token),
            Err(error) => {
                let source = name_and_hint(identity);
                errors.push(format!("could not get a token from {source}: {error}"));
            }
        }
    }
    Err(errors.join("; "))
}

fn name_and_hint(identity: &TokenSource) -> &'static str {
    match identity {
        TokenSource::Managed { .. } => "the managed identity (is it assigned to this app?)",
        TokenSource::ClientSecret { .. } => {
            "the client secret (check tenantId, clientId and clientSecret)"
        }
        TokenSource::Workload { .. } => {
            "the workload identity (check its tenant, client id and federated credential)"
        }
        TokenSource::Cli { .. } => "the Azure CLI (run `az login`)",
    }
}

async fn fetch(identity: &TokenSource, network: &Network) -> Result<Token, String> {
    let body = match identity {
        TokenSource::Managed {
            url,
            header: (name, value),
        } => {
            let request = LazyClient::new(url, network)
                .client()?
                .get(url.clone())
                .query(&[("resource", RESOURCE)])
                .header(*name, value.expose());
            send_with_retries(request).await?
        }
        TokenSource::ClientSecret {
            url,
            client_id,
            secret,
        } => {
            let client_auth = [("client_secret", secret.expose())];
            fetch_from_tenant(url, network, client_id, &client_auth).await?
        }
        TokenSource::Workload {
            url,
            client_id,
            token_file,
        } => {
            // The platform replaces this file before its token expires, so it is read every time.
            let assertion = std::fs::read_to_string(token_file)
                .map_err(|error| format!("could not read {}: {error}", token_file.display()))?;
            let client_auth = [
                (
                    "client_assertion_type",
                    "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
                ),
                ("client_assertion", assertion.trim()),
            ];
            fetch_from_tenant(url, network, client_id, &client_auth).await?
        }
        TokenSource::Cli { program, tenant } => fetch_from_cli(program, tenant.as_deref()).await?,
    };
    // serde's error is not reported, because it could quote the token.
    let response: TokenResponse =
        serde_json::from_slice(&body).map_err(|_| "the response contains no token")?;
    Ok(response.into_token(now()))
}

/// Requests a token with the OAuth client credentials grant. `client_auth` contains the form fields
/// that authenticate the client.
async fn fetch_from_tenant(
    url: &Url,
    network: &Network,
    client_id: &str,
    client_auth: &[(&str, &str)],
) -> Result<Vec<u8>, String> {
    let scope = format!("{RESOURCE}.default");
    let mut form = vec![
        ("grant_type", "client_credentials"),
        ("client_id", client_id),
    ];
    form.extend_from_slice(client_auth);
    form.push(("scope", &scope));
    let pool = LazyClient::new(url, network);
    send_with_retries(pool.client()?.post(url.clone()).form(&form)).await
}

/// Sends a token request, retrying it after a transient status, and returns the response body.
async fn send_with_retries(request: reqwest::RequestBuilder) -> Result<Vec<u8>, String> {
    #[derive(Deserialize)]
    struct ErrorResponse {
        error: String,
    }

    let request = request.timeout(HTTP_TIMEOUT);
    let mut delays = RETRY_DELAYS.into_iter();
    let response = loop {
        let copy = request.try_clone().ok_or("the request cannot be sent")?;
        let response = copy.send().await.map_err(describe)?;
        match delays.next() {
            Some(delay) if is_transient(response.status().as_u16()) => {
                tokio::time::sleep(delay).await;
            }
            _ => break response,
        }
    };
    let status = response.status();
    let body = response.bytes().await.map_err(describe)?;
    if status.is_success() {
        return Ok(body.into());
    }
    // Only the error code, such as `invalid_client`, is reported. The description may repeat the
    // secret that was sent.
    let code = serde_json::from_slice::<ErrorResponse>(&body)
        .map(|body| body.error)
        .unwrap_or_default();
    let message = format!(
        "the endpoint returned {status} {}",
        printable(prefix(&code, 40))
    );
    Err(message.trim_end().to_owned())
}

async fn fetch_from_cli(program: &Path, tenant: Option<&str>) -> Result<Vec<u8>, String> {
    let mut az = tokio::process::Command::new(program);
    az.args([
        "account",
        "get-access-token",
        "--output",
        "json",
        "--resource",
        RESOURCE,
    ]);
    if let Some(tenant) = tenant {
        az.args(["--tenant", tenant]);
    }
    az.stdin(Stdio::null()).kill_on_drop(true);
    let output = tokio::time::timeout(CLI_TIMEOUT, az.output())
        .await
        .map_err(|_| "the command timed out")?
        .map_err(|error| error.to_string())?;
    if output.status.success() {
        Ok(output.stdout)
    } else {
        let stderr = String::from_utf8_lossy(&output.stderr);
        Err(printable(prefix(stderr.trim(), 200)).into_owned())
    }
}

/// A successful response from any of the token sources.
#[derive(Deserialize)]
struct TokenResponse {
    #[serde(alias = "accessToken")]
    access_token: String,
    expires_in: Option<Seconds>,
    expires_on: Option<Seconds>,
}

/// A number of seconds. Managed identity endpoints return their numbers as strings.
#[derive(Deserialize)]
#[serde(untagged)]
enum Seconds {
    Number(u64),
    Text(String),
}

impl Seconds {
    fn duration(self) -> Option<Duration> {
        let seconds = match self {
            Self::Number(seconds) => seconds,
            Self::Text(text) => text.parse().ok()?,
        };
        Some(Duration::from_secs(seconds))
    }
}

impl TokenResponse {
    fn into_token(self, now: Time) -> Token {
        let stated_lifetime = self.expires_in.and_then(Seconds::duration);
        let lifetime = match self.expires_on.and_then(Seconds::duration) {
            Some(since_epoch) => Time::default().plus(since_epoch).since(now),
            None => stated_lifetime.unwrap_or(DEFAULT_LIFETIME),
        };
        let expires_at = now.plus(lifetime);
        Token {
            secret: Secret::new(self.access_token),
            refresh_at: expires_at.minus(REFRESH_MARGIN.min(lifetime / 2)),
            expires_at,
        }
    }
}
