//! Tests `idFrom`, for each way in which a message arrives.

use axum::http::StatusCode;
use requeue::testing::Harness;
use requeue::{Failure, Job, Message};
use serde_json::json;

use super::outcome;
use crate::common::{Api, App, Handler, Host, KEY, assert_has, client, example, fetch};

const EVENT: &str = r#"{"eventId": "evt-1"}"#;

fn app() -> App {
    App::new(json!({"idFrom": "/eventId"}))
}

#[tokio::test]
async fn an_event_that_is_sent_twice_has_one_key_on_every_attempt() {
    let api = Api::new(|call| match call.attempt {
        1 => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    })
    .await;
    let app = app().calling(&api);
    let large = json!({"eventId": "evt-1", "padding": "\u{1}".repeat(8000)}).to_string();
    for payload in [&large, &large, EVENT] {
        app.queue.put(payload).await;
    }
    let _host = Host::start(&app).await;
    assert!(api.wait_for(6).await.iter().all(|call| call.id == "evt-1"));

    app.drained().await;
    let parked = app.parked().await;
    let mut payloads: Vec<_> = parked.iter().map(|it| it["payload"].as_str()).collect();
    payloads.sort();
    assert_eq!(payloads, [Some(EVENT), Some(&*large), Some(&*large)]);
}

#[tokio::test]
async fn the_usual_id_applies_without_a_usable_value() {
    let api = Api::healthy().await;
    let app = app().calling(&api);
    let handler = Handler::start(&app).await;
    for (value, id) in [
        (json!(17), "17"),
        (json!("a\r\nb"), "a%0D%0Ab"),
        (json!(""), "m"),
        (json!(" "), "m"),
        (json!(null), "m"),
        (json!(true), "m"),
        (json!({"a": 1}), "m"),
        (json!("x".repeat(1025)), "m"),
    ] {
        let line = outcome(&handler, &json!({"eventId": value})).await;
        assert!(!line.contains('\n'), "{line}");
        assert_eq!(api.calls().pop().unwrap().id, id);
    }
    assert_has(outcome(&handler, "not JSON").await, "id=m ");
}

#[tokio::test]
async fn a_message_keeps_the_id_that_it_already_has() {
    let api = Api::healthy().await;
    let app = app().calling(&api);
    let envelope = json!({"$requeue": {"v": 1, "id": "older", "attempt": 2}, "payload": EVENT});
    outcome(&Handler::start(&app).await, &envelope).await;
    assert_eq!(api.calls()[0].id, "older");
}

#[tokio::test]
async fn a_rust_step_and_its_harness_get_the_id() {
    let app = app().running(example("test-steps"));
    assert_has(
        outcome(&Handler::start(&app).await, EVENT).await,
        "id=evt-1 ",
    );

    let step = async |_: Job| Ok::<_, Failure>(());
    let mut harness = Harness::with_options(step, r#"{"idFrom": "/eventId"}"#).unwrap();
    assert_eq!(harness.deliver(EVENT).await.unwrap().id(), "evt-1");
}

#[tokio::test]
async fn a_producer_a_forwarding_function_and_the_worker_use_it() {
    let api = Api::healthy().await;
    let app = app().calling(&api);
    app.add_route("Intake", "intake", "function");
    app.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
    let producer = app.producer();
    assert_eq!(producer.send(Message::new(EVENT)).await.unwrap(), "evt-1");
    let own = Message::new(EVENT).with_id("own");
    assert_eq!(producer.send(own).await.unwrap(), "own");

    let handler = Handler::start(&app).await;
    let url = format!("{}/api/intake?code={KEY}", handler.gateway(&app).await);
    let accepted = fetch(client().post(url).body(EVENT)).await;
    assert_eq!(accepted, (202, json!({"id": "evt-1"})));
    app.run(&["send", EVENT]).await.ok();

    let _worker = app.spawn(&["work"]);
    let mut ids: Vec<_> = api.wait_for(4).await.into_iter().map(|it| it.id).collect();
    ids.sort();
    assert_eq!(ids, ["evt-1", "evt-1", "evt-1", "own"]);
}

#[tokio::test]
async fn a_message_that_the_host_has_poisoned_is_replayed_with_its_id() {
    let api = Api::healthy().await;
    let app = app().calling(&api);
    app.poison.put(EVENT).await;
    assert_eq!(app.parked().await[0]["id"], "evt-1");
    app.poison(&["replay", "--id", "evt-1"]).await;
    let _host = Host::start(&app).await;
    assert_eq!(api.wait_for(1).await[0].id, "evt-1");
}
