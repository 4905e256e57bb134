//! Identity-based connections, on an Azurite that speaks https and takes bearer tokens.
//!
//! Every app here has `IDENTITY_ENDPOINT` on loopback, so that none can fall back to a VM's
//! metadata address.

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
use crate::common::{App, Handler, assert_has, noise, payload, serve, until};

/// Azurite checks a token's claims, and not its signature.
fn token() -> String {
    let now = jiff::Timestamp::now().as_second();
    let claims = json!({"aud": "https://storage.azure.com/", "iss": "https://sts.windows.net/t/", "iat": now - 60, "nbf": now - 60, "exp": now + 3600});
    let [header, claims] = [json!({"alg": "HS256", "typ": "JWT"}), claims]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    format!("{header}.{claims}.c2ln")
}

/// A managed identity's endpoint and a tenant's, in one.
struct Tokens {
    origin: String,
    asked: Arc<Mutex<Vec<String>>>,
    /// In seconds. At 0, it refuses.
    life: Arc<AtomicI64>,
}

impl Tokens {
    async fn start() -> Self {
        let (asked, life) = (
            Arc::<Mutex<Vec<String>>>::default(),
            Arc::new(AtomicI64::new(3600)),
        );
        let (log, seconds) = (Arc::clone(&asked), Arc::clone(&life));
        let grant = move |uri: Uri, headers: HeaderMap, form: String| async move {
            log.lock().push(format!("{uri} {form}"));
            let seconds = seconds.load(Ordering::SeqCst);
            if seconds > 0
                && headers
                    .get("x-identity-header")
                    .is_some_and(|value| value == "platform-secret")
            {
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
            origin: format!("http://{}", serve(Router::new().fallback(grant)).await),
            asked,
            life,
        }
    }

    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.asked.lock())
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

/// Gives Azurite, and the folder with the root that vouches for it.
async fn secure_azurite() -> (Azurite, TempDir) {
    let (folder, certified) = (
        TempDir::new().unwrap(),
        rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap(),
    );
    let [cert, key] =
        ["cert.pem", "key.pem"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    std::fs::write(&cert, certified.cert.pem()).unwrap();
    std::fs::write(&key, certified.signing_key.serialize_pem()).unwrap();
    (
        Azurite::start(
            &["--oauth", "basic", "--cert", &cert, "--key", &key],
            |_| {},
        )
        .await
        .unwrap(),
        folder,
    )
}

/// `REQUEUE_PACKAGED` names a packaged binary to test instead, which shows that it resolves a host
/// name and speaks https.
#[tokio::test]
async fn every_source_of_tokens_reaches_queues_blobs_and_tables() {
    let ((azurite, folder), tokens) = (secure_azurite().await, Tokens::start().await);
    let urls = [&azurite.queue, &azurite.blob, &azurite.table]
        .map(|url| url.replace("127.0.0.1", "localhost"));
    let program =
        std::env::var_os("REQUEUE_PACKAGED").map_or_else(crate::common::requeue, Into::into);
    let untrusting = || {
        tokens
            .app(urls.each_ref().map(String::as_str))
            .running(program.clone())
    };
    let with = |settings: &[(&str, &str)]| {
        let app = untrusting().with(
            "SSL_CERT_FILE",
            folder.path().join("cert.pem").to_str().unwrap(),
        );
        settings.iter().fold(app, |app, (key, value)| {
            app.with(&format!("AzureWebJobsStorage__{key}"), value)
        })
    };
    assert_has(
        untrusting().run(&["send", "x"]).await.failed(),
        "certificate",
    );
    tokens.take();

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
        let asked = tokens.take();
        assert!(asked.len() == 1 && asked[0].contains(request), "{asked:?}");
    }
    let refused = with(&[
        ("tenantId", "t1"),
        ("clientId", "c1"),
        ("clientSecret", "hunter3"),
    ])
    .run(&["send", "x"])
    .await
    .failed();
    assert!(
        refused.contains("invalid_client") && !refused.contains("hunter3"),
        "{refused}"
    );

    let (app, large) = (with(&[]), [b"\xFF", &noise(1, 49_151)[..]].concat());
    assert_has(
        Handler::start(&app).await.deliver("m", 1, &large).await.1,
        "parked",
    );
    assert!(payload(&app.parked().await[0]) == large);

    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;

        tokens.life.store(0, Ordering::SeqCst);
        let grant = json!({"accessToken": token(), "expiresOn": "2099-01-01 00:00:00.000000"});
        app.write(
            "bin/az",
            format!("#!/bin/sh\necho \"$@\" >> asked\necho '{grant}'\n"),
        );
        std::fs::set_permissions(app.path("bin/az"), PermissionsExt::from_mode(0o755)).unwrap();
        let path = app.path("bin");
        let app = app.with("PATH", path.to_str().unwrap());
        app.run(&["check"]).await.ok();
        let asked = std::fs::read_to_string(app.path("asked")).unwrap();
        assert_eq!(
            asked,
            "account get-access-token --output json --resource https://storage.azure.com/\n"
        );
    }
}

