//! Requests an access token.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use http::header::{ACCEPT, AUTHORIZATION, RETRY_AFTER};
use reqwest::{RequestBuilder, Response};
use serde::Deserialize;
use url::Url;

use super::{ClientAuthentication, Grant, OAuthClient, Scope, Token, TokenError, TokenSource};
use crate::net::{LazyClient, Network, describe, is_transient, tls};
use crate::text::{prefix, printable};
use crate::time::now;

/// The delays between requests to an Azure token endpoint that is throttling.
const AZURE_RETRY_DELAYS: [Duration; 3] = [
    Duration::from_millis(500),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

const AZURE_TIMEOUT: Duration = Duration::from_secs(5);
const OAUTH_TIMEOUT: Duration = Duration::from_secs(15);
const CLI_TIMEOUT: Duration = Duration::from_secs(30);

/// The most bytes that are read from a token endpoint.
const MAX_RESPONSE: usize = 256 * 1024;

const CLIENT_CREDENTIALS: (&str, &str) = ("grant_type", "client_credentials");

pub(super) async fn fetch(grant: &Grant, network: &Network) -> Result<Token, TokenError> {
    match grant {
        Grant::Entra { sources, scope } => first_token(sources, scope, network).await,
        Grant::ClientCredentials(client) => {
            fetch_for_client(client, network).await.map_err(|error| {
                let server = client.token_url.origin().ascii_serialization();
                error.naming(&format!("{server} (check the keys in auth.oauth2)"))
            })
        }
    }
}

/// Tries each source in order, and returns the first token. If all fail, returns all their errors.
async fn first_token(
    sources: &[TokenSource],
    scope: &Scope,
    network: &Network,
) -> Result<Token, TokenError> {
    let mut errors = Vec::new();
    for source in sources {
        match fetch_from(source, scope, network).await {
            Ok(token) => return Ok(token),
            Err(error) => errors.push(error.naming(name_and_hint(source))),
        }
    }
    let all = errors.into_iter().reduce(|all, next| all.and(&next));
    Err(all.unwrap_or_else(|| {
        "there is no managed identity here; in Azure, assign one to the app, and elsewhere, \
         install the Azure CLI and run `az login`"
            .into()
    }))
}

fn name_and_hint(source: &TokenSource) -> &'static str {
    match source {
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

async fn fetch_from(
    source: &TokenSource,
    scope: &Scope,
    network: &Network,
) -> Result<Token, TokenError> {
    let body = match source {
        TokenSource::Managed {
            url,
            header: (name, value),
        } => {
            let request = LazyClient::new(url, network)
                .client()?
                .get(url.clone())
                .query(&[("resource", &scope.resource)])
                .header(*name, value.expose());
            send_to_azure(request).await?
        }
        TokenSource::ClientSecret {
            url,
            client_id,
            secret,
        } => {
            let client = [
                ("client_id", &**client_id),
                ("client_secret", secret.expose()),
            ];
            fetch_from_tenant(url, network, scope, &client).await?
        }
        TokenSource::Workload {
            url,
            client_id,
            token_file,
        } => {
            // The platform replaces this file before its token expires, so it is read every time.
            let assertion = std::fs::read_to_string(token_file)
                .map_err(|error| format!("could not read {}: {error}", token_file.display()))?;
            let client = [
                ("client_id", &**client_id),
                (
                    "client_assertion_type",
                    "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
                ),
                ("client_assertion", assertion.trim()),
            ];
            fetch_from_tenant(url, network, scope, &client).await?
        }
        TokenSource::Cli { program, tenant } => {
            fetch_from_cli(program, tenant.as_deref(), scope).await?
        }
    };
    parse(&body)
}

/// Requests a token from a Microsoft Entra tenant. `client` has the form fields that authenticate.
async fn fetch_from_tenant(
    url: &Url,
    network: &Network,
    scope: &Scope,
    client: &[(&str, &str)],
) -> Result<Vec<u8>, TokenError> {
    let form = [&[CLIENT_CREDENTIALS], client, &[("scope", &scope.scope)]].concat();
    let pool = LazyClient::new(url, network);
    send_to_azure(pool.client()?.post(url.clone()).form(&form)).await
}

/// Sends one request. Any retry is the message's own, so that no invocation waits for it.
async fn fetch_for_client(client: &OAuthClient, network: &Network) -> Result<Token, TokenError> {
    let mut request = LazyClient::new(&client.token_url, network)
        .client()?
        .post(client.token_url.clone())
        .header(ACCEPT, "application/json")
        .timeout(OAUTH_TIMEOUT);
    let parameters = client.parameters.iter();
    let mut form: Vec<_> = parameters
        .map(|(name, value)| (&**name, value.expose()))
        .collect();
    match client.authentication {
        ClientAuthentication::Body => form.extend([
            ("client_id", &*client.id),
            ("client_secret", client.secret.expose()),
        ]),
        ClientAuthentication::Basic => {
            request = request.header(AUTHORIZATION, format!("Basic {}", client.basic().expose()));
        }
    }
    let sent = request.form(&form).send().await;
    let response = sent.map_err(|error| match tls::hint(&error) {
        Some(hint) => format!("{}: {hint}", describe(error)),
        None => describe(error),
    })?;
    parse(&successful_body(response).await?)
}

/// Some servers report an error in a response whose status is 200.
fn parse(body: &[u8]) -> Result<Token, TokenError> {
    Token::parse(body, now()).map_err(|error| match error_codes(body).as_str() {
        "" => error,
        codes => format!("the endpoint returned no token, but the error{codes}").into(),
    })
}

/// Sends a token request, retrying it after a transient status, and returns the response body.
async fn send_to_azure(request: RequestBuilder) -> Result<Vec<u8>, TokenError> {
    let request = request.timeout(AZURE_TIMEOUT);
    let mut delays = AZURE_RETRY_DELAYS.into_iter();
    loop {
        let copy = request.try_clone().ok_or("the request cannot be sent")?;
        let response = copy.send().await.map_err(describe)?;
        match delays.next() {
            Some(delay) if is_transient(response.status().as_u16()) => {
                tokio::time::sleep(delay).await;
            }
            _ => return successful_body(response).await,
        }
    }
}

async fn successful_body(mut response: Response) -> Result<Vec<u8>, TokenError> {
    let mut body = Vec::new();
    while body.len() < MAX_RESPONSE
        && let Some(chunk) = response.chunk().await.map_err(describe)?
    {
        body.extend_from_slice(&chunk);
    }
    let status = response.status();
    if status.is_success() {
        return Ok(body);
    }
    let retry_after = response.headers().get(RETRY_AFTER);
    let seconds = retry_after.and_then(|value| value.to_str().ok()?.trim().parse().ok());
    Err(TokenError {
        message: format!("the endpoint returned {status}{}", error_codes(&body)),
        retry_after: Duration::from_secs(seconds.unwrap_or(0)),
    })
}

/// Returns an error's codes, such as ` invalid_client AADSTS7000215`. Nothing else of a response is
/// reported, because it may repeat the secret that was sent.
fn error_codes(body: &[u8]) -> String {
    #[derive(Default, Deserialize)]
    struct ErrorResponse {
        error: String,
        #[serde(default)]
        error_codes: Vec<u32>,
    }

    let ErrorResponse { error, error_codes } = serde_json::from_slice(body).unwrap_or_default();
    let is_code = (1..=40).contains(&error.len())
        && error.chars().all(|c| c.is_ascii_lowercase() || c == '_');
    let oauth = is_code.then(|| format!(" {error}"));
    let entra = error_codes.first().copied().or_else(|| code_in_text(body));
    let entra = entra.map(|code| format!(" AADSTS{code}"));
    oauth.into_iter().chain(entra).collect()
}

/// Finds Microsoft Entra's code in a managed identity's error, which has no field for it.
fn code_in_text(body: &[u8]) -> Option<u32> {
    let (_, rest) = str::from_utf8(body).ok()?.split_once("AADSTS")?;
    rest.split(|c: char| !c.is_ascii_digit())
        .next()?
        .parse()
        .ok()
}

async fn fetch_from_cli(
    program: &Path,
    tenant: Option<&str>,
    scope: &Scope,
) -> Result<Vec<u8>, String> {
    let mut az = tokio::process::Command::new(program);
    az.args([
        "account",
        "get-access-token",
        "--output",
        "json",
        "--resource",
        &scope.resource,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_errors_codes_are_reported() {
        for (body, expected) in [
            (
                r#"{"error": "invalid_client", "error_codes": [7000215]}"#,
                " invalid_client AADSTS7000215",
            ),
            (
                r#"{"statusCode": 400, "message": "AADSTS500011: hunter2"}"#,
                " AADSTS500011",
            ),
            (r#"{"error": "hunter2", "error_description": "AADSTS"}"#, ""),
        ] {
            assert_eq!(error_codes(body.as_bytes()), expected);
        }
    }
}
