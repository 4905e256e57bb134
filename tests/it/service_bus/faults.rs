//! Tests Service Bus triggers through outages of the API and of Storage, and through kills.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{add_dead_letters, app, invoke};
use crate::common::{
    Api, App, BusMessage, Entity, Handler, Host, Proxy, Verdict, assert_has, until,
};

const MESSAGES: usize = 100;

#[tokio::test]
async fn a_hundred_messages_ride_out_an_outage() {
    ride_out_an_outage("string", json!({"retry": {"factor": 1}}), 0).await;
}

#[tokio::test]
async fn a_hundred_messages_ride_out_an_outage_in_the_state_table() {
    let options =
        json!({"stateTable": "requeue", "breaker": {"openFor": "2s"}, "rampUp": {"from": "50/s"}});
    ride_out_an_outage("binary", options, 0).await;
}

#[tokio::test]
async fn a_hundred_messages_ride_out_an_outage_with_kills() {
    let options = json!({"retry": {"factor": 1, "maxAttempts": 1000}});
    ride_out_an_outage("binary", options, 10).await;
}

/// Sends the messages in ten waves, so that each of the `kills` interrupts first attempts.
async fn ride_out_an_outage(data_type: &str, mut options: Value, kills: usize) {
    let is_up = Arc::new(AtomicBool::new(false));
    let delivered = Arc::<Mutex<BTreeSet<String>>>::default();
    let (api_is_up, api_delivered) = (Arc::clone(&is_up), Arc::clone(&delivered));
    // While this is locked, the API does not respond.
    let gate = Arc::<tokio::sync::RwLock<()>>::default();
    let api_gate = Arc::clone(&gate);
    let api = Api::slow(move |call| {
        let (gate, is_up) = (Arc::clone(&api_gate), api_is_up.load(Ordering::SeqCst));
        if is_up {
            api_delivered.lock().insert(call.text());
        }
        async move {
            drop(gate.read().await);
            if is_up {
                StatusCode::OK
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            }
        }
    })
    .await;
    options["http"]["propertyHeaders"] =
        json!({"X-Order": "order", "X-Note": "note", "X-Id": "sys.MessageId"});
    let app = app(options).calling(&api);
    app.trigger("Orders", "dataType", data_type);
    app.set("extensions.queues.visibilityTimeout", "00:00:01");
    app.set("extensions.queues.maxDequeueCount", 50);
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);

    // Every tenth message has properties that need a blob.
    let note = |order: usize| "n".repeat(if order.is_multiple_of(10) { 5000 } else { 5 });
    for wave in 0..10 {
        let stalled = gate.write().await;
        for order in wave * 10..(wave + 1) * 10 {
            let properties = json!({"order": order, "note": note(order)});
            orders.send(
                order.to_string(),
                json!({"messageId": "reused", "applicationProperties": properties}),
            );
        }
        if wave < kills {
            until("the wave has reached the API", async || {
                api.message_count() > wave * 10 + wave
            })
            .await;
            host.handler.restart(&app).await;
        }
        drop(stalled);
        orders.drained().await;
    }
    is_up.store(true, Ordering::SeqCst);
    until("all are delivered", async || {
        delivered.lock().len() == MESSAGES
    })
    .await;
    app.drained().await;

    let mut ids = BTreeMap::new();
    for call in api.calls() {
        let order: usize = call.text().parse().unwrap();
        let headers =
            ["x-order", "x-note", "x-id"].map(|name| call.headers[name].to_str().unwrap());
        assert_eq!(headers, [&order.to_string(), &note(order), "reused"]);
        assert_eq!(*ids.entry(order).or_insert(call.id.clone()), call.id);
    }
    assert_eq!((api.message_count(), orders.dead_lettered()), (MESSAGES, 0));
    let parked = app.parked().await;
    assert!(parked.is_empty(), "{parked:?}");
    if kills == 0 {
        assert_eq!((orders.abandoned(), app.queue.blobs().await), (0, 0));
    } else {
        assert!(orders.abandoned() >= kills as u64);
    }
    println!(
        "{kills} kills, {} calls, {} abandoned",
        api.count(),
        orders.abandoned()
    );
}

