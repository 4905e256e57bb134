//! Tests the habits of real APIs, CDNs and token servers.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::{app, assert_done, assert_failed, errors, outcome};
use crate::common::{Api, App, Handler, Issuer, assert_has, assert_lacks, until};

#[tokio::test]
async fn a_success_with_a_sloppy_header_is_done() {
    for header in [
        "X-Trace : 1",
        "X-Long: a\r\n b",
        "no colon",
        "X Trace: 1",
        "X-Malmö: 1",
        ": 1",
        "X-A: \x01",
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        tokio::spawn(async move {
            let (mut stream, _) = listener.accept().await.unwrap();
            assert_ne!(stream.read(&mut [0; 4096]).await.unwrap(), 0);
            let response = format!("HTTP/1.1 200 OK\r\n{header}\r\nContent-Length: 0\r\n\r\n");
            stream.write_all(response.as_bytes()).await.unwrap();
            stream.read_to_end(&mut Vec::new()).await
        });
        let ran = app(json!({"url": url})).run(&["try", "--send", "x"]).await;
        assert_eq!(ran.code, 0, "{header}: {}", ran.out);
    }
}

#[tokio::test]
async fn a_get_has_no_body_unless_one_is_asked_for_and_any_method_can_go_without() {
    let payload = r#"{"id": 7}"#;
    for (mut http, body, length) in [
        (json!({"method": "GET"}), "", None),
        (
            json!({"method": "GET", "sendBody": true}),
            payload,
            Some("9"),
        ),
        (json!({"method": "GET", "bodyFrom": "/id"}), "7", Some("1")),
        (json!({"method": "DELETE"}), payload, Some("9")),
        (
            json!({"method": "DELETE", "sendBody": false}),
            "",
            Some("0"),
        ),
        (
            json!({"sendBody": false, "bodyFrom": "/missing"}),
            "",
            Some("0"),
        ),
    ] {
        let api = Api::healthy().await;
        http["url"] = format!("{}/{{/id}}", api.url).into();
        let app = app(http.clone());
        assert_done(&outcome(&Handler::start(&app).await, payload).await);
        let call = &api.calls()[0];
        let header = |name| call.headers.get(name).map(|it| it.to_str().unwrap());
        assert_eq!(
            (&*call.text(), header("content-length")),
            (body, length),
            "{http}"
        );
        assert_eq!(header("content-type").is_some(), !body.is_empty(), "{http}");
    }
}

#[tokio::test]
async fn a_webhook_signature_of_the_users_own_is_sent() {
    let api = Api::healthy().await;
    let headers = json!({"Webhook-Signature": "{/signature}"});
    let own = app(json!({"headers": headers})).calling(&api);
    assert_done(&outcome(&Handler::start(&own).await, r#"{"signature": "v1,abc"}"#).await);
    assert_eq!(api.calls()[0].headers["webhook-signature"], "v1,abc");

    let both = app(json!({"headers": headers, "signingSecret": "whsec_c2VjcmV0"}));
    assert_has(
        both.run(&["plan"]).await.failed(),
        "`signingSecret` sets this header itself",
    );
}

/// Returns an API that gives this response to the first token, and accepts any other.
async fn revoking(response: impl IntoResponse + Clone + Send + Sync + 'static) -> Api {
    Api::new(move |call| {
        if call.headers["authorization"] == "Bearer access-token-1" {
            response.clone().into_response()
        } else {
            r#"{"ok": true}"#.into_response()
        }
    })
    .await
}

fn client_of(issuer: &Api, more: &serde_json::Value) -> App {
    let mut client = more.clone();
    for (key, value) in [
        ("tokenUrl", &*issuer.url),
        ("clientId", "shop"),
        ("clientSecret", "hunter2"),
    ] {
        client[key] = value.into();
    }
    app(json!({"auth": {"oauth2": client}, "doneWhen": {"/ok": true}}))
}

#[tokio::test]
async fn a_token_that_is_called_invalid_is_replaced_within_the_attempt() {
    for (status, challenge) in [
        (
            StatusCode::FORBIDDEN,
            r#"Bearer realm="a", error="invalid_token""#,
        ),
        (StatusCode::BAD_REQUEST, "Bearer error=invalid_token"),
    ] {
        let api = revoking((status, [("www-authenticate", challenge)])).await;
        let issuer = Issuer::start().await;
        let app = client_of(&issuer.0, &json!({})).calling(&api);
        assert_done(&outcome(&Handler::start(&app).await, "x").await);
        assert_eq!((api.count(), issuer.0.count()), (2, 2));
    }
}

#[tokio::test]
async fn a_dead_token_does_not_outlive_any_other_failure() {
    for status in [200, 302, 403, 500] {
        let api = revoking((StatusCode::from_u16(status).unwrap(), r#"{"ok": false}"#)).await;
        let issuer = Issuer::start().await;
        let app = client_of(&issuer.0, &json!({})).calling(&api);
        let handler = Handler::start(&app).await;
        assert_lacks(outcome(&handler, "x").await, "done ");
        assert_eq!(api.count(), 1);
        until("a message is done", async || {
            outcome(&handler, "x").await.starts_with("done ")
        })
        .await;
        assert_eq!(issuer.0.count(), 2);
    }
}

#[tokio::test]
async fn a_token_request_has_a_list_of_scopes_and_extra_parameters() {
    let issuer = Issuer::start().await;
    let more = json!({
        "scope": ["orders.read", "orders.write"],
        "resource": "https://shop.crm.example",
        "parameters": {"account_id": "%ACCOUNT%", "grant_type": "account_credentials", "unset": null},
    });
    let app = client_of(&issuer.0, &more).with("ACCOUNT", "a&b=c");
    assert_has(
        app.run(&["check"]).await.ok(),
        "ok     ProcessQueue: the step's token",
    );
    let body = issuer.0.calls()[0].body.clone();
    let form: BTreeMap<_, _> = url::form_urlencoded::parse(&body).collect();
    let expected = json!({
        "account_id": "a&b=c", "client_id": "shop", "client_secret": "hunter2",
        "grant_type": "account_credentials", "resource": "https://shop.crm.example",
        "scope": "orders.read orders.write",
    });
    assert_eq!(json!(form), expected);
}

#[tokio::test]
async fn a_token_servers_error_in_a_200_is_the_cause_that_is_given() {
    let refusal = json!({"error": "invalid_client", "error_description": "hunter2 is wrong"});
    let issuer = Api::new(move |_| Json(refusal.clone())).await;
    let app = client_of(&issuer, &json!({}));
    app.run(&["check", "--offline"]).await.ok();
    assert_eq!(issuer.count(), 0);
    for command in [&["check"][..], &["try", "--send", "x"]] {
        let output = app.run(command).await.failed();
        assert_has(&output, "no token, but the error invalid_client");
        assert_lacks(&output, "hunter2");
    }
}

#[tokio::test]
async fn a_payload_that_is_serialized_twice_is_parked_with_that_cause() {
    let app = app(json!({"url": "http://127.0.0.1:9/{/id}"}));
    let line = outcome(&Handler::start(&app).await, &json!(r#"{"id": 7}"#)).await;
    assert_failed(&line, "parked", "invalid_payload");
    assert_has(
        &errors(&app).await[0],
        "inside a JSON string; have the producer serialize it once",
    );
}
