//! Tests identity-based connections against an Azurite that uses https and accepts bearer tokens.
//!
//! Every app here sets `IDENTITY_ENDPOINT` to a loopback address, so that none can fall back to a
//! VM's instance metadata endpoint.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::IntoResponse;
use axum::{Json, Router};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use parking_lot::Mutex;
use serde_json::json;
use tempfile::TempDir;

use crate::common::azurite::Azurite;
use crate::common::{Api, App, Handler, assert_has, noise, payload, serve, until};

/// Returns an access token that Azurite accepts. Azurite checks the claims, but not the signature.
fn token() -> String {
    let now = jiff::Timestamp::now().as_second();
    let claims = json!({
        "aud": "https://storage.azure.com/",
        "iss": "https://sts.windows.net/t/",
        "iat": now - 60,
        "nbf": now - 60,
        "exp": now + 3600,
    });
    let [header, claims] = [json!({"alg": "HS256", "typ": "JWT"}), claims]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    format!("{header}.{claims}.c2ln")
}

/// A mock server that acts as both a managed identity endpoint and a tenant's token endpoint.
struct TokenServer {
    origin: String,
    requests: Arc<Mutex<Vec<String>>>,
    /// The lifetime of a managed identity's tokens, in seconds. If it is 0, their requests are
    /// rejected.
    lifetime: Arc<AtomicI64>,
}

impl TokenServer {
    async fn start() -> Self {
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let lifetime = Arc::new(AtomicI64::new(3600));
        let log = Arc::clone(&requests);
        let seconds = Arc::clone(&lifetime);
        let respond = move |uri: Uri, headers: HeaderMap, form: String| async move {
            log.lock().push(format!("{uri} {form}"));
            let seconds = seconds.load(Ordering::SeqCst);
            let has_secret = headers
                .get("x-identity-header")
                .is_some_and(|value| value == "platform-secret");
            if seconds > 0 && has_secret {
                let end = jiff::Timestamp::now().as_second() + seconds;
                Json(json!({"access_token": token(), "expires_on": end.to_string()}))
                    .into_response()
            } else if form.contains("client_secret=hunter2&")
                || form.contains("jwt-bearer&client_assertion=from-the-file&")
            {
                Json(json!({"access_token": token(), "expires_in": 3599})).into_response()
            } else {
                (
                    StatusCode::UNAUTHORIZED,
                    Json(json!({"error": "invalid_client", "error_description": form})),
                )
                    .into_response()
            }
        };
        Self {
            origin: format!("http://{}", serve(Router::new().fallback(respond)).await),
            requests,
            lifetime,
        }
    }

    fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock())
    }

    fn app(&self, [queue, blob, table]: [&str; 3]) -> App {
        let mut app =
            App::new(json!({"retry": {"maxAttempts": 1}, "poison": {"table": "failures"}}));
        app.settings.remove("AzureWebJobsStorage");
        app.with("AzureWebJobsStorage__queueServiceUri", queue)
            .with("AzureWebJobsStorage__blobServiceUri", blob)
            .with("AzureWebJobsStorage__tableServiceUri", table)
            .with("IDENTITY_ENDPOINT", &format!("{}/msi", self.origin))
            .with("IDENTITY_HEADER", "platform-secret")
            .with("AZURE_AUTHORITY_HOST", &self.origin)
    }
}

