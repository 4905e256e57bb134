//! Tests `doneStatuses` and `doneWhen`.

use axum::body::Body;
use axum::http::StatusCode;
use futures::stream;
use serde_json::json;

use super::{app, assert_done, assert_failed, errors, outcome};
use crate::common::{Api, Call, Handler, assert_has};

#[tokio::test]
async fn a_listed_status_is_done_and_its_body_is_the_output() {
    let api = Api::new(|call| (call.text().parse::<StatusCode>().unwrap(), "exists")).await;
    let app = app(json!({"doneStatuses": [404, 409], "doneWhen": {"/ok": true}})).calling(&api);
    let results = app.results();
    let handler = Handler::start(&app).await;
    assert_done(&outcome(&handler, "409").await);
    assert_eq!(results.peek_json().await[0]["output"], "exists");
    assert_done(&outcome(&handler, "404").await);
    assert_failed(&outcome(&handler, "410").await, "parked", "http_410");
}

#[tokio::test]
async fn a_listed_status_that_asks_for_a_retry_gets_one() {
    let status = |call: &Call| call.text().parse::<StatusCode>().unwrap();
    let api = Api::new(move |call| (status(call), [("retry-after", "90")])).await;
    let app = app(json!({"doneStatuses": [302, 409, 423]})).calling(&api);
    let handler = Handler::start(&app).await;
    for status in ["302", "409", "423"] {
        let line = outcome(&handler, status).await;
        assert_failed(&line, "retry", &format!("http_{status}"));
        assert_has(line, "delay=1m30s");
    }
}

#[tokio::test]
async fn a_listed_409_is_also_done_after_an_interrupted_attempt() {
    let api = Api::new(|_| StatusCode::CONFLICT).await;
    let app = app(json!({"doneStatuses": [409]})).calling(&api);
    let (_, line) = Handler::start(&app).await.deliver("m", 2, "x").await;
    assert_done(&line);
}

#[tokio::test]
async fn null_does_not_match_an_error_of_another_shape() {
    let api = Api::new(Call::text).await;
    let app = app(json!({"doneWhen": {"/error/code": null}})).calling(&api);
    let handler = Handler::start(&app).await;
    for body in ["{}", r#"{"error": null}"#, r#"{"error": {}}"#] {
        assert_done(&outcome(&handler, body).await);
    }
    for body in [
        r#"{"error": "boom"}"#,
        r#"[{"error": {"code": 1}}]"#,
        "false",
    ] {
        assert_failed(&outcome(&handler, body).await, "retry", "rejected");
    }
}

#[tokio::test]
async fn a_success_is_done_only_if_every_condition_holds() {
    let api = Api::new(Call::text).await;
    let conditions = json!({"/ok": true, "/items/0/code": 0, "/state": "paid", "/error": null});
    let app = app(json!({"doneWhen": conditions})).calling(&api);
    let handler = Handler::start(&app).await;
    let good = r#"{"ok": true, "items": [{"code": 0}], "state": "paid"}"#;
    let padded = |size| good.replace('}', &format!("{}}}", " ".repeat(size)));
    for body in [
        good.to_owned(),
        good.replace('0', "0.0").replace("paid", r"p\u0061id"),
        good.replace("\"ok\"", "\"error\": null, \"ok\""),
        padded(100_000),
    ] {
        assert_done(&outcome(&handler, &body).await);
    }
    for body in [
        good.replace("true", "false"),
        good.replace("true", "\"true\""),
        good.replace('0', "\"0\""),
        good.replace("paid", "Paid"),
        good.replace("\"ok\"", "\"error\": {}, \"ok\""),
        "[".repeat(20_000) + &"]".repeat(20_000),
        "<html>Sign in</html>".to_owned(),
        String::new(),
    ] {
        assert_failed(&outcome(&handler, &body).await, "retry", "rejected");
    }
}

#[tokio::test]
async fn a_rejection_says_which_condition_failed() {
    let api = Api::new(|_| r#"{"ok": false, "error": "channel_not_found"}"#).await;
    let app = app(json!({"doneWhen": {"/ok": true}})).calling(&api);
    app.set("requeue.defaults.retry.maxAttempts", 1);
    outcome(&Handler::start(&app).await, "x").await;
    let error = &errors(&app).await[0];
    assert_has(error, "doneWhen needs true at /ok");
    assert_has(error, "channel_not_found");
}

#[tokio::test]
async fn a_body_that_breaks_off_or_never_ends_is_not_done() {
    let api = Api::new(|call| {
        let chunk = |text: String| Ok::<_, std::io::Error>(text);
        let start = [chunk(r#"{"ok": true}"#.to_owned())];
        if call.text() == "endless" {
            let spaces = std::iter::repeat_with(move || chunk(" ".repeat(1 << 16)));
            Body::from_stream(stream::iter(start.into_iter().chain(spaces)))
        } else {
            let error = Err(std::io::ErrorKind::BrokenPipe.into());
            Body::from_stream(stream::iter(start.into_iter().chain([error])))
        }
    })
    .await;
    let app = app(json!({"doneWhen": {"/ok": true}})).calling(&api);
    let handler = Handler::start(&app).await;
    assert_failed(&outcome(&handler, "broken").await, "retry", "connect");
    assert_failed(&outcome(&handler, "endless").await, "parked", "rejected");
}