#[tokio::test]
async fn a_missing_role_is_named_and_a_token_is_renewed() {
    let tokens = Tokens::start().await;
    let refusal = (
        StatusCode::FORBIDDEN,
        [("x-ms-error-code", "AuthorizationPermissionMismatch")],
        "",
    );
    let storage = format!(
        "http://{}/account",
        serve(Router::new().fallback(refusal)).await
    );
    let app = tokens.app([&storage; 3]);
    let report = app.run(&["check"]).await.failed();
    for service in ["Queue", "Blob", "Table"] {
        assert_has(
            &report,
            &format!("the role Storage {service} Data Contributor"),
        );
    }

    tokens.take();
    tokens.life.store(10, Ordering::SeqCst);
    let (handler, mut calls) = (Handler::start(&app).await, 0);
    until("the token is due for renewal", async || {
        // It reaches Storage on the old token, even though the renewal is refused.
        assert_has(handler.deliver("m", 1, "x").await.1, "Storage answered 403");
        tokens.life.store(0, Ordering::SeqCst);
        calls += 1;
        tokens.asked.lock().len() == 2
    })
    .await;
    assert!(calls > 2, "the token was not cached");
}

#[tokio::test]
async fn the_identity_is_the_one_that_the_host_would_use() {
    let tokens = Tokens::start().await;
    let storage = format!(
        "http://{}/account",
        serve(Router::new().fallback(StatusCode::CREATED)).await
    );
    let with = |settings: &str| {
        let app = tokens.app([&storage; 3]);
        app.write("token", "from-the-file\n");
        let pairs = settings
            .split_whitespace()
            .map(|pair| pair.split_once('=').unwrap());
        pairs.fold(app, |app, (name, value)| {
            app.with(&name.replace("X__", "AzureWebJobsStorage__"), value)
        })
    };
    let managed = |which: &str| format!("/msi?api-version=2019-08-01&{which}resource=");
    let tenant = |name: &str, client: &str, proof: &str| {
        format!(
            "/{name}/oauth2/v2.0/token grant_type=client_credentials&client_id={client}&client_{proof}"
        )
    };
    let workload = "AZURE_TENANT_ID=t AZURE_CLIENT_ID=c AZURE_FEDERATED_TOKEN_FILE=token";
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
            format!("{workload} AZURE_CLIENT_SECRET=hunter2"),
            tenant("t", "c", "secret"),
        ),
        (workload.to_owned(), tenant("t", "c", "assertion_type")),
        (
            format!("{workload} X__tenantId=own X__clientId=own X__clientSecret=hunter2"),
            tenant("own", "own", "secret"),
        ),
        (
            format!("{workload} X__credential=WorkloadIdentity X__clientId=own"),
            tenant("t", "own", "assertion_type"),
        ),
        (
            "X__credential=workloadidentity X__tenantId=a X__clientId=b X__tokenFilePath=token"
                .to_owned(),
            tenant("a", "b", "assertion_type"),
        ),
    ] {
        with(&settings).run(&["send", "x"]).await.ok();
        let asked = tokens.take();
        assert!(
            asked.len() == 1 && asked[0].starts_with(&expected),
            "{settings}: {asked:?}"
        );
    }

    for (settings, fault) in [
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
            fault,
        );
    }
    let missing = with(workload).with("AZURE_FEDERATED_TOKEN_FILE", "gone");
    assert_has(
        missing.run(&["send", "x"]).await.failed(),
        "could not read gone",
    );
}

#[tokio::test]
async fn the_advice_follows_the_error_code() {
    let tokens = Tokens::start().await;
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
async fn a_token_endpoint_that_throttles_is_asked_again() {
    let calls = Arc::new(AtomicI64::new(0));
    let grant = async move || match calls.fetch_add(1, Ordering::SeqCst) {
        0 => StatusCode::TOO_MANY_REQUESTS.into_response(),
        1 => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        _ => Json(json!({"access_token": token()})).into_response(),
    };
    let endpoint = format!("http://{}/msi", serve(Router::new().fallback(grant)).await);
    let storage = format!(
        "http://{}/account",
        serve(Router::new().fallback(StatusCode::CREATED)).await
    );
    let app = Tokens::start()
        .await
        .app([&storage; 3])
        .with("IDENTITY_ENDPOINT", &endpoint);
    assert_has(app.run(&["send", "x"]).await.ok(), "Sent 1 message");
}
