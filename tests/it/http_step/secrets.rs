//! Tests that no secret reaches a log, a history, a result, a trace or `try`, even if it is echoed.

use axum::http::StatusCode;
use serde_json::{Value, json};

use super::{app, errors, outcome};
use crate::common::{Api, App, Handler, Issuer, assert_has, assert_lacks};

/// Repeats the request in its body and its headers.
async fn echoing(status: StatusCode) -> Api {
    Api::new(move |call| {
        let headers = [
            ("www-authenticate", call.echo()),
            ("location", call.uri.to_string()),
        ];
        (status, headers, json!({"request": call.echo()}).to_string())
    })
    .await
}

/// Delivers a message that fails, tries it too, and returns all that an operator could then read
/// except for the payload.
async fn everything_shown(app: App, payload: &Value) -> String {
    let app = app.with("RUST_LOG", "trace");
    app.set("requeue.defaults.retry.maxAttempts", 1);
    let results = app.results();
    #[cfg(feature = "opentelemetry")]
    let collector = crate::common::Collector::start().await;
    #[cfg(feature = "opentelemetry")]
    let app = {
        app.set("telemetryMode", "OpenTelemetry");
        app.with("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url)
    };

    let mut handler = Handler::start(&app).await;
    let mut shown = vec![outcome(&handler, payload).await];
    #[cfg(feature = "opentelemetry")]
    shown.push(format!("{:?}", collector.spans(1).await));
    handler.process.kill().await;
    handler.process.drain().await;
    shown.extend([handler.process.out(), handler.process.err()]);
    shown.extend(errors(&app).await);
    shown.push(results.peek_json().await[0].to_string());

    let payload = payload.to_string();
    for args in [
        &["try", &payload][..],
        &["try", &payload, "--send"],
        &["check", "--offline"],
    ] {
        let ran = app.run(args).await;
        shown.extend([ran.out, ran.err]);
    }
    shown.join("\n")
}

#[tokio::test]
async fn the_configurations_secrets_and_the_tokens_are_masked() {
    // These are a rejected token, a permanent failure, and a success that `doneWhen` rejects.
    for status in [
        StatusCode::UNAUTHORIZED,
        StatusCode::BAD_REQUEST,
        StatusCode::OK,
    ] {
        let (api, issuer) = (echoing(status).await, Issuer::start().await);
        let app = app(json!({
            "url": "%TARGET_URL%/%IN_PATH%/{/order}?code=%IN_QUERY%",
            "headers": {"X-Api-Key": "%IN_HEADER%", "X-User-Token": "{/user}"},
            "auth": {"managedIdentity": {"scope": "api://orders"}},
            "doneWhen": {"/ok": true},
        }));
        let app = (issuer.identity_of(app).calling(&api))
            .with("IN_PATH", "hunter2-path")
            .with("IN_QUERY", "hunter2/query+")
            .with("IN_HEADER", "hunter2\"header");
        let payload = json!({"order": "A-17", "user": "hunter2-user"});
        let shown = everything_shown(app, &payload).await;
        assert_has(&shown, "/A-17?code=");
        for secret in ["hunter2", "access-token", "platform-secret"] {
            assert_lacks(&shown, secret);
        }
    }
}

#[tokio::test]
async fn a_token_server_that_echoes_the_secret_reveals_nothing() {
    for place in ["body", "basic"] {
        for status in [StatusCode::BAD_REQUEST, StatusCode::OK] {
            let tokens = echoing(status).await;
            let app = app(json!({"auth": {"oauth2": {
                "tokenUrl": format!("{}?key=hunter2-url", tokens.url),
                "clientId": "shop",
                "clientSecret": "hunter2",
                "clientAuthentication": place,
            }}}));
            let shown = everything_shown(app, &json!({})).await;
            assert_has(&shown, "could not get a token from http://127.0.0.1:");
            assert_lacks(&shown, "hunter2");
            assert_lacks(&shown, "c2hvcDpodW50ZXIy");
        }
    }
}

#[tokio::test]
async fn a_part_of_a_customers_url_is_masked_when_it_is_echoed_alone() {
    let api = Api::new(|_| (StatusCode::BAD_REQUEST, "bad hunter2 for qwhzkplm")).await;
    let app = app(json!({"urlFrom": "/url", "allowedHosts": ["127.0.0.1"]}));
    let url = format!("{}/qwhzkplm?token=hunter2", api.origin());
    outcome(&Handler::start(&app).await, &json!({"url": url})).await;
    assert_has(&errors(&app).await[0], "bad <secret> for <secret>");
}

#[tokio::test]
async fn a_customers_url_is_shown_only_as_far_as_its_host() {
    let api = echoing(StatusCode::BAD_REQUEST).await;
    let host = api.origin().trim_start_matches("http://");
    // These are a receiver that echoes, one that is down, one that is refused, and a mistake.
    for start in [
        format!("http://me:hunter2-pw@{host}"),
        "http://me:hunter2-pw@127.0.0.1:9".to_owned(),
        "http://me:hunter2-pw@localhost:9".to_owned(),
        "ftp://me:hunter2-pw@127.0.0.1:9".to_owned(),
    ] {
        let app = app(json!({"urlFrom": "/url", "allowedHosts": ["127.0.0.1"]}));
        let url = format!("{start}/hooks/hunter2-path?t=hunter2&hunter2-bare");
        let shown = everything_shown(app, &json!({"url": url})).await;
        assert_has(&shown, "The message would be");
        assert_lacks(&shown, "hunter2");
        assert_lacks(&shown, "bWU6aHVudGVyMi1wdw");
    }
}
