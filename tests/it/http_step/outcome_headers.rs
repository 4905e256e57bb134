//! Tests `outcomeHeaders`.

use axum::http::{HeaderMap, StatusCode};
use serde_json::json;

use super::{app, assert_done, assert_failed, errors, outcome};
use crate::common::{Api, App, Call, Handler, Host, assert_has, base64};

/// Responds with the payload, which is a status and then headers, with `;` between them.
fn as_told(call: &Call) -> (StatusCode, HeaderMap, &'static str) {
    let text = call.text();
    let mut parts = text.split(';');
    let status = parts.next().unwrap().parse().unwrap();
    let fields = parts.map(|it| it.split_once('=').unwrap());
    let headers = fields.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
    (status, headers.collect(), "карта отклонена")
}

#[tokio::test]
async fn the_header_decides_with_any_status() {
    let api = Api::new(as_told).await;
    let app = app(json!({"outcomeHeaders": true, "doneStatuses": [409]})).calling(&api);
    let handler = Handler::start(&app).await;
    for status in [200, 401, 404, 409, 503] {
        let park = format!("{status};requeue-outcome=Park;requeue-kind=no%5Ffunds");
        assert_failed(&outcome(&handler, &park).await, "parked", "no_funds");
        let line = outcome(
            &handler,
            &format!("{status};requeue-outcome=retry;retry-after=90"),
        )
        .await;
        assert_failed(&line, "retry", "error");
        assert_has(line, "delay=1m30s");
    }
    assert_eq!(errors(&app).await, ["карта отклонена"; 5]);
    assert_done(&outcome(&handler, "409").await);
    assert_failed(&outcome(&handler, "422").await, "parked", "http_422");
    assert_failed(&outcome(&handler, "404").await, "returned", "http_404");
}

#[tokio::test]
async fn without_the_key_the_headers_mean_nothing() {
    let api = Api::new(as_told).await;
    let app = app(json!({})).calling(&api);
    let handler = Handler::start(&app).await;
    assert_done(&outcome(&handler, "200;requeue-outcome=park").await);
    assert_failed(
        &outcome(&handler, "404;requeue-outcome=retry").await,
        "parked",
        "http_404",
    );
}

#[tokio::test]
async fn a_checkpoint_comes_back_in_the_same_attempt() {
    let checkpoint = base64(r#"{"next": "Zoë", "row": 18446744073709551617}"#);
    let api = Api::new(|call| match call.headers.get("requeue-checkpoint") {
        None => as_told(call),
        Some(_) => (StatusCode::OK, HeaderMap::new(), ""),
    })
    .await;
    let app = app(json!({"outcomeHeaders": true})).calling(&api);
    let snooze =
        format!("202;requeue-outcome=snooze;retry-after=1;requeue-checkpoint={checkpoint}");
    app.queue.put(snooze).await;
    let _host = Host::start(&app).await;
    let second = &api.wait_for(2).await[1];
    assert!(second.attempt == 1 && second.headers["requeue-checkpoint"] == checkpoint);
}

#[tokio::test]
async fn a_url_from_the_message_cannot_choose_the_outcome() {
    let app = App::new(json!({"http": {"urlFrom": "/url", "outcomeHeaders": true}}));
    let report = app.run(&["check", "--offline"]).await.failed();
    assert_has(report, "urlFrom cannot have outcomeHeaders");
}
