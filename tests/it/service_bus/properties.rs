//! Tests that a message's properties stay with it, and reach the step and the operator.

use std::time::Duration;

use axum::http::StatusCode;
use requeue::testing::{End, Harness};
use requeue::{Failure, Job, Outcome, Properties};
use serde_json::{Value, json};

use super::{app, invoke};
use crate::common::{Api, BusMessage, Entity, Handler, Host, assert_has, noise, payload, until};

#[tokio::test]
async fn the_largest_properties_survive_retries_cancellation_parking_and_replay() {
    // As JSON, each of these takes several times its 64 KB.
    let properties = json!({
        "messageId": "order-17",
        "applicationProperties": {"controls": "\u{1}".repeat(32_000), "é": "é".repeat(16_000), "n": i64::MAX},
    });
    let body = noise(1, 1 << 20);
    for (encoding, table) in [("base64", None), ("none", Some("failures"))] {
        let api = Api::new(|call| match call.attempt {
            1 => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "0")]),
            _ => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "3600")]),
        })
        .await;
        let options = json!({"stateTable": "requeue", "poison": {"table": table}, "http": {"propertyHeaders": {"X-N": "n"}}});
        let app = app(options).calling(&api);
        app.set("extensions.queues.messageEncoding", encoding);
        let (mut host, orders) = (Host::start(&app).await, Entity::default());
        host.listen(&app, "Orders", &orders);
        orders.send(body.clone(), properties.clone());

        for round in 1..=2 {
            app.retrying(1).await;
            assert!(app.waiting_list().await[0]["properties"] == properties);
            assert_eq!(app.waiting(&["park", "--all"]).await["parked"], 1);
            let exported = app.run(&["poison", "export"]).await.ok();
            let exported: Value = serde_json::from_str(&exported).unwrap();
            assert!(exported["properties"] == properties && payload(&exported) == body);
            assert_eq!(app.queue.blobs().await, 2);
            let verb = if round == 1 { "replay" } else { "discard" };
            app.poison(&[verb, "--all"]).await;
        }
        assert_eq!(app.queue.blobs().await, 0);
        assert_eq!((api.count(), api.message_count()), (4, 1));
        for call in api.calls() {
            assert!(call.body == body && call.headers["x-n"] == i64::MAX.to_string());
        }
    }
}

#[tokio::test]
async fn the_http_step_sends_the_content_type_and_the_chosen_properties() {
    let api = Api::healthy().await;
    let app = app(json!({"http": {
        "headers": {"X-Tenant": "default"},
        "propertyHeaders": {"X-Tenant": "tenant", "X-Correlation-Id": "sys.CorrelationId", "X-Urgent": "urgent"},
    }}));
    let app = app.calling(&api);
    let handler = Handler::start(&app).await;
    let names = [
        "content-type",
        "x-tenant",
        "x-correlation-id",
        "x-urgent",
        "x-injected",
        "other",
    ];
    for (properties, expected) in [
        (json!({}), "application/json|default||||"),
        (
            json!({"contentType": "application/cloudevents+json; charset=utf-8", "correlationId": "c 1",
                   "applicationProperties": {"tenant": "fjord", "urgent": true, "other": "unsent"}}),
            "application/cloudevents+json; charset=utf-8|fjord|c 1|true||",
        ),
        (
            json!({"contentType": "a/b\r\nx-injected: 1",
                   "applicationProperties": {"tenant": "é 5%\r\nx-injected: 1", "urgent": null}}),
            "application/json|%C3%A9 5%25%0D%0Ax-injected: 1||||",
        ),
        (
            json!({"contentType": "OrderCreated"}),
            "application/json|default||||",
        ),
    ] {
        assert_eq!(
            invoke(&handler, &BusMessage::new("{}", properties)).await.0,
            200
        );
        let headers = api.calls().pop().unwrap().headers;
        let values = names.map(|name| headers.get(name).map_or("", |it| it.to_str().unwrap()));
        assert_eq!(values.join("|"), expected);
    }

    for content_type in ["/", "a/", "http://schemas.example.com/Order v2"] {
        let message = BusMessage::new("{}", json!({"contentType": content_type}));
        invoke(&handler, &message).await;
        assert_eq!(
            api.calls().pop().unwrap().headers["content-type"],
            "application/json"
        );
    }

    app.set(
        "requeue.functions.ProcessQueue.http.headers",
        json!({"Content-Type": "text/csv"}),
    );
    let message = BusMessage::new("{}", json!({"contentType": "text/xml"}));
    invoke(&Handler::start(&app).await, &message).await;
    assert_eq!(
        api.calls().pop().unwrap().headers["content-type"],
        "text/csv"
    );
}

