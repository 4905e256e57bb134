//! Tests how a 409 from an API with idempotency keys goes together with the breaker.

use std::collections::HashMap;
use std::sync::Arc;

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::common::{Api, App, Host, until};

/// Responds with the status that `respond` gives for a payload and the number of its earlier calls.
/// If there is none, it never responds.
async fn api(respond: fn(&str, usize) -> Option<u16>) -> Api {
    let counts = Arc::<Mutex<HashMap<String, usize>>>::default();
    Api::slow(move |call| {
        let mut counts = counts.lock();
        let count = counts.entry(call.text()).or_default();
        let status = respond(&call.text(), *count);
        *count += 1;
        async move {
            match status {
                Some(status) => StatusCode::from_u16(status).unwrap(),
                None => std::future::pending().await,
            }
        }
    })
    .await
}

fn with_and_without_a_table(options: &Value) -> [Value; 2] {
    let mut shared = options.clone();
    shared["stateTable"] = "requeue".into();
    [shared, options.clone()]
}

#[tokio::test]
async fn a_409_after_a_probe_that_timed_out_is_retried() {
    let options = json!({"timeout": "2s", "breaker": {"failures": 1, "openFor": "1s"}});
    for options in with_and_without_a_table(&options) {
        let api = api(|payload, calls| match (payload, calls) {
            ("opens it", 0) => Some(503),
            ("order", 0) => None,
            ("order", 1) => Some(409),
            _ => Some(200),
        })
        .await;
        let app = App::new(options).calling(&api);
        let host = Host::start(&app).await;
        // Its retry must not become the probe.
        let opener = json!({"$requeue": {"v": 1, "id": "a", "attempt": 20}, "payload": "opens it"});
        app.queue.put(opener.to_string()).await;
        host.wait_for("breaker opened").await;
        let id = app.queue.put("order").await;
        host.wait_for(&format!("done function=ProcessQueue id={id} attempt=2"))
            .await;
        assert_eq!(api.count(), 4);
    }
}

#[tokio::test]
async fn messages_that_always_get_409_are_parked_and_stop_no_others() {
    let options = json!({
        "retry": {"maxAttempts": 4, "factor": 1},
        "breaker": {"failures": 5, "openFor": "1s"},
    });
    for options in with_and_without_a_table(&options) {
        let api = api(|payload, calls| match (payload, calls) {
            ("healthy", _) => Some(200),
            (_, 0) => Some(502),
            _ => Some(409),
        })
        .await;
        let app = App::new(options).calling(&api);
        for n in 0..5 {
            app.queue.put(format!("order {n}")).await;
        }
        let host = Host::start(&app).await;
        until("all five are parked", async || {
            app.poison.count().await == 5
        })
        .await;
        for message in app.parked().await {
            let facts = [&message["reason"], &message["kind"], &message["attempts"]];
            assert_eq!(facts, [&json!("exhausted"), &json!("http_409"), &json!(4)]);
        }
        let id = app.queue.put("healthy").await;
        host.wait_for(&format!("done function=ProcessQueue id={id}"))
            .await;
        assert_eq!(host.log().matches("breaker opened").count(), 1);
        assert_ne!(app.status().await["state"], "breakerOpen");
    }
}
