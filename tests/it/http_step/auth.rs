//! Tests `auth`. Every managed identity here is a mock on loopback.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use futures::future::join_all;
use serde_json::{Value, json};
use tokio::process::Command;
use tokio::sync::watch;

use super::{app, assert_done, assert_failed, errors, outcome};
use crate::common::{
    Api, App, Call, Handler, Issuer, Process, assert_has, assert_lacks, npm_project, until,
};

fn oauth(token_url: &str) -> App {
    let client = json!({"tokenUrl": token_url, "clientId": "shop", "clientSecret": "%SECRET%"});
    app(json!({"auth": {"oauth2": client}})).with("SECRET", "hunter2")
}

fn bearer(call: &Call) -> &str {
    let header = call.headers["authorization"].to_str().unwrap();
    header.strip_prefix("Bearer ").unwrap()
}

async fn hundred_at_once(handler: &Handler) -> Vec<String> {
    join_all((0..100).map(|n| async move { handler.deliver(&format!("m{n}"), 1, "x").await.1 }))
        .await
}

#[tokio::test]
async fn a_managed_identity_is_asked_once_for_a_hundred_messages() {
    for (identity, query) in [
        (
            json!({"scope": "api://orders/.default"}),
            "resource=api%3A%2F%2Forders",
        ),
        (
            json!({"scope": "api://orders", "clientId": "c1"}),
            "client_id=c1&resource=api%3A%2F%2Forders",
        ),
    ] {
        let (api, issuer) = (Api::healthy().await, Issuer::start().await);
        let app = app(json!({"auth": {"managedIdentity": identity}}));
        let app = issuer.identity_of(app).calling(&api);
        for line in hundred_at_once(&Handler::start(&app).await).await {
            assert_done(&line);
        }
        let [request] = &issuer.0.calls()[..] else {
            panic!("{} token requests", issuer.0.count());
        };
        assert_eq!(request.uri, *format!("/msi?api-version=2019-08-01&{query}"));
        assert_eq!(request.headers["x-identity-header"], "platform-secret");
        assert!(api.calls().iter().all(|it| bearer(it) == "access-token-1"));
    }
}

#[tokio::test]
async fn functions_with_the_same_client_share_a_token() {
    let (api, issuer) = (Api::healthy().await, Issuer::start().await);
    let app = oauth(&issuer.0.url).calling(&api);
    let own = app.read("host.json")["requeue"]["functions"]["ProcessQueue"].take();
    let refunds = app.add_function("Refunds");
    app.set("requeue.functions.Refunds", own);
    for queue in [&app.queue, &refunds] {
        queue.put("x").await;
    }
    let _worker = app.spawn(&["work"]);
    api.wait_for(2).await;
    assert_eq!(issuer.0.count(), 1);
}

#[tokio::test]
async fn a_token_is_renewed_before_it_expires() {
    let (api, issuer) = (Api::healthy().await, Issuer::with_lifetime(4).await);
    let app = oauth(&issuer.0.url).calling(&api);
    let handler = Handler::start(&app).await;
    until("a second token is used", async || {
        assert_done(&outcome(&handler, "x").await);
        bearer(api.calls().last().unwrap()) == "access-token-2"
    })
    .await;
    let requests = issuer.0.calls();
    assert_eq!(requests.len(), 2);
    assert!(requests[1].at - requests[0].at > Duration::from_millis(1900));
}

#[tokio::test]
async fn a_revoked_token_is_replaced_once_within_the_attempt() {
    let api = Api::new(|call| match bearer(call) {
        "access-token-1" => StatusCode::UNAUTHORIZED,
        _ => StatusCode::OK,
    })
    .await;
    let issuer = Issuer::start().await;
    let app = oauth(&issuer.0.url).calling(&api);
    for line in hundred_at_once(&Handler::start(&app).await).await {
        assert_done(&line);
        assert_has(line, "attempt=1");
    }
    assert_eq!(issuer.0.count(), 2);
}

#[tokio::test]
async fn a_second_401_parks_the_message() {
    let api = Api::new(|_| StatusCode::UNAUTHORIZED).await;
    let issuer = Issuer::start().await;
    let app = oauth(&issuer.0.url).calling(&api);
    let handler = Handler::start(&app).await;
    assert_failed(&outcome(&handler, "x").await, "parked", "http_401");
    let calls = api.calls();
    let tokens: Vec<_> = calls.iter().map(bearer).collect();
    assert_eq!(tokens, ["access-token-1", "access-token-2"]);

    hundred_at_once(&handler).await;
    for pair in issuer.0.calls()[1..].windows(2) {
        assert!(pair[1].at - pair[0].at > Duration::from_secs(9));
    }
}

