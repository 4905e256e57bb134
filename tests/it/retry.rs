//! Tests retries and parking, through a proxy that imitates a strict, busy storage account.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use serde_json::json;

use crate::common::{
    Api, App, Call, Handler, Host, assert_has, base64, noise, parked, payload, unbase64, until,
};

fn fails_twice(call: &Call) -> StatusCode {
    if call.attempt >= 3 || call.body == "healthy" {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    }
}

#[tokio::test]
async fn a_hundred_messages_are_retried_on_schedule() {
    let api = Api::new(fails_twice).await;
    let app = App::strict(json!({"retry": {"firstDelay": "2s", "factor": 3}}))
        .await
        .calling(&api);
    let mut ids = Vec::new();
    for order in 0..100 {
        ids.push(app.queue.put(format!("order {order}")).await);
    }
    let host = Host::start(&app).await;
    api.wait_for(100).await;
    let healthy = app.queue.put("healthy").await;
    let calls = api.wait_for(301).await;
    app.drained().await;

    for (order, id) in ids.iter().enumerate() {
        let attempts: Vec<&Call> = calls
            .iter()
            .filter(|call| call.text() == format!("order {order}"))
            .collect();
        assert_eq!(
            attempts
                .iter()
                .map(|call| (&call.id, call.attempt))
                .collect::<Vec<_>>(),
            [(id, 1), (id, 2), (id, 3)]
        );
        assert!(
            attempts[1].at - attempts[0].at >= Duration::from_secs(2)
                && attempts[2].at - attempts[1].at >= Duration::from_secs(6)
        );
        let log = host.log();
        let lines: Vec<&str> = log.lines().filter(|line| line.contains(id)).collect();
        assert!(
            lines[0].contains("delay=2s")
                && lines[1].contains("delay=6s")
                && lines[2].contains("done"),
            "{lines:?}"
        );
    }
    let first_success = calls
        .iter()
        .find(|call| fails_twice(call).is_success())
        .unwrap();
    assert_eq!(first_success.id, healthy);
    assert_eq!(api.count(), 301);
    assert_eq!(app.poison.count().await, 0);
}

#[tokio::test]
async fn any_payload_is_unchanged_on_the_third_attempt() {
    let binary = vec![
        vec![],
        vec![0, 27, 255],
        " padded\r\n".into(),
        noise(1, 36_000),
        noise(2, 49_152),
        vec![b'"'; 49_152],
        vec![1; 20_000],
    ];
    let text = [
        "<a b=\"c\">&amp;]]></a>".to_owned(),
        "Zoë 🚀".repeat(1000),
        "\"".repeat(40_000),
        "x".repeat(65_536),
    ];
    for (encoding, payloads) in [
        ("base64", binary),
        ("none", text.map(String::into_bytes).to_vec()),
    ] {
        let api = Api::new(fails_twice).await;
        let app = App::strict(json!({"retry": {"factor": 1}}))
            .await
            .calling(&api);
        app.set("extensions.queues.messageEncoding", encoding);
        for bytes in &payloads {
            let text = if encoding == "none" {
                String::from_utf8(bytes.clone()).unwrap()
            } else {
                base64(bytes)
            };
            app.queue.put_text(&text).await;
        }
        let _host = Host::start(&app).await;
        until("a payload is in a blob", async || {
            app.queue.blobs().await > 0
        })
        .await;
        let calls = api.wait_for(3 * payloads.len()).await;
        app.drained().await;

        let third: HashSet<Vec<u8>> = calls
            .iter()
            .filter(|call| call.attempt == 3)
            .map(|call| call.body.to_vec())
            .collect();
        assert!(third == payloads.into_iter().collect(), "{encoding}");
        assert_eq!(app.queue.blobs().await, 0);
        assert_eq!(app.poison.count().await, 0);
    }
}

#[tokio::test]
async fn a_failed_message_is_parked_with_its_reason_and_never_expires() {
    let api = Api::new(|call| match call.text().as_str() {
        "permanent" => (StatusCode::NOT_FOUND, [("retry-after", "1")]),
        "deadline" => (
            StatusCode::TOO_MANY_REQUESTS,
            [("retry-after", "999999999999999999999999999999")],
        ),
        _ => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "0")]),
    })
    .await;
    let app = App::strict(json!({"retry": {"maxAttempts": 2}}))
        .await
        .calling(&api);
    let results = app.results();
    let _host = Host::start(&app).await;
    for (index, (reason, kind, attempts)) in [
        ("permanent", "http_404", 1),
        ("deadline", "http_429", 1),
        ("exhausted", "http_503", 2),
    ]
    .into_iter()
    .enumerate()
    {
        let id = app.queue.put(reason).await;
        app.drained().await;
        let stored = &app.poison.peek_json().await[index];
        let result = &results.peek_json().await[index];
        let header = &stored["$requeue"];
        assert_eq!(header["id"], json!(id));
        assert_eq!(header["parked"]["reason"], json!(reason));
        assert_eq!(stored["payload"], json!(reason));
        assert_eq!(header["history"].as_array().unwrap().len(), attempts);
        assert_eq!(header["parked"]["queue"], json!(app.queue.name));
        assert_eq!(result["status"], json!("parked"));
        assert_eq!(result["attempts"], json!(attempts));
        assert_eq!(result["error"]["kind"], json!(kind));
    }
    assert!(
        app.poison
            .peek()
            .await
            .iter()
            .chain(&results.peek().await)
            .all(|(_, expires)| !expires)
    );
}