#[tokio::test]
async fn show_prints_properties_as_text_and_no_log_has_them() {
    let api = Api::new(|call| match call.attempt {
        1 => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    })
    .await;
    let app = app(json!({})).calling(&api).with("RUST_LOG", "trace");
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    orders.send(
        "x",
        json!({"subject": "refund", "applicationProperties": {"a\nb": "\u{1b}[2J", "n": 1.5}}),
    );
    host.wait_for("retry function=").await;
    host.wait_for("parked function=").await;
    let shown = app.run(&["poison", "show", &api.calls()[0].id]).await.ok();
    assert_has(
        shown,
        "PROPERTY     VALUE\nsys.Subject  refund\na\\nb         \\u{1b}[2J\nn            1.5\n",
    );
    assert!(!host.log().contains("refund") && !host.log().contains("[2J"));
}

#[tokio::test]
async fn a_message_whose_properties_cannot_be_read_is_parked_and_kept() {
    let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
    let app = app(json!({})).calling(&api);
    let host = Host::start(&app).await;
    invoke(
        &host.handler,
        &BusMessage::new(noise(1, 100_000), json!({})),
    )
    .await;
    let payload_blob = app.poison.peek_json().await[0]["payloadBlob"].take();
    for (id, blob) in [
        ("blob_gone", json!(format!("{}/missing", app.queue.name))),
        ("foreign_blob", json!("another-queue/blob")),
        ("damaged_blob", payload_blob),
    ] {
        let header = json!({"v": 1, "id": id, "attempt": 1});
        let envelope = json!({"$requeue": header, "payload": "x", "serviceBusBlob": blob});
        app.queue.put(envelope.to_string()).await;
        host.wait_for(&format!("id={id} attempt=1 kind={id} reason=unreadable"))
            .await;
        let listed = &app.poison(&["list", "--id", id]).await["messages"][0];
        match id {
            "blob_gone" => assert_eq!(listed["propertiesGone"], true),
            _ => assert_eq!(listed["propertiesBlob"], blob),
        }
    }
    assert_eq!(
        app.poison(&["replay", "--reason", "unreadable"]).await["skipped"],
        3
    );
    assert_has(
        app.run(&["poison", "export"]).await.failed(),
        "properties of 2 messages",
    );
    let discard = [
        "discard",
        "--ids",
        "foreign_blob,damaged_blob",
        "--export",
        "kept.jsonl",
    ];
    assert_eq!(app.poison(&discard).await["skipped"], 2);
    assert_eq!(api.count(), 1);

    let edit = ["replay", "--id", "blob_gone", "--payload", "edited"];
    assert_eq!(app.poison(&edit).await["replayed"], 1);
    until("the edit runs", async || api.count() == 2).await;
}

#[tokio::test]
async fn a_rust_step_gets_the_same_properties_on_every_run() {
    let properties = Properties::new()
        .with_message_id("m")
        .with_correlation_id("c")
        .with_subject("s")
        .with_content_type("a/b")
        .with_session_id("x")
        .with("ratio", 0.5);
    for sent in [
        properties.clone(),
        properties.with("large", "x".repeat(64_000)),
    ] {
        let expected = sent.clone();
        let step = move |job: Job| {
            let is_same = *job.properties() == expected;
            async move {
                match (job.attempt(), job.checkpoint::<u8>()?) {
                    _ if !is_same => Err(Failure::permanent("changed", "")),
                    (_, None) => Outcome::snooze_with(Duration::from_secs(60), &1),
                    (..=3, _) => Err(Failure::retry("down", "")),
                    _ => Ok(Outcome::done()),
                }
            }
        };
        let mut harness = Harness::with_options(step, "{}").unwrap();
        let life = harness.deliver_with_properties("a", sent).await.unwrap();
        assert_eq!(
            (life.end(), life.attempts(), life.delays().len()),
            (End::Done, 4, 4)
        );
        assert_eq!(harness.deliver("a").await.unwrap().failures(), ["changed"]);
    }
}
