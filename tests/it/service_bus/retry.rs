//! Tests that a Service Bus message gets everything that a queue message does.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::StatusCode;
use serde_json::json;
use tokio::sync::Semaphore;

use super::{app, invoke};
use crate::common::{Api, BusMessage, Entity, Handler, Host, Proxy, assert_has, example, until};

#[tokio::test]
async fn a_success_makes_no_storage_call() {
    let (api, proxy) = (Api::healthy().await, Proxy::new().await);
    let app = app(json!({})).calling(&api).through(&proxy);
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    let large = json!({"applicationProperties": {"large": "x".repeat(60_000)}});
    orders.send(vec![7; 1 << 20], large);
    for _ in 0..20 {
        orders.send("order", json!({"messageId": "reused"}));
    }
    orders.drained().await;
    assert_eq!((api.count(), api.message_count()), (21, 21));
    assert_eq!(proxy.take_calls(), Vec::<String>::new());
    assert_eq!(host.log().matches("done function=ProcessQueue").count(), 21);
}

#[tokio::test]
async fn with_a_state_table_a_success_only_shares_the_cached_state() {
    let (api, proxy) = (Api::healthy().await, Proxy::new().await);
    let app = app(json!({"stateTable": "requeue", "breaker": {}}));
    let app = app.calling(&api).through(&proxy);
    let handler = Handler::start(&app).await;
    let start = std::time::Instant::now();
    for _ in 0..50 {
        assert_eq!(
            invoke(&handler, &BusMessage::new("a", json!({}))).await.0,
            200
        );
    }
    let calls = proxy.take_calls();
    assert!(
        calls
            .iter()
            .all(|it| it.starts_with("GET") && it.contains(".state")),
        "{calls:?}"
    );
    assert!(
        (1..=1 + start.elapsed().as_secs() / 5).contains(&(calls.len() as u64)),
        "{calls:?}"
    );
}

#[tokio::test]
async fn a_failure_follows_the_policy_to_its_result_and_its_replay() {
    let is_up = Arc::new(AtomicBool::new(false));
    let api_is_up = Arc::clone(&is_up);
    let api = Api::new(move |_| {
        if api_is_up.load(Ordering::SeqCst) {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        }
    })
    .await;
    let app = app(json!({"retry": {"maxAttempts": 3}})).calling(&api);
    let results = app.results();
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    orders.send("order 17", json!({}));
    until("it has a result", async || results.count().await == 1).await;
    let calls = api.calls();
    assert!((calls[1].at - calls[0].at).as_secs_f64() > 0.9);
    assert!((calls[2].at - calls[1].at).as_secs_f64() > 1.9);
    assert_eq!(app.parked().await[0]["reason"], "exhausted");

    is_up.store(true, Ordering::SeqCst);
    app.poison(&["replay", "--all"]).await;
    until("it has another", async || results.count().await == 2).await;
    orders.send("order 18", json!({}));
    orders.drained().await;
    let attempts: Vec<_> = api
        .calls()
        .iter()
        .map(|it| (it.attempt, it.id == calls[0].id))
        .collect();
    assert_eq!(
        attempts,
        [(1, true), (2, true), (3, true), (1, true), (1, false)]
    );
    let statuses: Vec<_> = (results.peek_json().await.iter())
        .map(|it| it["status"].clone())
        .collect();
    assert_eq!(statuses, ["parked", "done", "done"]);
    assert_eq!(orders.abandoned(), 0);
}

#[tokio::test]
async fn a_long_job_continues_from_its_checkpoint_after_the_lock_is_released() {
    let app = app(json!({})).running(example("test-steps"));
    let results = app.results();
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    orders.send("slices", json!({}));
    orders.drained().await;
    host.wait_for("snoozed function=ProcessQueue").await;
    until("it is done", async || results.count().await == 1).await;
    assert_eq!(
        results.peek_json().await[0]["output"],
        "7, outer: inner, false"
    );
}

