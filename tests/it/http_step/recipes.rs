//! Runs the recipes in the manual, with the configuration and the messages that it shows.

use std::time::Duration;

use axum::http::{Method, StatusCode};
use serde_json::{Value, json};
use standardwebhooks::Webhook;

use crate::common::{Api, App, Host, Issuer, assert_has};
use crate::docs::blocks;

fn recipe(heading: &str) -> (App, Value) {
    recipe_in(include_str!("../../../docs/guides/http-step.md"), heading)
}

/// Returns an app with a recipe's `requeue` section, and the recipe's message.
pub(crate) fn recipe_in(page: &str, heading: &str) -> (App, Value) {
    let (_, section) = page.split_once(&format!("## {heading}\n")).unwrap();
    let first = |language| blocks(section, language).next().unwrap();
    let mut host: Value = serde_json::from_str(&format!("{{{}}}", first("jsonc"))).unwrap();
    let app = App::new(json!({}));
    app.set("requeue", host["requeue"].take());
    (app, serde_json::from_str(first("json")).unwrap())
}

#[tokio::test]
async fn an_entra_protected_api_with_a_rate_limit() {
    // `check` takes the first token.
    let api = Api::new(|call| {
        if call.headers["authorization"] == "Bearer access-token-2" {
            StatusCode::OK
        } else {
            StatusCode::UNAUTHORIZED
        }
    })
    .await;
    let issuer = Issuer::start().await;
    let (app, mut message) = recipe("Call an API that Microsoft Entra protects");
    let app = (issuer.identity_of(app))
        .with("ORDERS_API", api.origin())
        .with("ORDERS_SCOPE", "api://orders/.default");
    app.run(&["check"]).await.ok();
    for n in 0..60 {
        message["eventId"] = format!("evt-{n}").into();
        app.queue.put(message.to_string()).await;
    }
    let _host = Host::start(&app).await;

    let calls = api.wait_for(60).await;
    for call in &calls {
        assert_eq!(
            (&call.method, call.uri.path()),
            (&Method::PUT, "/api/orders/A-17")
        );
        assert_eq!(call.text(), message["order"].to_string());
        assert!(call.id.starts_with("evt-"));
    }
    // At 10 a second, 60 calls take 6 s, less the first second's.
    let times: Vec<_> = calls.iter().map(|it| it.at - calls[0].at).collect();
    assert!(times[59] > Duration::from_secs(4), "{times:?}");
    assert_eq!((api.message_count(), issuer.0.count()), (60, 2));
    assert_has(
        issuer.0.calls()[0].uri.to_string(),
        "resource=api%3A%2F%2Forders",
    );
}

#[tokio::test]
async fn signed_webhooks_to_registered_addresses() {
    const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

    let api = Api::new(|_| StatusCode::SERVICE_UNAVAILABLE).await;
    let (app, mut message) = recipe("Send signed webhooks to registered addresses");
    let app = app.with("WEBHOOK_SECRET_shop7", SECRET);
    let previewed = app.run(&["try", &message.to_string()]).await.ok();
    assert_has(
        previewed,
        "Key    hooks.example.com:443\n\nPOST https://hooks.example.com/<secret>\n",
    );

    // The receiver is on loopback, which the recipe refuses until it is listed.
    message["url"] = api.url.as_str().into();
    let refused = app.run(&["try", "--send", &message.to_string()]).await;
    assert_has(refused.failed(), "host_not_allowed");
    let allowed = json!(["*", "127.0.0.1"]);
    app.set("requeue.functions.ProcessQueue.http.allowedHosts", allowed);

    app.queue.put(message.to_string()).await;
    let host = Host::start(&app).await;
    let key = api.origin().trim_start_matches("http://");
    for (attempt, delay) in (1..).zip(["5m", "30m", "2h", "4h", "16h"]) {
        let line = format!("attempt={attempt} key={key} kind=http_503 delay={delay} ");
        host.wait_for(&line).await;
        app.retrying(1).await;
        assert_eq!(app.waiting(&["retry", "--all"]).await["retried"], 1);
    }
    host.wait_for(&format!(
        "attempt=6 key={key} kind=http_503 reason=exhausted"
    ))
    .await;

    assert_eq!(api.count(), 6);
    for call in api.calls() {
        let receiver = Webhook::new(SECRET).unwrap();
        receiver.verify(&call.body, &call.headers).unwrap();
        assert_eq!(call.text(), message["event"].to_string());
        assert_eq!(
            call.headers["webhook-id"],
            message["deliveryId"].as_str().unwrap()
        );
    }
}
