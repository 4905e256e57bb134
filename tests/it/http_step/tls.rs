//! Tests `tls` with real handshakes.

use serde_json::json;

use super::{app, assert_done, assert_failed, errors, outcome};
use crate::common::{Api, App, Authority, Handler, Issuer, assert_has};

async fn assert_delivers(app: &App) {
    assert_done(&outcome(&Handler::start(app).await, "x").await);
}

/// Asserts that a message is retried, and returns the error with which it is finally parked.
async fn handshake_error(app: &App) -> String {
    app.set("requeue.defaults.retry.maxAttempts", 1);
    let line = outcome(&Handler::start(app).await, "x").await;
    assert_failed(&line, "parked", "connect");
    assert_has(line, "reason=exhausted");
    errors(app).await.pop().unwrap()
}

#[tokio::test]
async fn a_private_ca_is_trusted_only_by_its_function_and_for_the_right_name() {
    let (api, authority) = (Api::healthy().await, Authority::new());
    let url = authority.secure(api.origin(), None).await;
    let app = app(json!({"tls": {"caFile": "certs\\ca.pem"}})).with("TARGET_URL", &url);
    app.write("certs/ca.pem", Authority::new().pem() + &authority.pem());
    assert_delivers(&app).await;

    app.add_function("Refunds");
    let other = app.run(&["try", "-f", "Refunds", "--send", "x"]).await;
    assert_has(other.failed(), "tls.caFile");

    let app = app.with("TARGET_URL", &url.replace("localhost", "127.0.0.1"));
    assert_has(handshake_error(&app).await, "not valid for name");
    assert_eq!(api.count(), 1);
}

#[tokio::test]
async fn a_server_that_requires_a_client_certificate_gets_it() {
    let (api, servers, clients) = (Api::healthy().await, Authority::new(), Authority::new());
    let url = servers.secure(api.origin(), Some(&clients)).await;
    let with = |certificate: Option<String>| {
        let setting = certificate.as_ref().map(|_| "%PEM%");
        let app = app(json!({"tls": {"caFile": "ca.pem", "clientCertificate": setting}}));
        app.write("ca.pem", servers.pem());
        app.with("TARGET_URL", &url)
            .with("PEM", &certificate.unwrap_or_default())
    };
    assert_delivers(&with(Some(clients.client_pem()))).await;
    // The portal replaces the line breaks in a pasted setting.
    assert_delivers(&with(Some(clients.client_pem().replace('\n', " ")))).await;

    assert_has(
        handshake_error(&with(None)).await,
        "set tls.clientCertificate",
    );
    let foreign = with(Some(Authority::new().client_pem()));
    assert_has(
        handshake_error(&foreign).await,
        "check tls.clientCertificate",
    );
    assert_eq!(api.count(), 2);
}

#[tokio::test]
async fn https_to_a_plain_server_is_explained() {
    let api = Api::healthy().await;
    let url = api.url.replace("http:", "https:");
    let client = json!({"tokenUrl": url, "clientId": "shop", "clientSecret": "hunter2"});
    for http in [json!({}), json!({"auth": {"oauth2": client}})] {
        let app = app(http).with("TARGET_URL", &url);
        let printed = app.run(&["try", "--send", "x"]).await.failed();
        assert_has(printed, "serves only http");
    }
}

#[tokio::test]
async fn the_certificates_also_serve_a_token_server_and_url_from() {
    let (api, issuer, authority) = (
        Api::healthy().await,
        Issuer::start().await,
        Authority::new(),
    );
    let url = authority.secure(api.origin(), Some(&authority)).await;
    let token_url = authority.secure(issuer.0.origin(), Some(&authority)).await;
    let app = app(json!({
        "urlFrom": "/url",
        "allowedHosts": ["localhost"],
        "auth": {"oauth2": {"tokenUrl": token_url, "clientId": "shop", "clientSecret": "hunter2"}},
        "tls": {"caFile": "ca.pem", "clientCertificate": "%PEM%"},
    }));
    let app = app.with("PEM", &authority.client_pem());
    app.write("ca.pem", authority.pem());
    assert_done(&outcome(&Handler::start(&app).await, &json!({"url": url})).await);
    assert_eq!(
        api.calls()[0].headers["authorization"],
        "Bearer access-token-1"
    );
}