/// Starts Azurite with https and OAuth. Also returns the folder that contains its certificate.
async fn azurite_with_oauth() -> (Azurite, TempDir) {
    let folder = TempDir::new().unwrap();
    let certified = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let [cert, key] =
        ["cert.pem", "key.pem"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    std::fs::write(&cert, certified.cert.pem()).unwrap();
    std::fs::write(&key, certified.signing_key.serialize_pem()).unwrap();
    let args = ["--oauth", "basic", "--cert", &cert, "--key", &key];
    let azurite = Azurite::start(&args, |_| {}).await.unwrap();
    (azurite, folder)
}

/// Set `REQUEUE_PACKAGED` to test a packaged binary instead, which shows that it can resolve a host
/// name and use https.
#[tokio::test]
async fn every_source_of_tokens_reaches_queues_blobs_and_tables() {
    let (azurite, folder) = azurite_with_oauth().await;
    let tokens = TokenServer::start().await;
    let urls = [&azurite.queue, &azurite.blob, &azurite.table]
        .map(|url| url.replace("127.0.0.1", "localhost"));
    let program =
        std::env::var_os("REQUEUE_PACKAGED").map_or_else(crate::common::requeue, Into::into);
    let app_without_certificate = || {
        tokens
            .app(urls.each_ref().map(String::as_str))
            .running(program.clone())
    };
    let with = |settings: &[(&str, &str)]| {
        let app = app_without_certificate().with(
            "SSL_CERT_FILE",
            folder.path().join("cert.pem").to_str().unwrap(),
        );
        settings.iter().fold(app, |app, (key, value)| {
            app.with(&format!("AzureWebJobsStorage__{key}"), value)
        })
    };
    assert_has(
        app_without_certificate().run(&["send", "x"]).await.failed(),
        "certificate",
    );
    tokens.take_requests();

    for (settings, request) in [
        (
            &[][..],
            "/msi?api-version=2019-08-01&resource=https%3A%2F%2Fstorage.azure.com%2F ",
        ),
        (
            &[("credential", "managedidentity"), ("clientId", "c1")],
            "&client_id=c1&",
        ),
        (
            &[
                ("credential", "managedidentity"),
                ("managedIdentityResourceId", "/r/1"),
            ],
            "&mi_res_id=%2Fr%2F1&",
        ),
        (
            &[
                ("tenantId", "t1"),
                ("clientId", "c1"),
                ("clientSecret", "hunter2"),
            ],
            "/t1/oauth2/v2.0/token grant_type=client_credentials&client_id=c1",
        ),
    ] {
        with(settings).run(&["check"]).await.ok();
        let requests = tokens.take_requests();
        assert!(
            requests.len() == 1 && requests[0].contains(request),
            "{requests:?}"
        );
    }
    let error = with(&[
        ("tenantId", "t1"),
        ("clientId", "c1"),
        ("clientSecret", "hunter3"),
    ])
    .run(&["send", "x"])
    .await
    .failed();
    assert!(
        error.contains("invalid_client") && !error.contains("hunter3"),
        "{error}"
    );

    let app = with(&[]);
    let large = [b"\xFF", &noise(1, 49_151)[..]].concat();
    assert_has(
        Handler::start(&app).await.deliver("m", 1, &large).await.1,
        "parked",
    );
    assert!(payload(&app.parked().await[0]) == large);

    #[cfg(unix)]
    assert_falls_back_to_the_azure_cli(app, &tokens).await;
}

#[tokio::test]
async fn storage_and_the_http_step_share_a_token_for_the_same_resource() {
    let (azurite, folder) = azurite_with_oauth().await;
    let urls = [&azurite.queue, &azurite.blob, &azurite.table]
        .map(|url| url.replace("127.0.0.1", "localhost"));
    let api = Api::healthy().await;
    for (scope, requests) in [("https://storage.azure.com/.default", 1), ("api://a", 2)] {
        let tokens = TokenServer::start().await;
        let certificate = folder.path().join("cert.pem");
        let app = (tokens.app(urls.each_ref().map(String::as_str)))
            .with("SSL_CERT_FILE", certificate.to_str().unwrap())
            .calling(&api);
        app.set("requeue.defaults.http.auth.managedIdentity.scope", scope);
        app.set("requeue.defaults.resultQueue", "results");
        let (_, line) = Handler::start(&app).await.deliver("m", 1, "x").await;
        assert_has(line, "done function=ProcessQueue id=m attempt=1");
        assert_eq!(tokens.take_requests().len(), requests);
    }
}

/// Makes the managed identity fail, and checks that requeue gets its token from a mock `az`.
#[cfg(unix)]
async fn assert_falls_back_to_the_azure_cli(app: App, tokens: &TokenServer) {
    use std::os::unix::fs::PermissionsExt;

    tokens.lifetime.store(0, Ordering::SeqCst);
    let response = json!({"accessToken": token(), "expiresOn": "2099-01-01 00:00:00.000000"});
    app.write(
        "bin/az",
        format!("#!/bin/sh\necho \"$@\" >> az-args\necho '{response}'\n"),
    );
    std::fs::set_permissions(app.path("bin/az"), PermissionsExt::from_mode(0o755)).unwrap();
    let path = app.path("bin");
    let app = app.with("PATH", path.to_str().unwrap());
    app.run(&["check"]).await.ok();
    let args = std::fs::read_to_string(app.path("az-args")).unwrap();
    assert_eq!(
        args,
        "account get-access-token --output json --resource https://storage.azure.com/\n"
    );
}

#[tokio::test]
async fn reports_a_missing_role_and_refreshes_the_token() {
    let tokens = TokenServer::start().await;
    let forbidden = (
        StatusCode::FORBIDDEN,
        [("x-ms-error-code", "AuthorizationPermissionMismatch")],
        "",
    );
    let storage = format!(
        "http://{}/account",
        serve(Router::new().fallback(forbidden)).await
    );
    let app = tokens.app([&storage; 3]);
    let report = app.run(&["check"]).await.failed();
    for service in ["Queue", "Blob", "Table"] {
        assert_has(
            &report,
            &format!("the role Storage {service} Data Contributor"),
        );
    }

    tokens.take_requests();
    tokens.lifetime.store(10, Ordering::SeqCst);
    let handler = Handler::start(&app).await;
    let mut calls = 0;
    until("the token is due to be refreshed", async || {
        // The request reaches Storage with the old token, even though the refresh is rejected.
        assert_has(handler.deliver("m", 1, "x").await.1, "Storage returned 403");
        tokens.lifetime.store(0, Ordering::SeqCst);
        calls += 1;
        tokens.requests.lock().len() == 2
    })
    .await;
    assert!(calls > 2, "the token was not cached");
}

/// Starts a mock Storage server that accepts every write, and returns its endpoint.
async fn accepting_storage() -> String {
    let address = serve(Router::new().fallback(StatusCode::CREATED)).await;
    format!("http://{address}/account")
}

/// Returns an app with `settings`, which are `name=value` pairs separated by spaces. In a name,
/// `X__` is short for `AzureWebJobsStorage__`.
fn app_with_settings(tokens: &TokenServer, storage: &str, settings: &str) -> App {
    let mut app = tokens.app([storage; 3]);
    app.write("token", "from-the-file\n");
    for pair in settings.split_whitespace() {
        let (name, value) = pair.split_once('=').unwrap();
        app = app.with(&name.replace("X__", "AzureWebJobsStorage__"), value);
    }
    app
}

const WORKLOAD: &str = "AZURE_TENANT_ID=t AZURE_CLIENT_ID=c AZURE_FEDERATED_TOKEN_FILE=token";

#[tokio::test]
async fn selects_the_same_identity_as_the_host() {
    let tokens = TokenServer::start().await;
    let storage = accepting_storage().await;
    let with = |settings: &str| app_with_settings(&tokens, &storage, settings);
    let managed = |which: &str| format!("/msi?api-version=2019-08-01&{which}resource=");
    let tenant = |name: &str, client: &str, proof: &str| {
        format!(
            "/{name}/oauth2/v2.0/token \
             grant_type=client_credentials&client_id={client}&client_{proof}"
        )
    };
    for (settings, expected) in [
        ("AZURE_CLIENT_ID=c".to_owned(), managed("client_id=c&")),
        (
            "AZURE_CLIENT_ID=c X__clientId=own".to_owned(),
            managed("client_id=own&"),
        ),
        (
            "AZURE_CLIENT_ID=c X__credential=managedidentity".to_owned(),
            managed(""),
        ),
        (
            "X__managedIdentityClientId=m X__clientId=c".to_owned(),
            managed("client_id=m&"),
        ),
        (
            "X__credential=managedidentity X__managedIdentityClientId=m".to_owned(),
            managed("client_id=m&"),
        ),
        (
            "X__credential=managedidentity X__managedIdentityObjectId=o".to_owned(),
            managed("principal_id=o&"),
        ),
        (
            "AZURE_TENANT_ID=t AZURE_CLIENT_ID=c AZURE_CLIENT_SECRET=hunter2".to_owned(),
            tenant("t", "c", "secret"),
        ),
        (
            format!("{WORKLOAD} AZURE_CLIENT_SECRET=hunter2"),
            tenant("t", "c", "secret"),
        ),
        (WORKLOAD.to_owned(), tenant("t", "c", "assertion_type")),
        (
            format!("{WORKLOAD} X__tenantId=own X__clientId=own X__clientSecret=hunter2"),
            tenant("own", "own", "secret"),
        ),
        (
            format!("{WORKLOAD} X__credential=WorkloadIdentity X__clientId=own"),
            tenant("t", "own", "assertion_type"),
        ),
        (
            "X__credential=workloadidentity X__tenantId=a X__clientId=b X__tokenFilePath=token"
                .to_owned(),
            tenant("a", "b", "assertion_type"),
        ),
    ] {
        with(&settings).run(&["send", "x"]).await.ok();
        let requests = tokens.take_requests();
        assert!(
            requests.len() == 1 && requests[0].starts_with(&expected),
            "{settings}: {requests:?}"
        );
    }
}

#[tokio::test]
async fn invalid_identity_settings_are_reported() {
    let tokens = TokenServer::start().await;
    let storage = accepting_storage().await;
    let with = |settings: &str| app_with_settings(&tokens, &storage, settings);
    for (settings, expected_error) in [
        (
            "X__credential=workloadidentity X__tenantId=a X__clientId=b",
            "add it, or set AZURE_FEDERATED_TOKEN_FILE",
        ),
        (
            "AZURE_CLIENT_SECRET=hunter2 AZURE_CLIENT_ID=c",
            "AZURE_CLIENT_SECRET: it is ignored without AZURE_TENANT_ID",
        ),
        (
            "X__tenantId=a X__clientId=b X__clientCertificate=0F",
            "cannot sign in with a certificate",
        ),
        (
            "X__clientId=c X__managedIdentityResourceId=/r",
            "keep one of the two",
        ),
    ] {
        assert_has(
            with(settings).run(&["check", "--offline"]).await.failed(),
            expected_error,
        );
    }
    let missing = with(WORKLOAD).with("AZURE_FEDERATED_TOKEN_FILE", "gone");
    assert_has(
        missing.run(&["send", "x"]).await.failed(),
        "could not read gone",
    );
}

#[tokio::test]
async fn the_suggested_fix_depends_on_the_error_code() {
    let tokens = TokenServer::start().await;
    for (status, code, advice) in [
        (StatusCode::FORBIDDEN, "AuthorizationFailure", "firewall"),
        (
            StatusCode::FORBIDDEN,
            "AccountIsDisabled",
            "the account is disabled",
        ),
        (
            StatusCode::UNAUTHORIZED,
            "InvalidAuthenticationInfo",
            "in the account's tenant",
        ),
    ] {
        let storage =
            serve(Router::new().fallback((status, [("x-ms-error-code", code)], ""))).await;
        let report = tokens
            .app([&format!("http://{storage}/account"); 3])
            .run(&["check"])
            .await
            .failed();
        assert!(
            report.matches(advice).count() == 4 && !report.contains("role"),
            "{report}"
        );
    }
}

#[tokio::test]
async fn a_throttled_token_request_is_retried() {
    let calls = Arc::new(AtomicI64::new(0));
    let respond = async move || match calls.fetch_add(1, Ordering::SeqCst) {
        0 => StatusCode::TOO_MANY_REQUESTS.into_response(),
        1 => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        _ => Json(json!({"access_token": token()})).into_response(),
    };
    let endpoint = format!(
        "http://{}/msi",
        serve(Router::new().fallback(respond)).await
    );
    let storage = accepting_storage().await;
    let app = TokenServer::start()
        .await
        .app([&storage; 3])
        .with("IDENTITY_ENDPOINT", &endpoint);
    assert_has(app.run(&["send", "x"]).await.ok(), "Sent 1 message");
}
