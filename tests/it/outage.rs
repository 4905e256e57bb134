//! Tests the circuit breaker and `maxConcurrency`.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use serde_json::json;
use tokio::sync::Semaphore;

use crate::common::{Api, App, Handler, Host, assert_has};

#[tokio::test]
async fn the_breaker_spares_the_api_and_the_attempts() {
    let first_call = Arc::new(OnceLock::new());
    let is_down = move |at: Instant| {
        at.saturating_duration_since(*first_call.get_or_init(|| at)) < Duration::from_secs(12)
    };
    let is_down_at = is_down.clone();
    let api = Api::new(move |call| {
        if is_down_at(call.at) {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::OK
        }
    })
    .await;
    let retry = json!({"maxAttempts": 2, "firstDelay": "1s", "maxDelay": "4s", "jitter": 0.2});
    let app = App::new(
        json!({"retry": retry, "maxConcurrency": 4, "breaker": {"failures": 5, "openFor": "3s"}}),
    )
    .calling(&api);
    for order in 0..200 {
        app.queue.put(format!("order {order}")).await;
    }
    let mut host = Host::start(&app).await;
    app.drained().await;

    let (rejected, accepted): (Vec<_>, Vec<_>) =
        api.calls().into_iter().partition(|call| is_down(call.at));
    let delivered = accepted
        .iter()
        .map(crate::common::Call::text)
        .collect::<HashSet<_>>()
        .len();
    println!(
        "{} calls while the API was down, {delivered} delivered",
        rejected.len()
    );
    assert!(rejected.len() <= 20 && delivered >= 195);
    assert_eq!(delivered + app.poison.count().await, 200);
    host.handler
        .process
        .wait_for("breaker opened function=ProcessQueue for=1s")
        .await;
    host.handler
        .process
        .wait_for("breaker closed function=ProcessQueue")
        .await;
}

#[tokio::test]
async fn a_message_waits_for_a_slot_only_while_the_function_timeout_allows() {
    let gate = Arc::new(Semaphore::new(0));
    let api_gate = Arc::clone(&gate);
    let api = Api::slow(move |_| {
        let api_gate = Arc::clone(&api_gate);
        async move { drop(api_gate.acquire().await) }
    })
    .await;
    let app = App::new(json!({"maxConcurrency": 2, "timeout": "60s"})).calling(&api);
    // After 60 s for the step and 25 s for Storage, 2 s remain to wait for a slot.
    app.set("functionTimeout", "00:01:27");
    let handler = Handler::start(&app).await;
    let others = async {
        api.wait_for(2).await;
        let (_, late) = handler.deliver("late", 1, "x").await;
        assert_has(
            late,
            "returned function=ProcessQueue id=late attempt=1 kind=max_concurrency delay=1s",
        );
        assert_eq!(api.count(), 2);
        let release = async {
            gate.add_permits(1);
        };
        let (response, ()) = tokio::join!(handler.deliver("patient", 1, "x"), release);
        response
    };
    let responses = tokio::join!(
        handler.deliver("a", 1, "x"),
        handler.deliver("b", 1, "x"),
        others
    );
    assert!(
        [responses.0, responses.1, responses.2]
            .iter()
            .all(|(_, line)| line.starts_with("done"))
    );
}