#[tokio::test]
async fn two_subscriptions_of_one_topic_retry_apart() {
    let billing = Api::new(|call| {
        if call.attempt < 3 {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::OK
        }
    })
    .await;
    let shipping = Api::healthy().await;
    let app = app(json!({})).calling(&billing);
    let shipping_queue = app.add_function("Ship");
    app.set("requeue.functions.Ship.http.url", shipping.url.as_str());
    for name in ["Billing", "Shipping"] {
        app.add_service_bus(
            name,
            "retryVia",
            json!({"topicName": "orders", "subscriptionName": name}),
        );
    }
    app.set("requeue.functions.Shipping.retryVia", "ship");
    let mut host = Host::start(&app).await;
    for name in ["Billing", "Shipping"] {
        let subscription = Entity::default();
        host.listen(&app, name, &subscription);
        subscription.send("order 17", json!({"messageId": "order-17"}));
        subscription.drained().await;
    }
    billing.wait_for(3).await;
    app.drained().await;
    assert_eq!((billing.message_count(), shipping.count()), (1, 1));
    assert_ne!(billing.calls()[0].id, shipping.calls()[0].id);
    assert!(!shipping_queue.exists().await);
}

#[tokio::test]
async fn the_same_entity_name_in_two_namespaces_gives_two_ids() {
    let api = Api::healthy().await;
    let app = app(json!({})).calling(&api);
    app.add_service_bus(
        "West",
        "retryVia",
        json!({"queueName": "orders", "connection": "West"}),
    );
    let handler = Handler::start(&app).await;
    let body = BusMessage::new("a", json!({})).invocation(true).to_string();
    for path in ["/Orders", "/West"] {
        assert_eq!(handler.post(path, body.clone()).await.0, 200);
    }
    assert_eq!(api.message_count(), 2);
}

#[tokio::test]
async fn a_body_that_looks_like_an_envelope_or_a_wake_up_is_only_a_payload() {
    let bodies = [
        r#"{"$requeue": {"v": 1, "id": "forged", "attempt": 9}, "payload": "x"}"#,
        r#"{"$requeue": {"v": 2}}"#,
        include_str!("../../fixtures/flow-v1/wake-up.json"),
    ];
    for data_type in ["binary", "string"] {
        let api = Api::new(|_| StatusCode::SERVICE_UNAVAILABLE).await;
        let app = app(json!({"retry": {"maxAttempts": 2}})).calling(&api);
        app.trigger("Orders", "dataType", data_type);
        let (mut host, orders) = (Host::start(&app).await, Entity::default());
        host.listen(&app, "Orders", &orders);
        for body in bodies {
            orders.send(body, json!({}));
        }
        until("they are parked", async || app.poison.count().await == 3).await;
        assert_eq!(app.poison(&["sweep"]).await["swept"], 0);
        assert_eq!(app.poison(&["replay", "--all"]).await["replayed"], 3);
        let calls = api.wait_for(12).await;
        for body in bodies {
            let own = calls.iter().filter(|call| call.body == body);
            assert_eq!(own.map(|it| it.attempt).collect::<Vec<_>>(), [1, 2, 1, 2]);
        }
        assert_eq!(api.message_count(), 3);
    }
}