#[tokio::test]
async fn a_failing_token_server_is_spared_and_its_recovery_is_noticed() {
    let is_up = Arc::new(AtomicBool::new(false));
    let seen = Arc::clone(&is_up);
    let tokens = Api::new(move |_| {
        if seen.load(Ordering::SeqCst) {
            Json(json!({"access_token": "at-last"})).into_response()
        } else {
            StatusCode::SERVICE_UNAVAILABLE.into_response()
        }
    })
    .await;
    let api = Api::healthy().await;
    let app = oauth(&tokens.url).calling(&api);
    let handler = Handler::start(&app).await;
    while tokens.count() < 3 {
        for line in hundred_at_once(&handler).await {
            assert_failed(&line, "retry", "auth");
        }
        app.queue.clear().await;
    }
    let requests = tokens.calls();
    assert!(requests[1].at - requests[0].at > Duration::from_millis(990));
    assert!(requests[2].at - requests[1].at > Duration::from_millis(1990));
    assert_eq!(api.count(), 0);

    is_up.store(true, Ordering::SeqCst);
    until("a message is done", async || {
        outcome(&handler, "x").await.starts_with("done")
    })
    .await;
}

#[tokio::test]
async fn a_token_servers_retry_after_delays_the_message() {
    let tokens = Api::new(|_| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "200")])).await;
    let app = oauth(&tokens.url);
    let handler = Handler::start(&app).await;
    for _ in 0..2 {
        assert_has(outcome(&handler, "x").await, "delay=3m");
    }
    assert_eq!(tokens.count(), 1);
}

#[tokio::test]
async fn a_slow_token_fails_with_the_kind_auth_and_still_fills_the_cache() {
    let (release, released) = watch::channel(false);
    let tokens = Api::slow(move |_| {
        let mut released = released.clone();
        async move {
            released.wait_for(|it| *it).await.unwrap();
            Json(json!({"access_token": "slow"}))
        }
    })
    .await;
    let api = Api::healthy().await;
    let app = oauth(&tokens.url).calling(&api);
    app.set("requeue.defaults.timeout", "4s");
    let handler = Handler::start(&app).await;
    assert_failed(&outcome(&handler, "x").await, "retry", "auth");
    release.send(true).unwrap();
    assert_done(&outcome(&handler, "x").await);
    assert_eq!(tokens.count(), 1);
}

#[tokio::test]
async fn a_missing_identity_is_retried_and_explained() {
    let app = app(json!({"auth": {"managedIdentity": {"scope": "api://orders"}}}));
    let checked = app.run(&["check", "--offline"]).await.ok();
    assert_has(checked, "there is no managed identity here");
    let tried = app.run(&["try", "--send", "x"]).await.failed();
    assert_has(&tried, "would be retried");
    assert_has(&tried, "az login");
}

#[tokio::test]
async fn an_independent_server_accepts_the_secret_in_the_body_or_as_basic() {
    const SECRET: &str = "p+a/s:s w&o=r%d";

    let folder = npm_project("tests/oauth", "oidc-provider").await;
    let mut node = Command::new("node");
    let mut server = Process::spawn(node.args(["server.mjs", SECRET]).current_dir(folder));
    let origin = server.wait_for("listening on ").await;
    let client = |place: &str, secret: &str| {
        let client: Value = json!({
            "tokenUrl": format!("{origin}/token"),
            "clientId": format!("shop:{place}"),
            "clientSecret": "%SECRET%",
            "clientAuthentication": place,
            "scope": "orders.read orders.write",
        });
        App::new(json!({"http": {"auth": {"oauth2": client}}, "retry": {"maxAttempts": 1}}))
            .with("TARGET_URL", &format!("{origin}/orders"))
            .with("SECRET", secret)
    };
    for place in ["body", "basic"] {
        let app = client(place, SECRET);
        for line in hundred_at_once(&Handler::start(&app).await).await {
            assert_done(&line);
        }
        let issued = format!("issued to shop:{place} in {place}");
        server.wait_for(&issued).await;
        assert_eq!(server.out().matches(&issued).count(), 1);

        let app = client(place, "hunter2");
        let line = outcome(&Handler::start(&app).await, "x").await;
        assert_failed(&line, "parked", "auth");
        let error = &errors(&app).await[0];
        assert_has(error, "401 Unauthorized invalid_client");
        assert_lacks(error, "hunter2");
    }
}
