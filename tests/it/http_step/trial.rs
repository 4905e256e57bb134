//! Tests `requeue try`.

use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::common::{Api, App, assert_has, assert_lacks, example};

/// Returns an app that has no Storage connection.
fn app(options: Value) -> App {
    let mut app = App::new(options);
    app.settings.remove("AzureWebJobsStorage");
    app
}

#[tokio::test]
async fn it_prints_the_request_and_sends_nothing() {
    let (api, tokens) = (Api::healthy().await, Api::healthy().await);
    let client = json!({"tokenUrl": tokens.url, "clientId": "shop", "clientSecret": "%SECRET%"});
    let app = app(json!({"idFrom": "/id", "http": {
        "url": "%TARGET_URL%/{/id}?code=%SECRET%",
        "method": "PUT",
        "headers": {"X-Tenant": "{/$properties/tenant}"},
        "bodyFrom": "/data",
        "auth": {"oauth2": client},
    }}));
    let app = app.calling(&api).with("SECRET", "hunter2");
    let payload = r#"{"id": "a/b", "data": {"cents": 1999}}"#;
    let ran = app
        .run(&["try", payload, "--property", "tenant=fjord"])
        .await;
    assert_has(&ran.err, "nothing was sent");
    let expected = format!(
        "PUT {}/a%2Fb?code=<secret>\n\
         authorization: Bearer <secret>\n\
         x-tenant: fjord\n\
         content-type: application/json\n\
         idempotency-key: a/b\n\
         requeue-attempt: 1\n\
         user-agent: requeue/{}\n\n\
         {{\"cents\": 1999}}\n\n",
        api.url,
        env!("CARGO_PKG_VERSION")
    );
    assert_eq!(ran.ok(), expected);
    assert_eq!((api.count(), tokens.count()), (0, 0));
}

#[tokio::test]
async fn send_runs_the_step_once_and_prints_the_decision() {
    let api = Api::new(|call| {
        let status: StatusCode = call.text().parse().unwrap();
        (status, [("retry-after", "90")], "the \u{1b}[2Janswer")
    })
    .await;
    let app = app(json!({"stateTable": "requeue", "resultQueue": "results"})).calling(&api);
    app.set("requeue.defaults.retry.jitter", 0.5);
    for (status, code, decision) in [
        ("201", 0, "The message would be done.\n"),
        (
            "503",
            1,
            "The message would be retried after 1m30s.\nKind   http_503\n",
        ),
        (
            "400",
            1,
            "The message would be parked, with the reason permanent.\nKind   http_400\n",
        ),
    ] {
        let ran = app.run(&["try", "--send", status]).await;
        assert_eq!(ran.code, code, "{}", ran.err);
        assert_has(&ran.out, &format!("\n\n{status} "));
        assert_has(&ran.out, "answer\n");
        assert_has(&ran.out, decision);
        assert_lacks(&ran.out, "\u{1b}");
    }
    assert_eq!(api.count(), 3);
}

#[tokio::test]
async fn it_reads_a_file_or_standard_input_byte_for_byte() {
    let (api, bytes) = (Api::healthy().await, b"\xFF\xFEa\r\n");
    let app = app(json!({})).calling(&api);
    app.write("payload", bytes);
    app.run(&["try", "--send", "--file", "payload"]).await.ok();
    app.pipe(&["try", "--send"], bytes).await.ok();
    let bodies: Vec<_> = api.calls().into_iter().map(|call| call.body).collect();
    assert_eq!(bodies, [&bytes[..]; 2]);
}

#[tokio::test]
async fn it_explains_a_payload_that_would_be_parked_unsent() {
    let app = app(json!({"http": {"url": "%TARGET_URL%{/id}"}}));
    let printed = app.run(&["try", "{}"]).await.failed();
    assert_has(
        printed,
        "Kind   invalid_payload\nError  the value at /id is missing",
    );
}

#[tokio::test]
async fn it_notes_a_missing_id_and_a_forgotten_flag() {
    let app = app(json!({"idFrom": "/id"}));
    app.write("order.json", r#"{"id": 17}"#);
    let forgotten = app.run(&["try", "order.json"]).await.err;
    assert_has(&forgotten, "add --file");
    assert_has(&forgotten, "idFrom finds no usable value at /id");
    let right = app.run(&["try", "--file", "order.json"]).await.err;
    assert_eq!(right, "note: nothing was sent; add --send to send it\n");
}

#[tokio::test]
async fn it_shows_ordinary_text_from_host_json() {
    let app = app(json!({"http": {
        "url": "https://a.example/GetCustomerOrders?api-version=2024-10-01-preview&customerAccessToken=abc",
        "headers": {"Accept": "application/vnd.github+json"},
    }}));
    assert_has(
        app.run(&["try", "x"]).await.ok(),
        "/GetCustomerOrders?api-version=2024-10-01-preview&customerAccessToken=<secret>\n\
         accept: application/vnd.github+json\n",
    );
}

#[tokio::test]
async fn a_rust_step_runs_only_with_send() {
    let app = app(json!({"timeout": "1s"})).running(example("test-steps"));
    assert_has(app.run(&["try", "x"]).await.failed(), "add --send");
    for (payload, code, expected) in [
        ("log", 0, "The message would be done."),
        ("snooze once", 0, "The message would be snoozed for 10s."),
        ("json", 1, "with the reason permanent.\nKind   invalid_json"),
        ("panic", 1, "retried after 1s.\nKind   panic"),
        ("hang", 1, "retried after 1s.\nKind   timeout"),
        ("question mark", 1, "/api/charge?code=<secret>"),
    ] {
        let ran = app.run(&["try", "--send", payload]).await;
        assert_eq!(ran.code, code, "{}", ran.err);
        assert_has(&ran.out, expected);
        assert_lacks(ran.out + &ran.err, "hunter2");
    }
}