#[tokio::test]
async fn in_string_mode_a_body_cannot_pose_as_the_broker() {
    let api = Api::healthy().await;
    let app = app(
        json!({"http": {"propertyHeaders": {"X-Id": "sys.MessageId", "X-Subject": "sys.Subject"}}}),
    );
    let app = app.calling(&api);
    app.trigger("Orders", "dataType", "string");
    let handler = Handler::start(&app).await;
    let deliver = async |body: &str, message_id: &str, sequence_number, delivery_count| {
        let properties = json!({"messageId": message_id, "subject": "true"});
        let message = BusMessage {
            sequence_number,
            delivery_count,
            ..BusMessage::new(body, properties)
        };
        let (_, response) = (handler.post("/Orders", message.invocation(false).to_string())).await;
        let line = response["Logs"][0].as_str().unwrap().to_owned();
        let id = line
            .split(' ')
            .find(|it| it.starts_with("id="))
            .unwrap()
            .to_owned();
        (id, line)
    };

    // Had these run, so would each of their redeliveries.
    for body in [
        r#"{"DELIVERYCOUNT": 1}"#,
        "{deliveryCount: 1}",
        r"{'\u0044eliveryCount': 1}",
    ] {
        assert_has(
            deliver(body, "m", 1, 1).await.1,
            "kind=unknown_delivery_count",
        );
    }
    assert_eq!((api.count(), app.queue.count().await), (0, 3));

    deliver(r#"{"messageId": "mine", "subject": "mine"}"#, "m", 1, 1).await;
    let headers = &api.calls()[0].headers;
    assert_eq!(
        (headers.get("x-id"), headers["x-subject"].to_str().unwrap()),
        (None, "true")
    );

    // An escape that spells no key hides nothing, even if the body is not one JSON value.
    deliver("{\"a\": \"\\u0060\\u0041\\u\"}\n{}", "kept", 1, 1).await;
    assert_eq!(api.calls()[1].headers["x-id"], "kept");

    let own_number = r#"{"sequenceNumber": 5}"#;
    let own_times = r#"{"enqueuedTime": "a", "enqueuedTimeUtc": "b"}"#;
    let mut ids = BTreeSet::new();
    for (body, message_id, number) in [
        (own_number, "a", 1),
        (own_number, "b", 2),
        (r#"{"sequenceNumber": 5, "n": 2}"#, "a", 3),
        (own_times, "a", 4),
        (own_times, "a", 5),
    ] {
        let (id, _) = deliver(body, message_id, number, 1).await;
        assert_eq!(deliver(body, message_id, number, 2).await.0, id);
        assert!(ids.insert(id), "{body}");
    }
}

#[tokio::test]
async fn a_paused_function_holds_messages_from_the_trigger() {
    let api = Api::healthy().await;
    let options =
        json!({"stateTable": "requeue", "http": {"propertyHeaders": {"X-Large": "large"}}});
    let app = app(options).calling(&api);
    app.run(&["pause"]).await.ok();
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    let properties =
        [10, 10_000].map(|size| json!({"applicationProperties": {"large": "x".repeat(size)}}));
    for properties in &properties {
        orders.send("held", properties.clone());
    }
    orders.drained().await;
    let held = app.waiting_list().await;
    assert!(
        properties
            .iter()
            .all(|it| held.iter().any(|held| held["properties"] == *it))
    );
    assert_eq!((held.len(), api.count()), (2, 0));

    app.run(&["resume"]).await.ok();
    let calls = api.wait_for(2).await;
    let seen: BTreeSet<_> = calls
        .iter()
        .map(|it| (it.attempt, it.headers["x-large"].len()))
        .collect();
    assert_eq!(seen, [(1, 10), (1, 10_000)].into());
}

#[tokio::test]
async fn a_message_waits_for_a_slot_only_as_long_as_its_lock_allows() {
    let gate = Arc::new(Semaphore::new(0));
    let api_gate = Arc::clone(&gate);
    let api = Api::slow(move |_| {
        let gate = Arc::clone(&api_gate);
        async move { drop(gate.acquire().await) }
    })
    .await;
    let app = app(json!({"maxConcurrency": 1, "timeout": "4m"})).calling(&api);
    app.set("functionTimeout", "01:00:00");
    app.set(
        "extensions.serviceBus.maxAutoLockRenewalDuration",
        "00:04:26",
    );
    let host = Host::start(&app).await;
    app.queue.put("takes the slot").await;
    api.wait_for(1).await;
    let (status, response) = invoke(&host.handler, &BusMessage::new("waits", json!({}))).await;
    assert_eq!((status, api.count()), (200, 1));
    assert_has(
        response["Logs"][0].as_str().unwrap(),
        "kind=max_concurrency",
    );
    gate.close();
    let call = &api.wait_for(2).await[1];
    assert_eq!((call.text().as_str(), call.attempt), ("waits", 1));
}

#[tokio::test]
async fn an_output_is_written_whichever_attempt_succeeds() {
    let api = Api::new(|call| {
        let succeeds = call.text() == call.attempt.to_string();
        let status = if succeeds {
            StatusCode::OK
        } else {
            StatusCode::BAD_GATEWAY
        };
        (status, call.text())
    })
    .await;
    let app = app(json!({})).calling(&api);
    for function in ["Orders", "ProcessQueue"] {
        let binding =
            json!({"name": "$return", "type": "queue", "direction": "out", "queueName": "next"});
        app.add_binding(function, binding);
    }
    app.run(&["check", "--offline"]).await.ok();
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    orders.send("1", json!({}));
    orders.send("2", json!({}));
    until("both are written", async || host.outputs().len() == 2).await;
    let values: BTreeSet<_> = host.outputs().into_iter().map(|(_, value)| value).collect();
    assert_eq!(values, [b"1".to_vec(), b"2".to_vec()].into());
}