#[tokio::test]
async fn without_storage_a_success_is_completed_and_a_failure_stays_with_service_bus() {
    let api = Api::new(|call| match (call.text().as_str(), call.attempt) {
        ("fails once", 1) => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::OK,
    })
    .await;
    let proxy = Proxy::new().await;
    // A missing role fails at once, unlike an outage, which requeue retries for several seconds.
    proxy.always(Verdict::RejectAs(403, "AuthorizationPermissionMismatch"));
    let app = app(json!({"stateTable": "requeue", "breaker": {}}));
    let app = app.calling(&api).through(&proxy);
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    orders.send("succeeds", json!({}));
    orders.drained().await;

    let start = Instant::now();
    orders.send("fails once", json!({}));
    until("it is abandoned twice", async || orders.abandoned() >= 2).await;
    assert!(start.elapsed().as_secs() >= 20);
    assert_eq!(api.count(), 2);
    assert_has(host.log(), "failed function=ProcessQueue");

    proxy.always(Verdict::Pass);
    let calls = api.wait_for(3).await;
    orders.drained().await;
    assert_eq!((&calls[2].id, calls[2].attempt), (&calls[1].id, 2));
    assert_eq!(orders.dead_lettered(), 0);
}

#[tokio::test]
async fn what_a_long_storage_outage_dead_letters_is_parked_and_replayed_under_its_id() {
    let api = Api::new(|call| match call.headers.get("x-reason") {
        None => StatusCode::SERVICE_UNAVAILABLE,
        Some(_) => StatusCode::OK,
    })
    .await;
    let proxy = Proxy::new().await;
    proxy.always(Verdict::Reject(403));
    let options =
        json!({"timeout": "1900ms", "http": {"propertyHeaders": {"X-Reason": "DeadLetterReason"}}});
    let app = app(options).calling(&api).through(&proxy);
    add_dead_letters(&app);
    // This also shortens the time that a failed invocation takes.
    app.set("functionTimeout", "00:00:02");
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    host.listen(&app, "DeadLetters", &orders);
    orders.send("order 17", json!({"messageId": "order-17"}));
    until("parking has failed too", async || orders.abandoned() > 10).await;
    assert_eq!((orders.dead_lettered(), api.count()), (1, 1));

    proxy.always(Verdict::Pass);
    orders.drained().await;
    assert_eq!(
        app.poison(&["groups"]).await["groups"],
        json!([{"reason": "dead_letter", "kind": "MaxDeliveryCountExceeded", "count": 1}])
    );
    app.poison(&["replay", "--reason", "dead_letter"]).await;
    let calls = api.wait_for(2).await;
    app.drained().await;
    assert_eq!(
        (&calls[1].id, calls[1].text().as_str()),
        (&calls[0].id, "order 17")
    );
    assert_eq!(app.poison.count().await, 0);
}

/// Returns an app whose result queue rejects every call.
async fn without_results(api: &Api) -> App {
    let proxy = Proxy::new().await;
    proxy.set_rule(|call| {
        if call.contains("-results") {
            Verdict::Reject(403)
        } else {
            Verdict::Pass
        }
    });
    let app = app(json!({"timeout": "1900ms"}))
        .calling(api)
        .through(&proxy);
    app.set("functionTimeout", "00:00:02");
    app.results();
    app
}

#[tokio::test]
async fn a_success_whose_result_cannot_be_sent_stays_with_service_bus() {
    let api = Api::healthy().await;
    let app = without_results(&api).await;
    let handler = Handler::start(&app).await;
    let (status, _) = invoke(&handler, &BusMessage::new("a", json!({}))).await;
    assert_eq!((status, api.count()), (500, 1));
}

#[tokio::test]
async fn a_dead_letter_whose_result_cannot_be_sent_is_parked_once() {
    let app = without_results(&Api::healthy().await).await;
    add_dead_letters(&app);
    let mut handler = Handler::start(&app).await;
    let properties = json!({"DeadLetterReason": "POST https://a.example/x?code=hunter2"});
    let message = BusMessage::new("a", json!({"applicationProperties": properties}));
    let (status, _) = handler
        .post("/DeadLetters", message.invocation(true).to_string())
        .await;
    assert_eq!((status, app.poison.count().await), (200, 1));
    handler
        .process
        .wait_for("requeue: result failed function=ProcessQueue")
        .await;
    let line = handler.process.wait_for("requeue: parked").await;
    assert_has(
        line,
        r#"kind="POST https://a.example/x?code=<secret>" reason=dead_letter"#,
    );
}

#[tokio::test]
async fn a_dead_letter_queue_does_not_spin_when_locks_are_not_renewed() {
    let proxy = Proxy::new().await;
    proxy.always(Verdict::Reject(403));
    let app = App::new(json!({"timeout": "1s"})).through(&proxy);
    add_dead_letters(&app);
    app.set("functionTimeout", "00:00:02");
    app.set(
        "extensions.serviceBus.maxAutoLockRenewalDuration",
        "00:00:00",
    );
    let handler = Handler::start(&app).await;
    let (start, body) = (
        Instant::now(),
        BusMessage::new("a", json!({})).invocation(true),
    );
    assert_eq!(handler.post("/DeadLetters", body.to_string()).await.0, 500);
    assert!(start.elapsed().as_secs() >= 1);
}