#[tokio::test]
async fn a_redelivery_uses_an_attempt_and_never_exceeds_max_attempts() {
    let api = Api::healthy().await;
    let app = App::strict(json!({"retry": {"maxAttempts": 12}}))
        .await
        .calling(&api);
    let handler = Handler::start(&app).await;
    assert_has(
        handler.deliver("m", 10, "x").await.1,
        "returned function=ProcessQueue id=m attempt=10 kind=last_delivery",
    );
    let copy = app.queue.peek_json().await[0].to_string();
    assert_has(
        handler.deliver("copy", 4, &copy).await.1,
        "id=m attempt=13 kind=interrupted reason=exhausted",
    );
    assert_has(
        handler.deliver("copy", u64::MAX, &copy).await.1,
        "attempt=4294967295",
    );
    assert_eq!(api.count(), 0);
    assert_has(
        handler.deliver("copy", 3, &copy).await.1,
        "done function=ProcessQueue id=m attempt=12",
    );
}

#[tokio::test]
async fn a_long_delay_hops_without_running_the_step() {
    let api = Api::new(|_| StatusCode::BAD_GATEWAY).await;
    let app = App::strict(json!({"retry": {"schedule": ["10d"], "giveUpAfter": "30d"}}))
        .await
        .calling(&api);
    let handler = Handler::start(&app).await;
    assert_has(handler.deliver("m", 1, "x").await.1, "delay=10d");

    let start = Instant::now();
    let due = jiff::Timestamp::now() + Duration::from_secs(2);
    let early =
        json!({"$requeue": {"v": 1, "id": "n", "attempt": 2, "notBefore": due}, "payload": "x"});
    assert_has(
        handler.deliver("copy", 1, early.to_string()).await.1,
        "hop function=ProcessQueue id=n attempt=2",
    );
    assert_eq!(api.count(), 1);
    assert_eq!(app.queue.count().await, 2);
    let _host = Host::start(&app).await;
    let last = &api.wait_for(2).await[1];
    assert!(
        (last.id.as_str(), last.attempt) == ("n", 2) && last.at - start >= Duration::from_secs(2)
    );
}

#[tokio::test]
async fn an_unreadable_envelope_is_parked_and_replayed_unchanged() {
    let api = Api::healthy().await;
    let app = App::strict(json!({})).await.calling(&api);
    let handler = Handler::start(&app).await;
    let original = r#"{ "$requeue": {"v": 2, "id": "m", "new": 1.50}, "payload": "x" }"#;
    assert_has(
        handler.deliver("q1", 1, original).await.1,
        "id=m attempt=1 kind=later_version reason=unreadable",
    );
    let wrapper = &app.poison.peek_json().await[0];
    assert_eq!(
        (payload(wrapper), &wrapper["$requeue"]["v"]),
        (original.into(), &json!(1))
    );

    assert_has(
        handler.deliver("q2", 1, wrapper.to_string()).await.1,
        "restored",
    );
    assert_eq!(
        app.poison(&["replay", "--all"]).await,
        json!({"replayed": 1, "complete": true})
    );
    let requeued: Vec<Vec<u8>> = app
        .queue
        .peek()
        .await
        .iter()
        .map(|(text, _)| unbase64(text))
        .collect();
    assert_eq!((requeued, api.count()), (vec![original.into(); 2], 0));
}

#[tokio::test]
async fn a_parked_message_that_is_moved_back_manually_restarts_at_attempt_1() {
    let api = Api::new(|_| StatusCode::GONE).await;
    let app = App::strict(json!({"retry": {"maxAttempts": 1}}))
        .await
        .calling(&api);
    Handler::start(&app)
        .await
        .deliver("moved", 1, parked("m", "exhausted", "http_503", "x"))
        .await;
    let call = &api.calls()[0];
    let header = &app.poison.peek_json().await[0]["$requeue"];
    assert_eq!(call.id.as_str(), "m");
    assert_eq!(call.attempt, 1);
    assert_eq!(header["replays"], json!(1));
    assert_eq!(header["history"].as_array().unwrap().len(), 2);
}
