//! Microsoft Entra tokens for Storage: fetched, cached and renewed.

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

/// A token is renewed this long before its end, or half-way through a shorter life.
const RENEW_EARLY: Duration = Duration::from_secs(300);

/// The pause after a failed renewal, while the old token still works.
const RENEW_AGAIN: Duration = Duration::from_secs(10);

/// The life assumed of a token that does not state one.
const ASSUMED_LIFE: u64 = 300;

/// The pauses between requests to an endpoint that is throttling.
const PAUSES: [Duration; 3] = [
    Duration::from_millis(500),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

const HTTP_LIMIT: Duration = Duration::from_secs(5);
const CLI_LIMIT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Tokens {
    identities: Arc<[TokenSource]>,
    network: Network,
    /// Locked during a fetch, so that many calls cause one.
    cache: Arc<Mutex<Option<Token>>>,
}

#[derive(Clone, Debug)]
pub(super) struct Token {
    secret: Secret,
    renew_at: Time,
    expires_at: Time,
}

impl Tokens {
    pub(super) fn new(identities: &[TokenSource], network: &Network) -> Self {
        Self {
            identities: identities.into(),
            network: network.clone(),
            cache: Arc::default(),
        }
    }

    pub(super) async fn current(&self) -> Result<Token, String> {
        let mut cache = Arc::clone(&self.cache).lock_owned().await;
        if let Some(token) = cache.as_ref().filter(|token| now() < token.renew_at) {
            return Ok(token.clone());
        }
        // In a task of its own, so that a slow `az` still fills the cache after its caller gave up.
        let (identities, network) = (Arc::clone(&self.identities), self.network.clone());
        let renewal = tokio::spawn(async move {
            match (first_token(&identities, &network).await, cache.as_mut()) {
                (Ok(token), _) => Ok(cache.insert(token).clone()),
                (Err(_), Some(old)) if now() < old.expires_at => {
                    old.renew_at = now().plus(RENEW_AGAIN).min(old.expires_at);
                    Ok(old.clone())
                }
                (Err(why), _) => Err(why),
            }
        });
        renewal
            .await
            .map_err(|_| "the request for a token was stopped")?
    }
}

#[async_trait]
impl TokenCredential for Tokens {
    async fn get_token(&self, _scopes: &[&str]) -> azure_core::Result<AccessToken> {
        let token = self
            .current()
            .await
            .map_err(|why| Cause::into_sdk_error(ErrorKind::Credential, why))?;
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

async fn first_token(identities: &[TokenSource], network: &Network) -> Result<Token, String> {
    let mut refusals = Vec::new();
    for identity in identities {
        match fetch(identity, network).await {
            Ok(token) => return Ok(token),
            Err(why) => refusals.push(format!("no token from {}: {why}", name(identity))),
        }
    }
    Err(refusals.join("; "))
}

fn name(identity: &TokenSource) -> &'static str {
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
    let answer = match identity {
        TokenSource::Managed {
            url,
            header: (name, value),
        } => {
            let request = LazyClient::new(url, network).client()?.get(url.clone());
            ask(request
                .query(&[("resource", RESOURCE)])
                .header(*name, value.expose()))
            .await?
        }
        TokenSource::ClientSecret {
            url,
            client_id,
            secret,
        } => {
            ask_tenant(
                url,
                network,
                client_id,
                &[("client_secret", secret.expose())],
            )
            .await?
        }
        TokenSource::Workload {
            url,
            client_id,
            token_file,
        } => {
            // The platform replaces this file before its token ends, so it is read every time.
            let assertion = std::fs::read_to_string(token_file)
                .map_err(|error| format!("could not read {}: {error}", token_file.display()))?;
            let proof = [
                (
                    "client_assertion_type",
                    "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
                ),
                ("client_assertion", assertion.trim()),
            ];
            ask_tenant(url, network, client_id, &proof).await?
        }
        TokenSource::Cli { program, tenant } => ask_cli(program, tenant.as_deref()).await?,
    };
    // serde's own error could quote the token.
    let grant: Grant = serde_json::from_slice(&answer).map_err(|_| "the answer holds no token")?;
    Ok(grant.into_token(now()))
}

/// The client credentials grant, in which `proof` authenticates the client.
async fn ask_tenant(
    url: &Url,
    network: &Network,
    client_id: &str,
    proof: &[(&str, &str)],
) -> Result<Vec<u8>, String> {
    let scope = format!("{RESOURCE}.default");
    let form = [
        &[
            ("grant_type", "client_credentials"),
            ("client_id", client_id),
        ],
        proof,
        &[("scope", &scope)],
    ]
    .concat();
    ask(LazyClient::new(url, network)
        .client()?
        .post(url.clone())
        .form(&form))
    .await
}

async fn ask(request: reqwest::RequestBuilder) -> Result<Vec<u8>, String> {
    #[derive(Deserialize)]
    struct HttpError {
        error: String,
    }

    let (request, mut pauses) = (request.timeout(HTTP_LIMIT), PAUSES.into_iter());
    let answer = loop {
        let answer = request
            .try_clone()
            .ok_or("the request cannot be sent")?
            .send()
            .await
            .map_err(describe)?;
        match pauses
            .next()
            .filter(|_| is_transient(answer.status().as_u16()))
        {
            Some(pause) => tokio::time::sleep(pause).await,
            None => break answer,
        }
    };
    let status = answer.status();
    let body = answer.bytes().await.map_err(describe)?;
    if status.is_success() {
        return Ok(body.into());
    }
    // Only the code, such as `invalid_client`: a description may repeat what was sent.
    let code = serde_json::from_slice(&body)
        .map(|refusal: HttpError| refusal.error)
        .unwrap_or_default();
    Err(
        format!("it answered {status} {}", printable(prefix(&code, 40)))
            .trim_end()
            .to_owned(),
    )
}

async fn ask_cli(program: &Path, tenant: Option<&str>) -> Result<Vec<u8>, String> {
    let mut az = tokio::process::Command::new(program);
    az.args([
        "account",
        "get-access-token",
        "--output",
        "json",
        "--resource",
        RESOURCE,
    ]);
    az.args(tenant.iter().flat_map(|tenant| ["--tenant", tenant]));
    let run = tokio::time::timeout(
        CLI_LIMIT,
        az.stdin(Stdio::null()).kill_on_drop(true).output(),
    );
    let output = run
        .await
        .map_err(|_| "it did not finish")?
        .map_err(|error| error.to_string())?;
    if output.status.success() {
        Ok(output.stdout)
    } else {
        Err(printable(prefix(String::from_utf8_lossy(&output.stderr).trim(), 200)).into_owned())
    }
}

/// A token as any of the sources gives it.
#[derive(Deserialize)]
struct Grant {
    #[serde(alias = "accessToken")]
    access_token: String,
    expires_in: Option<Seconds>,
    expires_on: Option<Seconds>,
}

/// Managed identities give their numbers as strings.
#[derive(Deserialize)]
#[serde(untagged)]
enum Seconds {
    Number(u64),
    Text(String),
}

impl Seconds {
    fn duration(self) -> Option<Duration> {
        match self {
            Self::Number(seconds) => Some(seconds),
            Self::Text(text) => text.parse().ok(),
        }
        .map(Duration::from_secs)
    }
}

impl Grant {
    fn into_token(self, now: Time) -> Token {
        let until_end = self
            .expires_on
            .and_then(Seconds::duration)
            .map(|end| Time::default().plus(end).since(now));
        let life = until_end
            .or(self.expires_in.and_then(Seconds::duration))
            .unwrap_or(Duration::from_secs(ASSUMED_LIFE));
        let expires_at = now.plus(life);
        Token {
            secret: Secret::new(self.access_token),
            renew_at: expires_at.minus(RENEW_EARLY.min(life / 2)),
            expires_at,
        }
    }
}
