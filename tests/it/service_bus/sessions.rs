//! Tests that a session keeps its order, with the invocation that the real host has sent for one.

use std::sync::Arc;

use axum::http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use crate::common::{Api, App, Call, Handler, Host, Proxy, assert_has, base64, captures};

fn app() -> App {
    let app =
        super::app(json!({"stateTable": "requeue", "timeout": "3s", "perKey": {"ordered": true}}));
    app.trigger("Orders", "isSessionsEnabled", true);
    app
}

/// Delivers the recorded message of the session `customer-4`, with its own number as its body.
async fn deliver(handler: &Handler, number: u32, delivery_count: u32) -> (u16, String) {
    let (status, response) = handler
        .post("/Orders", invocation(number, delivery_count))
        .await;
    (status, response["Logs"].to_string())
}

fn invocation(number: u32, delivery_count: u32) -> String {
    let is_session = |it: &Value| it["name"] == "session" && it["dataType"] == "binary";
    let capture = captures("service-bus")
        .into_iter()
        .find(is_session)
        .unwrap();
    let mut body: Value = serde_json::from_str(capture["body"].as_str().unwrap()).unwrap();
    body["Data"]["message"] = base64(number.to_string()).into();
    body["Metadata"]["SequenceNumber"] = number.to_string().into();
    body["Metadata"]["DeliveryCount"] = delivery_count.to_string().into();
    body.to_string()
}

async fn bodies(api: &Api, count: usize) -> String {
    api.wait_for(count).await.iter().map(Call::text).collect()
}

#[tokio::test]
async fn a_session_keeps_its_order_through_a_retry() {
    let api = Api::new(|call| match (call.text().as_str(), call.attempt) {
        ("2", 1 | 2) => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::OK,
    })
    .await;
    let app = app().calling(&api);
    let host = Host::start(&app).await;
    assert_has(
        deliver(&host.handler, 1, 1).await.1,
        "attempt=1 key=customer-4 ",
    );
    for number in 2..=5 {
        assert_eq!(deliver(&host.handler, number, 1).await.0, 200);
    }
    assert_eq!(bodies(&api, 7).await, "1222345");
}

#[tokio::test]
async fn a_message_that_is_killed_in_its_step_keeps_its_place_and_runs_once_more() {
    let answer = Arc::new(Semaphore::new(0));
    let permits = Arc::clone(&answer);
    let api = Api::slow(move |_| {
        let permits = Arc::clone(&permits);
        async move { permits.acquire().await.map(|_| StatusCode::OK).unwrap() }
    })
    .await;
    let app = app().calling(&api);
    let mut host = Host::start(&app).await;
    let first = crate::common::client()
        .post(host.handler.url("/Orders"))
        .body(invocation(1, 1));
    let kill = async {
        api.wait_for(1).await;
        host.handler.restart(&app).await;
    };
    assert!(tokio::join!(first.send(), kill).0.is_err());
    answer.add_permits(1);
    for (number, delivery_count) in [(1, 2), (2, 1)] {
        assert_has(
            deliver(&host.handler, number, delivery_count).await.1,
            "kind=in_order",
        );
    }
    assert_eq!(bodies(&api, 3).await, "112");
    assert_eq!(api.calls()[1].attempt, 2);
}

#[tokio::test]
async fn a_message_that_cannot_be_recorded_stays_in_its_session() {
    let (api, proxy) = (Api::healthy().await, Proxy::new().await);
    proxy.forbid("/requeue");
    let app = app().calling(&api).through(&proxy);
    let handler = Handler::start(&app).await;
    assert_eq!(deliver(&handler, 1, 1).await.0, 500);
    assert_eq!((api.count(), app.queue.count().await), (0, 0));
}
